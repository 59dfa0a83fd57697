//! The alerts that wait for a second person, and the rules for what ends the wait.
//!
//! A held alert is stored, but sent to nobody. Its hold ends when an operator decides, when a later
//! message supersedes it, or when it lapses.

use std::collections::BTreeMap;

use capcast_access::Publisher;
use capcast_model::alert::Fingerprint;
use capcast_model::limits;
use capcast_model::refusal::{DecisionFault, Refusal};
use capcast_model::time::{HOUR, Moment};
use capcast_records::{Effect, HeldRecord, Saved, Table, Write, key_record, leading};

use crate::prepare::Candidate;

pub struct Holds {
    held: BTreeMap<Fingerprint, HeldRecord>,
    writes: Vec<Write>,
}

/// An alert is released by someone who is neither its publisher nor the operator who submitted it.
pub fn check_second_person(
    approver: &str,
    publisher: &str,
    submitted_by: Option<&str>,
) -> Result<(), DecisionFault> {
    let is_author =
        submitted_by.into_iter().chain([publisher]).any(|name| name.eq_ignore_ascii_case(approver));
    if is_author { Err(DecisionFault::OwnAlert) } else { Ok(()) }
}

impl Holds {
    pub fn restore(saved: &Saved) -> anyhow::Result<Self> {
        let entries = saved
            .records(Table::Held)
            .map(|read| read.map(|(key, record)| (Fingerprint(leading(key)), record)));
        Ok(Self { held: entries.collect::<Result<_, _>>()?, writes: Vec::new() })
    }

    pub fn take_writes(&mut self) -> Vec<Write> {
        std::mem::take(&mut self.writes)
    }

    /// The record that would hold this candidate, if its publisher has room for one more.
    pub fn record_for(
        &self,
        now: Moment,
        candidate: &Candidate,
        recipients: u64,
        operator: Option<&str>,
    ) -> Result<HeldRecord, Refusal> {
        let is_own = |held: &&HeldRecord| held.source.publisher == candidate.source.publisher;
        if self.held.values().filter(is_own).count() >= limits::HELD_PER_PUBLISHER {
            return Err(Refusal::Busy(
                "too many of this publisher's alerts are waiting for approval",
            ));
        }
        Ok(HeldRecord {
            source: candidate.source.clone(),
            key: key_record(&candidate.alert.key),
            recipients,
            // An all-clear may have expired already, and is still worth sending.
            until: candidate.end().as_millisecond().max(now.date_of(now.time + HOUR)),
            operator: operator.map(str::to_owned),
            effect: candidate.effect(),
        })
    }

    pub fn insert(&mut self, id: Fingerprint, record: HeldRecord) {
        self.writes.push(Table::Held.put(&id.0, &record));
        self.held.insert(id, record);
    }

    pub fn remove(&mut self, id: Fingerprint) -> Option<HeldRecord> {
        self.held.remove(&id).inspect(|_| self.writes.push(Table::Held.delete(&id.0)))
    }

    pub fn get(&self, id: Fingerprint) -> Option<&HeldRecord> {
        self.held.get(&id)
    }

    pub fn contains(&self, id: Fingerprint) -> bool {
        self.held.contains_key(&id)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Fingerprint, &HeldRecord)> {
        self.held.iter().map(|(&id, held)| (id, held))
    }

    /// What has been cancelled or updated is no longer for an operator to release. Nor is an Update
    /// of what has been cancelled, which would follow the all-clear.
    pub fn superseded(&self, publisher: &Publisher, by: &Effect) -> Vec<Fingerprint> {
        self.select(|held| {
            let earlier = held.effect.supersedes.iter().filter(|_| by.is_cancel);
            publisher.speaks_for(&held.key[0])
                && held.effect.is_drill == by.is_drill
                && earlier.chain([&held.key]).any(|key| by.supersedes.contains(key))
        })
    }

    pub fn lapsed(&self, now: Moment) -> Vec<Fingerprint> {
        self.select(|held| held.until <= now.date.as_millisecond())
    }

    fn select(&self, is_wanted: impl Fn(&HeldRecord) -> bool) -> Vec<Fingerprint> {
        self.iter().filter(|(_, held)| is_wanted(held)).map(|(id, _)| id).collect()
    }
}
