//! Every alert that is known, and what each new one does to them.
//!
//! An alert is remembered for a day after its end, so that a repeat is recognised and a late Cancel
//! still finds its recipients. The registry does no I/O: it collects writes for the store and
//! changes for the shards, and its caller passes those on.

mod audiences;
mod chains;
mod checks;
mod record;
mod saving;

use std::sync::Arc;

use audiences::{audiences, own_rank};
use capcast_access::Publisher;
use capcast_model::alert::{
    AlertChange, AlertId, Audience, Channel, Fingerprint, Heading, PreparedAlert, Rank, Reach,
    RecipientListId,
};
use capcast_model::delivery::DeliveryCounters;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::{MINUTE, Moment, Time};
use capcast_protocol::cap::{Alert, AlertKey, MessageType, RemarkKind, Remarks, Scope};
use capcast_records::{Source, Table, Write};
use chains::Chains;
pub use checks::Novelty;
use foldhash::{HashMap, HashSet};
pub use record::{LoadedAlert, Record};

use crate::prepare::{Candidate, Namespace};

/// How long shards keep an alert that is over, for the retransmissions of its last NOTIFYs.
const AFTERLIFE: u64 = 2 * MINUTE;

type Name = (Namespace, AlertKey);

#[derive(Default)]
pub struct Registry {
    records: HashMap<Name, Record>,
    chains: Chains,
    last_id: AlertId,
    loaded_bytes: usize,
    /// Of the alerts that the shards hold.
    names: HashMap<Fingerprint, Name>,
    fingerprints: HashMap<AlertId, Fingerprint>,
    alert_changes: Vec<AlertChange>,
    /// For the store: these writes, and the records with these names.
    writes: Vec<Write>,
    changed: HashSet<Name>,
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
    /// Takes an alert in. It is sent to those who had an earlier message of its chain; to send it
    /// to its own area, [`offer`](Self::offer) it.
    pub fn admit(
        &mut self,
        now: Moment,
        publisher: &Publisher,
        mut candidate: Candidate,
    ) -> Result<(Admitted, Remarks), Refusal> {
        let is_repeat = self.check(now, publisher, &candidate)? == Novelty::Repeat;
        let (name, end) =
            ((candidate.namespace(), candidate.alert.key.clone()), now.time_of(candidate.end()));
        let is_offered = candidate.alert.message_type != MessageType::Cancel && end > now.time;
        let remarks = match is_repeat {
            true => candidate.remarks,
            false => {
                let referenced = self.referenced(publisher, &mut candidate);
                self.enter(now, candidate, &referenced)
            }
        };
        let record = &self.records[&name];
        let id = record.loaded.as_ref().map(|loaded| loaded.alert.id);
        Ok((Admitted { id, offer: id.filter(|_| is_offered && record.is_live()), end }, remarks))
    }

    /// Whom [`admit`](Self::admit) and an offer would send a candidate to, if anyone. Changes
    /// nothing.
    pub fn dry_run(
        &self,
        now: Moment,
        publisher: &Publisher,
        candidate: &mut Candidate,
    ) -> Result<Option<Reach>, Refusal> {
        if self.check(now, publisher, candidate)? == Novelty::Repeat {
            candidate.remarks.add(
                RemarkKind::Reach,
                "this alert has been published before, and is not sent again",
            );
            return Ok(None);
        }
        let referenced = self.referenced(publisher, candidate);
        let recipient_lists = self.chains.recipient_lists(&self.known_lists(&referenced));
        let (channel, namespace) = (candidate.channel, candidate.namespace());
        if self.will_be_sent(candidate) {
            return Ok(Some(Reach {
                channel,
                audiences: audiences(now, candidate, false),
                recipient_lists,
                readers: candidate.readers(),
            }));
        }
        // It would be the link over which its successor reaches these recipient lists.
        let latest =
            self.latest(namespace, &candidate.alert.key).filter(|loaded| !loaded.is_cancel);
        Ok(latest.map(|loaded| Reach {
            channel,
            audiences: Vec::new(),
            recipient_lists,
            readers: loaded.alert.readers.clone(),
        }))
    }

    /// Sends an alert to its own area, and to latecomers before `until`.
    pub fn offer(&mut self, alert: AlertId, until: Time) {
        self.alert_changes.push(AlertChange::Offer { alert, until });
    }

    pub fn take_alert_changes(&mut self) -> Vec<AlertChange> {
        std::mem::take(&mut self.alert_changes)
    }

