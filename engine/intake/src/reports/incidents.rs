//! The sensors' reports that are kept, grouped by incident.
//!
//! Each records whether the webhook and an answering point have yet to get it, so that a restart
//! loses none. A sensor's location is dropped when its retention ends.

use std::collections::BTreeMap;

use capcast_model::alert::AlertId;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_protocol::cap::{Alert, list_items};
use capcast_protocol::location::Location;
use capcast_records::{ReportRecord, Saved, Table, Write, key_record, leading};

use super::Forward;

/// An index into [`ReportRecord::owes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Destination {
    Webhook,
    Escalation,
}

#[derive(Default)]
pub struct Incidents {
    reports: BTreeMap<AlertId, ReportRecord>,
    bytes: usize,
    /// Not stored yet.
    changed: Vec<AlertId>,
}

impl Incidents {
    pub fn restore(saved: &Saved) -> anyhow::Result<Self> {
        let mut incidents = Self::default();
        for read in saved.records(Table::Reports) {
            read.map(|(key, report)| incidents.add(AlertId::from_be_bytes(leading(key)), report))?;
        }
        Ok(Self { changed: Vec::new(), ..incidents })
    }

    pub fn take_writes(&mut self) -> impl Iterator<Item = Write> {
        self.changed
            .drain(..)
            .map(|id| Table::Reports.set(&id.to_be_bytes(), self.reports.get(&id)))
    }

    /// One sensor that has gone mad must leave room for the others.
    pub fn check_room(&self, publisher: &str) -> Result<(), Refusal> {
        let is_past = |(count, bytes), share| {
            count >= limits::REPORTS / share || bytes >= limits::REPORT_BYTES / share
        };
        let own = self.reports.values().filter(|report| report.source.publisher == publisher);
        let own = || own.fold((0, 0), |(count, bytes), report| (count + 1, bytes + report.bytes()));
        let all = (self.reports.len(), self.bytes);
        match is_past(all, 1) || (is_past(all, 2) && is_past(own(), limits::REPORT_SHARES)) {
            true => Err(Refusal::Busy("the server has no room for more reports")),
            false => Ok(()),
        }
    }

    /// The incidents that a report names; or else those of what it references; or else its own.
    pub fn of(&self, alert: &Alert) -> Vec<String> {
        let named: Vec<_> = list_items(&alert.incidents)
            .take(limits::INCIDENTS_PER_REPORT)
            .map(str::to_owned)
            .collect();
        let references: Vec<_> = alert
            .references
            .iter()
            .filter(|key| key.sender == alert.key.sender)
            .map(key_record)
            .collect();
        let inherited = || {
            self.reports
                .values()
                .rfind(|report| references.contains(&report.key))
                .map(|report| report.incidents.clone())
        };
        Some(named)
            .filter(|named| !named.is_empty())
            .or_else(inherited)
            .unwrap_or_else(|| vec![alert.key.identifier.clone()])
    }

    /// A sender's reports about any of these incidents, the latest first.
    pub fn earlier<'s>(
        &'s self,
        sender: &'s str,
        incidents: &'s [String],
    ) -> impl Iterator<Item = &'s ReportRecord> {
        let is_related = move |report: &&ReportRecord| {
            report.key[0] == sender && report.incidents.iter().any(|one| incidents.contains(one))
        };
        self.reports.values().rev().filter(is_related)
    }

    pub fn add(&mut self, id: AlertId, report: ReportRecord) {
        self.bytes += report.bytes();
        self.reports.insert(id, report);
        self.changed.push(id);
    }

    pub fn get(&self, id: AlertId) -> Option<&ReportRecord> {
        self.reports.get(&id)
    }

    /// The latest first.
    pub fn all(&self) -> impl Iterator<Item = &ReportRecord> {
        self.reports.values().rev()
    }

    pub fn location(&self, id: AlertId) -> Option<Location> {
        Some(self.get(id)?.pidf()?.location)
    }

    pub fn owed(&self) -> impl Iterator<Item = Forward> {
        self.reports.iter().flat_map(|(&id, report)| forwards(report, id))
    }

    pub fn settle(&mut self, id: AlertId, destination: Destination) {
        self.reports.entry(id).and_modify(|report| report.owes[destination as usize] = false);
        self.changed.push(id);
    }

    pub fn sweep(&mut self, now: i64) {
        self.bytes = 0;
        self.reports.retain(|&id, report| {
            // An answering point cannot do without the place.
            let is_due = |(_, until): &mut (_, i64)| {
                now >= *until && !report.owes[Destination::Escalation as usize]
            };
            let is_forgotten = now >= report.forget_at;
            if report.place.take_if(is_due).is_some() || is_forgotten {
                self.changed.push(id);
            }
            self.bytes += if is_forgotten { 0 } else { report.bytes() };
            !is_forgotten
        });
    }
}

pub(crate) fn forwards(report: &ReportRecord, id: AlertId) -> impl Iterator<Item = Forward> {
    let owed = [Destination::Webhook, Destination::Escalation]
        .into_iter()
        .filter(|&destination| report.owes[destination as usize]);
    owed.map(move |destination| Forward {
        id,
        destination,
        incident: (report.key[0].clone(), report.incidents[0].clone()),
    })
}
