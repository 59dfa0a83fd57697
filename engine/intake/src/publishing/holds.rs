//! Alerts that wait for a second person.
//!
//! A held alert is stored, but sent to nobody. The hold ends when an operator decides, when a later
//! message supersedes the alert, or when it lapses.

use std::collections::BTreeMap;

use capcast_access::Publisher;
use capcast_alerts::Candidate;
use capcast_cluster::Event;
use capcast_model::alert::Fingerprint;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::{HOUR, Moment};
use capcast_monitoring::audit::Entry;
use capcast_records::{Effect, HeldRecord, Saved, Table, key_record, leading, name_of};

use crate::Intake;

pub struct Held(pub BTreeMap<Fingerprint, HeldRecord>);

impl Held {
    pub fn restore(saved: &Saved) -> anyhow::Result<Self> {
        let entries = saved
            .records(Table::Held)
            .map(|read| read.map(|(key, record)| (Fingerprint(leading(key)), record)));
        Ok(Self(entries.collect::<Result<_, _>>()?))
    }

    pub fn has(&self, candidate: &Candidate) -> bool {
        self.0.contains_key(&candidate.fingerprint())
    }
}

impl Intake {
    pub(crate) fn hold(
        &mut self,
        now: Moment,
        candidate: &Candidate,
        recipients: u64,
        operator: Option<&str>,
    ) -> Result<Fingerprint, Refusal> {
        let own =
            self.held.0.values().filter(|held| held.source.publisher == candidate.source.publisher);
        if own.count() >= limits::HELD_PER_PUBLISHER {
            return Err(Refusal::Busy(
                "too many of this publisher's alerts are waiting for approval",
            ));
        }
        // An all-clear may have expired already, and is still worth sending.
        let until = candidate.alert.end().as_millisecond().max(now.date_of(now.time + HOUR));
        let (id, record) = (
            candidate.fingerprint(),
            HeldRecord {
                source: candidate.source.clone(),
                key: key_record(&candidate.alert.key),
                recipients,
                until,
                operator: operator.map(str::to_owned),
                effect: candidate.effect(),
            },
        );
        self.share(|_| Event::Held(id, record.clone()));
        self.keep_hold(id, record);
        Ok(id)
    }

    pub(crate) fn keep_hold(&mut self, id: Fingerprint, record: HeldRecord) {
        if let Some(publisher) = self.context.policy.load_full().publisher(&record.source.publisher)
        {
            self.withdraw_holds(publisher, &record.effect);
        }
        self.writes.push(Table::Held.put(&id.0, &record));
        self.held.0.insert(id, record);
    }

    /// What has been cancelled or updated is no longer for an operator to release. Nor is an Update
    /// of what has been cancelled, which would follow the all-clear.
    pub(crate) fn withdraw_holds(&mut self, publisher: &Publisher, by: &Effect) {
        let is_ended = |held: &HeldRecord| {
            let earlier = held.effect.supersedes.iter().filter(|_| by.is_cancel);
            publisher.speaks_for(&held.key[0])
                && held.effect.is_drill == by.is_drill
                && earlier.chain([&held.key]).any(|key| by.supersedes.contains(key))
        };
        let ended = self.held.0.iter().filter(|(_, held)| is_ended(held)).map(|(&id, _)| id);
        ended.collect::<Vec<_>>().into_iter().for_each(|id| self.end_hold(id, "withdrawn", None));
    }

    /// Ends a hold, and records why.
    pub(crate) fn end_hold(
        &mut self,
        id: Fingerprint,
        event: &'static str,
        operator: Option<&str>,
    ) {
        let Some(held) = self.held.0.remove(&id) else { return };
        self.writes.push(Table::Held.delete(&id.0));
        let (alert, publisher) = (Some(name_of(&held.key)), Some(&*held.source.publisher));
        self.context.audit.record(&Entry {
            event,
            id: Some(id),
            alert,
            publisher,
            operator,
            ..Entry::default()
        });
    }

    pub(crate) fn drop_lapsed_holds(&mut self, now: Moment) {
        let lapsed = self
            .held
            .0
            .iter()
            .filter(|(_, held)| held.until <= now.date.as_millisecond())
            .map(|(&id, _)| id);
        lapsed.collect::<Vec<_>>().into_iter().for_each(|id| self.end_hold(id, "lapsed", None));
    }
}