    /// Sends an alert to nobody else. Its publisher can still cancel it.
    pub fn stop(&mut self, alert: Fingerprint) -> Option<AlertKey> {
        let (name, id) = (self.names.get(&alert)?, self.loaded(alert)?.alert.id);
        let record = self.records.get_mut(name)?;
        record.is_stopped = true;
        self.changed.insert(name.clone());
        self.alert_changes.push(AlertChange::Retire(id));
        Some(name.1.clone())
    }

    pub fn loaded(&self, alert: Fingerprint) -> Option<&LoadedAlert> {
        self.records.get(self.names.get(&alert)?)?.loaded.as_ref()
    }

    /// The same with its name and its record.
    pub fn find(&self, alert: Fingerprint) -> Option<(&AlertKey, &Record, &LoadedAlert)> {
        let name = self.names.get(&alert)?;
        let record = self.records.get(name)?;
        Some((&name.1, record, record.loaded.as_ref()?))
    }

    /// What is known of an alert, other than a report, even if the shards have let it go.
    pub fn record(&self, channel: Channel, key: &AlertKey) -> Option<&Record> {
        self.records.get(&(Namespace { channel, has_reports: false }, key.clone()))
    }

    pub fn fingerprint(&self, alert: AlertId) -> Option<Fingerprint> {
        self.fingerprints.get(&alert).copied()
    }

    pub fn new_id(&mut self) -> AlertId {
        self.last_id += 1;
        self.writes.push(Table::Counters.put(&[], &(self.last_id, self.chains.last())));
        self.last_id
    }

    /// The alerts that the shards hold.
    pub fn loaded_alerts(&self) -> impl Iterator<Item = (&AlertKey, &Record, &LoadedAlert)> {
        self.records
            .iter()
            .filter_map(|((_, key), record)| Some((key, record, record.loaded.as_ref()?)))
    }

    pub fn sweep(&mut self, now: Time) {
        self.records.retain(|name, record| {
            let is_forgotten = now >= record.forget_at;
            let removed = record.loaded.take_if(|loaded| is_forgotten || now >= loaded.remove_at);
            if let Some(LoadedAlert { alert, .. }) = &removed {
                self.loaded_bytes -= alert.bodies.bytes();
                self.names.remove(&alert.fingerprint);
                self.fingerprints.remove(&alert.id);
                self.alert_changes.push(AlertChange::Remove(alert.id));
                let id = alert.id.to_be_bytes();
                self.writes.extend([
                    Table::Bodies.delete(&id),
                    Table::Acknowledgements.delete_prefix(&id),
                ]);
            }
            if is_forgotten || removed.is_some() {
                self.changed.insert(name.clone());
            }
            !is_forgotten
        });
        for recipient_list in
            self.chains.retain(self.records.values().map(|record| record.recipient_list))
        {
            self.alert_changes.push(AlertChange::ForgetList(recipient_list));
            self.writes.push(Table::RecipientLists.delete_prefix(&recipient_list.to_be_bytes()));
        }
    }

    fn known_lists(&self, names: &[Name]) -> Vec<RecipientListId> {
        names.iter().filter_map(|name| Some(self.records.get(name)?.recipient_list)).collect()
    }

    fn enter(&mut self, now: Moment, mut candidate: Candidate, referenced: &[Name]) -> Remarks {
        let name = (candidate.namespace(), candidate.alert.key.clone());
        let (will_be_sent, is_public) =
            (self.will_be_sent(&mut candidate), candidate.alert.scope == Scope::Public);
        if will_be_sent {
            self.records.remove(&name);
        }
        let earlier = self.known_lists(&[referenced, std::slice::from_ref(&name)].concat());
        let (recipient_list, end) = (self.chains.join(&earlier), now.time_of(candidate.end()));
        let mut record = Record {
            digest: Some(candidate.digest),
            recipient_list,
            rank: own_rank(now, &candidate),
            loaded: None,
            retired_by: self.records.get(&name).and_then(|unseen| unseen.retired_by.clone()),
            is_stopped: false,
            is_public,
            forget_at: end + limits::ALERT_MEMORY,
        };
        for old in referenced {
            let old = self.retire(now.time, old, &candidate.alert, recipient_list);
            // It must outlast what it ended, or a replay of it could reach that one's recipients.
            (record.rank, record.forget_at) =
                (record.rank.min(old.rank), record.forget_at.max(old.forget_at));
        }
        let remarks = std::mem::take(&mut candidate.remarks);
        // One that has come after its successor is still needed by relays that have missed it.
        let is_link = !will_be_sent && !referenced.is_empty();
        if will_be_sent || is_link {
            // Those who are out of reach for now are owed an all-clear for as long as it is known.
            let remove_at = match candidate.alert.supersedes() {
                true if is_link => record.chain_end().max(now.time) + AFTERLIFE,
                true => record.forget_at,
                false => end + AFTERLIFE,
            };
            let id = self.new_id();
            candidate.source.accepted_at.get_or_insert(now.date.as_millisecond());
            self.writes.push(Table::Bodies.put(&id.to_be_bytes(), &candidate.source));
            record.loaded = Some(self.load(
                id,
                (audiences(now, &candidate, false), candidate),
                &record,
                remove_at,
            ));
            self.alert_changes.extend(
                [AlertChange::Retire(id), AlertChange::Link(id)].into_iter().filter(|_| is_link),
            );
        } else {
            // A node that was cut off may have sent it, and those who got it are owed its successor.
            self.alert_changes.push(AlertChange::NameList(candidate.fingerprint(), recipient_list));
        }
        self.changed.insert(name.clone());
        self.records.insert(name.clone(), record);
        if !earlier.is_empty() {
            self.follow(name, recipient_list);
        }
        remarks
    }

