//! Every alert that is known, and what each new one does to them.
//!
//! An alert is remembered for a day after its end, so that a repeat is recognised and a late Cancel
//! still finds its recipients. The graph decides what ends what. The registry carries that out: it
//! collects writes for the store and changes for the shards, and its caller passes those on.

mod audiences;
mod checks;
mod entering;
mod follow_ups;
mod lists;
mod messages;
mod record;
mod restoring;
mod room;
mod saving;

use capcast_access::Publisher;
use capcast_model::alert::{AlertChange, AlertId, Channel, Fingerprint};
use capcast_model::refusal::Refusal;
use capcast_model::time::{Moment, Time};
use capcast_protocol::cap::{AlertKey, MessageType, RemarkKind, Remarks};
use capcast_records::{Table, Write};
pub use checks::Novelty;
use foldhash::{HashMap, HashSet};
use lists::Lists;
pub(crate) use messages::{author, message_of};
pub use record::{LoadedAlert, Record};
use record::{message_id, store_key};
pub use room::Room;

use crate::graph::{Graph, MessageId};
use crate::prepare::{Candidate, Namespace};

/// Every message of the graph has a record, and every record a recipient list.
#[derive(Default)]
pub struct Registry {
    pub room: Room,
    records: HashMap<MessageId, Record>,
    graph: Graph,
    lists: Lists,
    last_id: AlertId,
    loaded_bytes: usize,
    /// The room was full of alerts in force, and none has ended since.
    is_full_of_warnings: bool,
    /// Of the alerts that the shards hold.
    names: HashMap<Fingerprint, MessageId>,
    fingerprints: HashMap<AlertId, Fingerprint>,
    /// For the shards: these changes, and new followers for these messages and their relatives.
    alert_changes: Vec<AlertChange>,
    relinked: Vec<MessageId>,
    /// For the store: these writes, and these records.
    writes: Vec<Write>,
    changed: HashSet<MessageId>,
}

/// An alert that was accepted, whether or not it is new.
#[derive(Debug)]
pub struct Admitted {
    pub id: Option<AlertId>,
    /// What its publication should offer to subscribers who match it, if anything.
    pub offer: Option<AlertId>,
    pub end: Time,
}

impl Registry {
    /// Takes an alert in. It is sent to those who had what it ends; to send it to its own area,
    /// [`offer`](Self::offer) it.
    pub fn admit(
        &mut self,
        now: Moment,
        publisher: &Publisher,
        mut candidate: Candidate,
    ) -> Result<(Admitted, Remarks), Refusal> {
        self.make_room_for(now.time, &candidate);
        let (id, end) =
            (message_id(candidate.namespace(), &candidate.alert.key), now.time_of(candidate.end()));
        let is_offered = candidate.alert.message_type != MessageType::Cancel && end > now.time;
        let mut remarks = std::mem::take(&mut candidate.remarks);
        if let Some(assessment) = self.assess(now, publisher, &candidate)? {
            assessment.remarks.iter().for_each(|remark| remarks.add(remark.kind, &remark.text));
            self.enter(now, candidate, &assessment);
        } else if self.records.get(&id).is_some_and(|record| record.retired_by.is_some())
            && !self.graph.get(id).is_some_and(|known| known.is_from(publisher.name()))
        {
            remarks.add(RemarkKind::Reach, checks::SUPERSEDED);
        }
        let record = &self.records[&id];
        let id = record.loaded.as_ref().map(|loaded| loaded.alert.id);
        Ok((Admitted { id, offer: id.filter(|_| is_offered && record.is_live()), end }, remarks))
    }

    /// Sends an alert to its own area, and to latecomers before `until`.
    pub fn offer(&mut self, alert: AlertId, until: Time) {
        self.alert_changes.push(AlertChange::Offer { alert, until });
    }

    pub fn take_alert_changes(&mut self) -> Vec<AlertChange> {
        self.announce_followers(|_| false);
        std::mem::take(&mut self.alert_changes)
    }

