//! Makes new messages from an existing alert: a Cancel of it, or a drill that copies it. Each gets
//! the original's identifier with its kind and the current millisecond added. A drill's times are
//! all moved by the same amount, so that the drill counts as sent now.

use jiff::{SignedDuration, Timestamp};

use super::{Alert, AlertKey, MessageType, Status, Time};

/// How long a drill lasts whose original was over when it was sent.
const DRILL_LIFETIME: SignedDuration = SignedDuration::from_hours(1);

impl Alert {
    /// A Cancel of this message and of all that it references, for the same audience.
    pub fn cancellation(&self, now: Timestamp, note: &str) -> Self {
        // The references of a plain Alert retire nothing, so they are not part of its chain.
        let earlier =
            self.references.iter().filter(|key| self.supersedes() && key.sender == self.key.sender);
        Self {
            status: self.status,
            message_type: MessageType::Cancel,
            scope: self.scope,
            restriction: self.restriction.clone(),
            addresses: self.addresses.clone(),
            note: note.to_owned(),
            references: earlier.chain([&self.key]).cloned().collect(),
            ..Self::new(self.derived_key("cancel", now))
        }
    }

    /// This message as a new Exercise that starts now. It references nothing, so it ends nothing.
    pub fn drill(&self, now: Timestamp) -> Self {
        let key = self.derived_key("drill", now);
        let (then, now) = (self.key.sent.instant(), key.sent.instant());
        let shifted = |time: Time| {
            Time::from(
                now.checked_add(time.instant().duration_since(then)).unwrap_or(Timestamp::MAX),
            )
        };
        let mut drill = Self {
            key,
            status: Status::Exercise,
            message_type: MessageType::Alert,
            references: Vec::new(),
            ..self.clone()
        };
        for info in &mut drill.infos {
            for time in [&mut info.effective, &mut info.onset, &mut info.expires] {
                *time = time.map(shifted);
            }
            if self.end() <= then {
                info.expires = now.checked_add(DRILL_LIFETIME).ok().map(Time::from);
            }
        }
        drill
    }

    fn derived_key(&self, kind: &str, now: Timestamp) -> AlertKey {
        let identifier = format!("{}-{kind}-{}", self.key.identifier, now.as_millisecond());
        AlertKey { sender: self.key.sender.clone(), identifier, sent: now.into() }
    }
}