    fn retire(
        &mut self,
        now: Time,
        name: &Name,
        by: &Alert,
        recipient_list: RecipientListId,
    ) -> &Record {
        let is_public = by.scope == Scope::Public;
        self.changed.insert(name.clone());
        let record = self.records.entry(name.clone()).or_insert(Record {
            digest: None,
            recipient_list,
            rank: Rank::LEAST_ALERT,
            loaded: None,
            retired_by: None,
            is_stopped: false,
            is_public,
            forget_at: now + 2 * limits::ALERT_MEMORY,
        });
        record.retired_by = Some(by.key.clone());
        record.is_public |= is_public && record.digest.is_none();
        let chain_end = record.chain_end();
        if let Some(loaded) = &mut record.loaded {
            // A relay that has missed a link needs it for as long as what it ended would last.
            let is_link = loaded.references.iter().any(|key| !by.references.contains(key));
            let needed_until = if is_link { now.max(chain_end) } else { now };
            loaded.remove_at = loaded.remove_at.min(needed_until + AFTERLIFE);
            self.alert_changes.push(AlertChange::Retire(loaded.alert.id));
            self.alert_changes.extend(is_link.then_some(AlertChange::Link(loaded.alert.id)));
        }
        record
    }

    fn load(
        &mut self,
        id: AlertId,
        (audiences, candidate): (Vec<Audience>, Candidate),
        record: &Record,
        remove_at: Time,
    ) -> LoadedAlert {
        self.loaded_bytes += candidate.bodies.bytes();
        let fingerprint = candidate.fingerprint();
        self.names.insert(fingerprint, (candidate.namespace(), candidate.alert.key.clone()));
        self.fingerprints.insert(id, fingerprint);
        let heading =
            Heading { end: candidate.end(), ..Heading::of(&candidate.alert, &candidate.targets) };
        let alert = Arc::new(PreparedAlert {
            id,
            fingerprint,
            accepted_at: candidate.source.accepted_at.unwrap_or_default(),
            channel: candidate.channel,
            rank: record.rank,
            sent: candidate.alert.key.sent.instant(),
            recipient_list: record.recipient_list,
            audiences,
            readers: candidate.readers(),
            heading,
            bodies: candidate.bodies,
            counters: DeliveryCounters::default(),
        });
        self.alert_changes.push(AlertChange::Add(Arc::clone(&alert)));
        LoadedAlert {
            alert,
            source: Source { bytes: Vec::new(), ..candidate.source },
            remove_at,
            is_cancel: candidate.alert.message_type == MessageType::Cancel,
            references: if candidate.alert.supersedes() {
                candidate.alert.references
            } else {
                Vec::new()
            },
        }
    }

    /// Sends the chain's recipients this message; or, if it came after its own successor and so is
    /// the missing link between them and that successor, the latest of those.
    fn follow(&mut self, (namespace, key): Name, recipient_list: RecipientListId) {
        if let Some(alert) = self.latest(namespace, &key).map(|loaded| loaded.alert.id) {
            self.alert_changes.push(AlertChange::FollowUp {
                alert,
                recipient_lists: self.chains.recipient_lists(&[recipient_list]),
            });
        }
    }

    /// The message with this key, or the last of those that have superseded it.
    fn latest(&self, namespace: Namespace, key: &AlertKey) -> Option<&LoadedAlert> {
        let record = |key: &AlertKey| self.records.get(&(namespace, key.clone()));
        let successors =
            std::iter::successors(record(key), |known| record(known.retired_by.as_ref()?));
        // References may form a circle.
        successors
            .take(self.records.len())
            .find(|known| known.retired_by.is_none())?
            .loaded
            .as_ref()
    }
}