    /// Sends an alert to nobody else. Its publisher can still cancel it.
    pub fn stop(&mut self, alert: Fingerprint) -> Option<AlertKey> {
        let (&id, number) = (self.names.get(&alert)?, self.loaded(alert)?.alert.id);
        let record = self.records.get_mut(&id)?;
        record.is_stopped = true;
        self.changed.insert(id);
        self.relinked.push(id);
        self.alert_changes.push(AlertChange::Retire(number));
        Some(record.key.clone())
    }

    pub fn loaded(&self, alert: Fingerprint) -> Option<&LoadedAlert> {
        self.find(alert).map(|(.., loaded)| loaded)
    }

    /// The same with its name and its record.
    pub fn find(&self, alert: Fingerprint) -> Option<(&AlertKey, &Record, &LoadedAlert)> {
        let record = self.records.get(self.names.get(&alert)?)?;
        Some((&record.key, record, record.loaded.as_ref()?))
    }

    /// What is known of an alert, other than a report, even if the shards have let it go.
    pub fn record(&self, channel: Channel, key: &AlertKey) -> Option<&Record> {
        self.records.get(&message_id(Namespace { channel, has_reports: false }, key))
    }

    /// Each that a loaded alert has come from.
    pub fn publishers(&self, alert: Fingerprint) -> impl Iterator<Item = &str> {
        let message = self.names.get(&alert).and_then(|&id| self.graph.get(id));
        message.into_iter().flat_map(|it| &it.authors).map(|author| &*author.publisher)
    }

    pub fn fingerprint(&self, alert: AlertId) -> Option<Fingerprint> {
        self.fingerprints.get(&alert).copied()
    }

    pub fn new_id(&mut self) -> AlertId {
        self.last_id += 1;
        self.writes.push(Table::Counters.put(&[], &(self.last_id, self.lists.last())));
        self.last_id
    }

    /// The accepted alerts that the shards hold.
    pub fn loaded_alerts(&self) -> impl Iterator<Item = (&AlertKey, &Record, &LoadedAlert)> {
        let accepted = self.records.values().filter(|record| record.digest.is_some());
        accepted.filter_map(|record| Some((&record.key, record, record.loaded.as_ref()?)))
    }

    pub fn sweep(&mut self, now: Time) {
        let is_due = |record: &Record| {
            now >= record.forget_at || record.loaded.as_ref().is_some_and(|it| now >= it.remove_at)
        };
        let due = self.records.iter().filter(|(_, record)| is_due(record));
        let due: Vec<_> = due.map(|(&id, record)| (id, now >= record.forget_at)).collect();
        for (id, is_forgotten) in due {
            if is_forgotten { self.forget(id) } else { self.unload(id) }
        }
        self.is_full_of_warnings = false;
    }

    /// Unless it has been superseded or stopped.
    fn live(&self, id: MessageId) -> Option<&LoadedAlert> {
        self.records.get(&id).filter(|record| record.is_live())?.loaded.as_ref()
    }

    /// Has the shards let it go. Its record stays.
    fn unload(&mut self, id: MessageId) {
        let loaded = self.records.get_mut(&id).and_then(|record| record.loaded.take());
        let Some(LoadedAlert { alert, .. }) = loaded else { return };
        self.loaded_bytes -= alert.bodies.bytes();
        self.names.remove(&alert.fingerprint);
        self.fingerprints.remove(&alert.id);
        self.graph.let_go(id);
        self.alert_changes.push(AlertChange::Remove(alert.id));
        let key = alert.id.to_be_bytes();
        self.writes
            .extend([Table::Bodies.delete(&key), Table::Acknowledgements.delete_prefix(&key)]);
        self.changed.insert(id);
    }

    fn forget(&mut self, id: MessageId) {
        self.unload(id);
        let Some(record) = self.records.remove(&id) else { return };
        self.graph.remove(id);
        self.writes.push(Table::Alerts.delete(&store_key(record.namespace, &record.key)));
        for list in self.lists.release(record.recipient_list) {
            self.alert_changes.push(AlertChange::ForgetList(list));
            self.writes.push(Table::RecipientLists.delete_prefix(&list.to_be_bytes()));
        }
    }
}
