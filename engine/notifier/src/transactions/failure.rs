//! What follows when a NOTIFY fails and its subscription stands.
//!
//! Nothing is given up while it is in force. The alerts of a failed NOTIFY are set aside, so that
//! any others go first, and are tried again after a pause that grows. Where it is in doubt whether
//! anything gets through, an empty NOTIFY finds out, and alerts wait until one does.

use capcast_model::time::{MINUTE, SECOND, Time};
use capcast_protocol::sip::Status;

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::{Flags, GAP, Stage, State, Subscription};

/// With the five seconds of pacing and a slow answer, a try is still within a minute of the last.
const LONGEST_PAUSE: u64 = 45 * SECOND;
/// After so many probes without an answer, which take about ten minutes, the pause is longer.
const PROBES_UNTIL_LONG_SILENT: u8 = 9;
const LONG_SILENT_PAUSE: u64 = 3 * MINUTE;
/// How often a subscriber may itself refuse the NOTIFY that verifies it.
const VERIFICATION_ATTEMPTS: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A timeout, ours or a proxy's.
    Silence,
    /// A large NOTIFY has had no answer for a while, and another alert is waiting.
    Overtaken,
    Refused {
        status: Status,
        retry_after: Option<u32>,
    },
}

impl Failure {
    fn status(self) -> Option<Status> {
        if let Self::Refused { status, .. } = self { Some(status) } else { None }
    }

    pub fn is_for_size(self) -> bool {
        matches!(self.status(), Some(Status::ENTITY_TOO_LARGE | Status::MESSAGE_TOO_LARGE))
    }

    /// Whether a proxy may have said this in the subscriber's place.
    fn may_be_a_proxys(self) -> bool {
        matches!(self.status(), Some(Status::SEND_FAILED | Status(500..600)))
    }

    fn retry_after(self) -> Option<u64> {
        let Self::Refused { retry_after, .. } = self else { return None };
        retry_after.map(|seconds| u64::from(seconds) * SECOND)
    }
}

impl Notifier {
    pub(crate) fn fail(&mut self, now: Time, slot: Slot, failure: Failure) {
        self.recipients.count_failed(&self.subscriptions[slot]);
        let subscription = &self.subscriptions[slot];
        if subscription.stage() == Stage::Active && self.hops[subscription.hop()].is_down() {
            // Not the subscriber's fault: its NOTIFY waits for the link, or for a refresh.
            return self.end_transaction(slot);
        }
        self.note_size_outcome(now, slot, Some(failure));
        if subscription.is_hopeless(failure) {
            return self.give_up(now, slot, "never_answered");
        }
        let (count, pause) = match subscription.is(Flags::CARRIES) {
            true => self.fail_alerts(slot, failure),
            false => self.subscriptions[slot].fail_empty(failure),
        };
        self.end_transaction(slot);
        let asked = failure.retry_after().unwrap_or(0).min(LONGEST_PAUSE);
        self.subscriptions[slot].set_sent_at(now);
        self.subscriptions[slot].wait = pause.max(asked) as u32;
        let may_have_rival = self.settings.cluster.is_some() && count <= 2;
        if failure.status() == Some(Status::SERVER_ERROR) && may_have_rival {
            // That is the answer to a CSeq below one that another node has used. That node may be
            // sending an alert just now, and its word that it has let go will say so.
            self.outbid(slot);
            self.subscriptions[slot].pace_until(now + GAP);
        }
    }

    /// Gives the number of such failures in a row, and the pause that they earn.
    fn fail_alerts(&mut self, slot: Slot, failure: Failure) -> (u8, u64) {
        let subscription = &self.subscriptions[slot];
        let count = subscription.failures.saturating_add(1);
        // An overloaded proxy also refuses sizes that it is known to take.
        let may_be_overload = failure.may_be_a_proxys()
            && !subscription.is(Flags::TRIAL)
            && self.hops[subscription.hop()].is_strained();
        let enough = if may_be_overload { 4 } else { 2 };
        let may_be_for_size = count >= enough && failure.retry_after().is_none();
        let is_shortened =
            (failure.is_for_size() || may_be_for_size) && self.shorten(slot, failure);
        // Size is the cause only if an empty NOTIFY gets through where this one did not.
        let needs_probe = failure == Failure::Silence || (is_shortened && !failure.is_for_size());
        let subscription = &mut self.subscriptions[slot];
        subscription.failures = count;
        subscription.deliveries.shift(State::InFlight, State::SetAside);
        subscription.flags.set(Flags::UNREACHABLE, needs_probe);
        let pause = match failure {
            Failure::Silence => GAP,
            _ if is_shortened => 0,
            _ => backoff(SECOND, count - 1),
        };
        (count, pause)
    }

    pub(crate) fn give_up(&mut self, now: Time, slot: Slot, cause: &'static str) {
        if self.subscriptions[slot].stage() == Stage::Active {
            self.monitoring.statistics().count_loss(cause);
        }
        self.close(now, slot);
    }
}

impl Subscription {
    /// A proxy's trouble is no reason to drop a subscriber who has been told that all is well.
    fn is_hopeless(&self, failure: Failure) -> bool {
        let is_silence = failure == Failure::Silence;
        let has_refused =
            self.failed_probes >= VERIFICATION_ATTEMPTS - 1 && !failure.may_be_a_proxys();
        match self.stage() {
            Stage::Active => !self.is(Flags::VERIFIED) && (is_silence || has_refused),
            _ => is_silence || self.is(Flags::PENDING),
        }
    }

    /// Gives the number of such failures in a row, and the pause that they earn.
    fn fail_empty(&mut self, failure: Failure) -> (u8, u64) {
        self.failed_probes = self.failed_probes.saturating_add(1);
        // Then size was not the trouble.
        self.flags.remove(Flags::SHORTENING);
        self.failures = self.failures.min(1);
        if failure == Failure::Silence || failure.may_be_a_proxys() {
            self.flags.insert(Flags::UNREACHABLE);
        }
        let pause = match failure {
            Failure::Silence if self.failed_probes >= PROBES_UNTIL_LONG_SILENT => LONG_SILENT_PAUSE,
            Failure::Silence => backoff(GAP, self.failed_probes),
            _ => backoff(SECOND, self.failed_probes - 1),
        };
        (self.failed_probes, pause)
    }

    /// A new alert is a reason not to wait for the next probe.
    pub fn hasten_probe(&mut self) {
        match (self.is(Flags::UNREACHABLE), self.is(Flags::IN_FLIGHT)) {
            (false, _) => {}
            (true, false) => self.wait = self.wait.min(GAP as u32),
            // The pause that follows this probe is a short one again.
            (true, true) => self.failed_probes = self.failed_probes.min(1),
        }
    }
}

fn backoff(first: u64, doublings: u8) -> u64 {
    (first << doublings.min(8)).min(LONGEST_PAUSE)
}
