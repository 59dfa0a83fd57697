//! The alerts that wait for a second person, and the rules for what ends the wait.
//!
//! A held alert is stored, but sent to nobody. Its hold ends when an operator decides, when a later
//! message supersedes it, or when it lapses. It keeps its place in the registry's graph either way.

use std::collections::BTreeMap;

use capcast_access::Publisher;
use capcast_model::alert::{Channel, Fingerprint};
use capcast_model::limits;
use capcast_model::refusal::{DecisionFault, Guard, Refusal};
use capcast_model::time::{HOUR, Moment};
use capcast_protocol::cap::AlertKey;
use capcast_protocol::text::excerpt;
use capcast_records::{HeldRecord, Saved, Table, Write, alert_key, key_record, leading};

use crate::graph::Objection;
use crate::policy::Policy;
use crate::prepare::{Candidate, prepare_again};
use crate::registry::{Registry, author, message_of};

pub struct Holds {
    held: BTreeMap<Fingerprint, HeldRecord>,
    writes: Vec<Write>,
}

/// A publisher's copy of an alert that is held, by how its jurisdiction compares with the holder's.
#[derive(Clone, Copy, PartialEq)]
pub enum HeldCopy {
    /// It is from the same publisher.
    Same,
    Equal,
    Narrower,
    Wider,
    Elsewhere,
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
    pub fn restore(
        now: Moment,
        saved: &Saved,
        policy: &Policy,
        registry: &mut Registry,
    ) -> anyhow::Result<Self> {
        let entries = saved
            .records(Table::Held)
            .map(|read| read.map(|(key, record)| (Fingerprint(leading(key)), record)));
        let holds = Self { held: entries.collect::<Result<_, _>>()?, writes: Vec::new() };
        for held in holds.held.values() {
            // One that can no longer be read is refused at its release.
            if let Ok(candidate) = prepare_again(held.source.clone(), None, policy) {
                withhold(now, &candidate, policy, registry);
            }
        }
        Ok(holds)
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

    /// Gives the holds that this one takes the place of, which are to be withdrawn.
    pub fn insert(
        &mut self,
        now: Moment,
        (candidate, record): (&Candidate, HeldRecord),
        policy: &Policy,
        registry: &mut Registry,
    ) -> Vec<Fingerprint> {
        let earlier = withhold(now, candidate, policy, registry);
        let replaced = self.select(|held| {
            name_of(held).is_some_and(|(channel, key)| {
                channel == candidate.channel && earlier.contains(&key)
            })
        });
        self.writes.push(Table::Held.put(&candidate.fingerprint().0, &record));
        self.held.insert(candidate.fingerprint(), record);
        replaced
    }

    pub fn remove(&mut self, id: Fingerprint, registry: &mut Registry) -> Option<HeldRecord> {
        let held = self.held.remove(&id)?;
        self.writes.push(Table::Held.delete(&id.0));
        name_of(&held).inspect(|(channel, key)| registry.note_hold_ended(*channel, key));
        Some(held)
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

    /// How this publisher's copy of an alert stands to one that is held, if one is.
    pub fn compare(
        &self,
        id: Fingerprint,
        publisher: &Publisher,
        policy: &Policy,
    ) -> Option<HeldCopy> {
        let name = &self.get(id)?.source.publisher;
        let (ours, held) = (author(publisher), policy.publisher(name).map(|it| author(it)));
        Some(match held {
            _ if name == publisher.name() => HeldCopy::Same,
            Some(held) if !ours.covers(&held) && held.covers(&ours) => HeldCopy::Narrower,
            Some(held) if !ours.covers(&held) => HeldCopy::Elsewhere,
            Some(held) if held.covers(&ours) => HeldCopy::Equal,
            _ => HeldCopy::Wider,
        })
    }

    /// The graph knows only the copy of an alert that is out. This refuses what would also end
    /// another publisher's held copy that reaches outside its own publisher's jurisdiction.
    pub fn check_references(
        &self,
        publisher: &Publisher,
        candidate: &Candidate,
        policy: &Policy,
    ) -> Result<(), Refusal> {
        if publisher.guards.jurisdiction.is_none() || !candidate.alert.supersedes() {
            return Ok(());
        }
        let ours = message_of(publisher, candidate, &[]);
        for held in self.held.values() {
            if let Some((channel, key)) = name_of(held)
                && channel == candidate.channel
                && candidate.alert.references.contains(&key)
                && let Some(theirs) = policy.publisher(&held.source.publisher)
                && let Ok(copy) = prepare_again(held.source.clone(), None, policy)
                && ours.objection_to_ending(&message_of(theirs, &copy, &[]))
                    == Some(Objection::Jurisdiction)
            {
                return Err(Guard::ReferenceOutsideJurisdiction(excerpt(&key.identifier)).into());
            }
        }
        Ok(())
    }

    /// What has been cancelled or updated is no longer for an operator to release.
    pub fn superseded(&self, registry: &Registry) -> Vec<Fingerprint> {
        self.select(|held| {
            let record = name_of(held).and_then(|(channel, key)| registry.record(channel, &key));
            record.is_some_and(|record| record.retired_by.is_some())
        })
    }

    pub fn lapsed(&self, now: Moment) -> Vec<Fingerprint> {
        self.select(|held| held.until <= now.date.as_millisecond())
    }

    fn select(&self, is_wanted: impl Fn(&HeldRecord) -> bool) -> Vec<Fingerprint> {
        self.iter().filter(|(_, held)| is_wanted(held)).map(|(id, _)| id).collect()
    }
}

fn name_of(held: &HeldRecord) -> Option<(Channel, AlertKey)> {
    let channel = if held.effect.is_drill { Channel::Drills } else { Channel::Public };
    Some((channel, alert_key(held.key.clone()).ok()?))
}

/// Gives the names of what it would supersede. What its publisher may no longer send gets no place.
fn withhold(
    now: Moment,
    candidate: &Candidate,
    policy: &Policy,
    registry: &mut Registry,
) -> Vec<AlertKey> {
    let publisher = policy.publisher(&candidate.source.publisher);
    publisher.and_then(|it| registry.withhold(now, it, candidate).ok()).unwrap_or_default()
}
