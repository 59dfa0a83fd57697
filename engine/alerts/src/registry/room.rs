//! What gives way when the registry is full.
//!
//! Drills go first, then what has ended, and last the all-clears that someone may still be owed. A
//! warning in force never goes, and an Actual alert is refused only if those alone fill the room.

use capcast_model::alert::Channel;
use capcast_model::limits;
use capcast_model::time::Time;

use super::Registry;
use super::record::Record;
use crate::prepare::Candidate;

#[derive(Clone, Copy)]
pub struct Room {
    pub records: usize,
    /// Of the bodies that the shards hold.
    pub bytes: usize,
}

impl Default for Room {
    fn default() -> Self {
        Self { records: limits::REMEMBERED_ALERTS, bytes: limits::ACTIVE_ALERT_BYTES }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Worth {
    EndedDrill,
    Drill,
    Ended,
    /// An all-clear, a hold, or the name of an alert that may still come.
    Pending,
    InForce,
}

impl Registry {
    pub(super) fn has_room_for(&self, candidate: &Candidate) -> bool {
        !self.is_full() || (candidate.channel == Channel::Public && !self.is_full_of_warnings)
    }

    pub(super) fn make_room_for(&mut self, now: Time, candidate: &Candidate) {
        if !self.is_full() || !self.has_room_for(candidate) {
            return;
        }
        let all = self.records.iter().map(|(&id, it)| (worth(now, it), it.forget_at, id));
        let mut spare: Vec<_> = all.filter(|(worth, ..)| *worth < Worth::InForce).collect();
        spare.sort_unstable();
        let before = (self.records.len(), self.loaded_bytes);
        for (worth, _, id) in spare {
            // Freeing a tenth makes this rare, but is not worth anything that is pending.
            let wanted = |room: usize| if worth < Worth::Pending { room - room / 10 } else { room };
            if self.records.len() >= wanted(self.room.records) {
                self.forget(id);
            } else if self.loaded_bytes >= wanted(self.room.bytes) {
                self.unload(id);
            }
        }
        self.is_full_of_warnings = self.is_full();
        let (records, bytes) = (before.0 - self.records.len(), before.1 - self.loaded_bytes);
        tracing::warn!(
            records,
            bytes,
            "the room for alerts was full; drills and ended ones gave way"
        );
    }

    fn is_full(&self) -> bool {
        self.records.len() >= self.room.records || self.loaded_bytes >= self.room.bytes
    }
}

fn worth(now: Time, record: &Record) -> Worth {
    let live = record.loaded.as_ref().filter(|_| record.is_live());
    let is_in_force = live.is_some_and(|it| it.alert.audiences.iter().any(|it| it.until > now));
    let is_pending =
        record.digest.is_none() || live.is_some_and(|it| it.alert.heading.supersedes());
    match record.namespace.channel {
        Channel::Drills if is_in_force => Worth::Drill,
        Channel::Drills => Worth::EndedDrill,
        Channel::Public if is_in_force => Worth::InForce,
        Channel::Public if is_pending => Worth::Pending,
        Channel::Public => Worth::Ended,
    }
}
