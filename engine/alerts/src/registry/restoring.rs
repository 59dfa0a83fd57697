//! Restores the registry at the start.
//!
//! An alert is stored as its publisher's bytes and is prepared again, so a newer gazetteer or
//! release applies to alerts that are already out. A record that lacks its place in the graph gets
//! one from its body's references and from the records that it has retired, and is judged then.

use anyhow::Context;
use capcast_access::Publisher;
use capcast_indexer::Rect;
use capcast_model::alert::{AlertChange, AlertId, Channel, Fingerprint, Rank, RestoredAlerts};
use capcast_model::refusal::AlertFault;
use capcast_model::time::{MINUTE, Moment, Time};
use capcast_protocol::cap::Remarks;
use capcast_protocol::location::Location;
use capcast_records::{
    AlertRecord, MessageRecord, Saved, Source, Table, WholeList, alert_key, decode, leading,
};
use foldhash::HashMap;
use rayon::prelude::*;

use super::Registry;
use super::audiences::audiences;
use super::lists::Lists;
use super::messages::{add_copy, author, extent_of, kind_of};
use super::record::{Record, message_id};
use crate::graph::{Author, Extent, Kind, Message, MessageId, Standing};
use crate::policy::Policy;
use crate::prepare::{Candidate, Namespace, prepare_again};

/// This allows for a publisher's clock, and for the time that the engine was down.
const LONG_AGO: i64 = 30 * MINUTE as i64;

/// One record as it was read.
struct Stored {
    id: MessageId,
    record: Record,
    message: Option<MessageRecord>,
    body: Option<Body>,
}

struct Body {
    number: AlertId,
    remove_at: Time,
    candidate: Candidate,
    /// From further publishers.
    copies: Vec<Candidate>,
}

impl Registry {
    /// Alerts are prepared again, with today's gazetteer and jurisdictions. `locate` gives a
    /// report's place.
    pub fn restore(
        now: Moment,
        saved: &Saved,
        policy: &Policy,
        locate: &(dyn Fn(AlertId) -> Option<Location> + Sync),
    ) -> anyhow::Result<(Self, RestoredAlerts)> {
        let counters = saved.records(Table::Counters).next().transpose()?;
        let (last_id, last_list) = counters.map_or((0, 0), |(_, counters)| counters);
        let heads = saved
            .records(Table::Chains)
            .map(|read| read.map(|(key, head)| (u32::from_be_bytes(leading(key)), head)));
        let lists = Lists::restore(heads.collect::<Result<_, _>>()?, last_list);
        let mut registry = Self { last_id, lists, ..Self::default() };

        let bodies = saved.table(Table::Bodies);
        let bodies =
            bodies.map(|(key, body)| (AlertId::from_be_bytes(leading(key)), body)).collect();
        let values: Vec<_> = saved.table(Table::Alerts).map(|(_, value)| value).collect();
        let all = values.into_par_iter().map(|value| read(now, value, &bodies, policy, locate));
        let all: Vec<_> = all.collect::<Result<_, _>>()?;
        let unplaced = registry.restore_records(now, all, policy, !saved.is_complete);
        for id in unplaced {
            let Some(message) = registry.graph.get(id).cloned() else { continue };
            let judgement = registry.graph.judge(id, message);
            registry.carry_out(now, &judgement, &[]);
        }
        registry.drop_stray_lists(saved);

        let before = std::mem::take(&mut registry.alert_changes);
        registry.relinked = registry.names.values().copied().collect();
        // A retired one may have reached its followers just before a crash.
        let whole_lists = WholeList::alerts(saved);
        registry
            .announce_followers(|it| !saved.is_complete && whole_lists.binary_search(&it).is_err());
        let after = registry.take_alert_changes();
        Ok((registry, RestoredAlerts { before, after }))
    }

    /// Gives the messages that have yet to be judged.
    fn restore_records(
        &mut self,
        now: Moment,
        mut all: Vec<Stored>,
        policy: &Policy,
        has_crashed: bool,
    ) -> Vec<MessageId> {
        all.sort_by_key(|stored| stored.body.as_ref().map(|body| body.number));
        let mut retired: HashMap<_, Vec<_>> = HashMap::default();
        for Stored { id, record, .. } in &all {
            let by = record.retired_by.iter().map(|by| message_id(record.namespace, by));
            by.for_each(|by| retired.entry(by).or_default().push(*id));
        }
        let mut unplaced = Vec::new();
        for Stored { id, record, message, body } in all {
            let message = message.or_else(|| {
                let retired = retired.remove(&id).unwrap_or_default();
                record.digest.map(|_| self.made_up(retired, body.as_ref(), policy)).inspect(
                    |made| {
                        self.changed.insert(id);
                        // The others have ended nothing, or only what ended before them.
                        let acts =
                            made.is_cancel || record.retired_by.is_none() || !record.is_public;
                        let acts = acts && !made.references.is_empty();
                        unplaced.extend(acts.then_some(id));
                    },
                )
            });
            if let Some(message) = message {
                self.graph.insert(id, restored_message(message, &record, body.as_ref(), policy));
            }
            if let Some(digest) = record.digest.filter(|_| body.is_none()) {
                let name = Fingerprint::of(&digest, record.namespace.has_reports);
                self.alert_changes.push(AlertChange::NameList(name, record.recipient_list));
            }
            self.lists.note_use(record.recipient_list);
            self.records.insert(id, record);
            body.into_iter().for_each(|body| self.load_again(now, id, body, has_crashed));
        }
        unplaced
    }

    fn made_up(
        &self,
        mut ended: Vec<MessageId>,
        body: Option<&Body>,
        policy: &Policy,
    ) -> MessageRecord {
        let candidate = body.map(|body| &body.candidate);
        if let Some(candidate) = candidate
            && let Some(publisher) = policy.publisher(&candidate.source.publisher)
        {
            let references = self.references(publisher, candidate, &mut Remarks::default());
            let references = references.unwrap_or_default();
            ended.extend(references.iter().map(|key| message_id(candidate.namespace(), key)));
        }
        ended.sort_unstable();
        ended.dedup();
        let unloaded_kind = if ended.is_empty() { Kind::Alert } else { Kind::Update };
        let (kind, Rect { west, south, east, north }) =
            (candidate.map_or(unloaded_kind, kind_of), Rect::EMPTY);
        MessageRecord {
            is_update: kind == Kind::Update,
            is_cancel: kind == Kind::Cancel,
            is_accepted: true,
            is_withheld_link: false,
            publishers: candidate.iter().map(|it| it.source.publisher.clone()).collect(),
            bounds: Some([west, south, east, north]),
            references: ended.iter().map(|id| id.0.to_be_bytes()).collect(),
            also_ends: Vec::new(),
        }
    }

    fn load_again(&mut self, now: Moment, id: MessageId, body: Body, has_crashed: bool) {
        let ended_at = self.records[&id].retired_by.as_ref().map(|by| by.sent.instant());
        let audiences_of = |candidate| {
            // Expired ones still tell who may have been sent it just before a crash.
            let mut audiences = audiences(now, candidate, has_crashed);
            // Not so one that was superseded long before, and is kept only as a link.
            let age = |at: jiff::Timestamp| now.date.as_millisecond() - at.as_millisecond();
            audiences.retain(|_| ended_at.is_none_or(|at| age(at) < LONG_AGO));
            audiences
        };
        let Body { number, remove_at, candidate, copies } = body;
        let more: Vec<_> = copies.iter().map(audiences_of).collect();
        self.load((id, number), audiences_of(&candidate), candidate, remove_at);
        more.into_iter().zip(&copies).for_each(|(more, copy)| self.widen(id, more, copy));
    }

    /// A shard's last list for an alert may have been written after that alert was removed.
    fn drop_stray_lists(&mut self, saved: &Saved) {
        for table in [Table::Acknowledgements, Table::RecipientLists] {
            let is_known = |id| match table {
                Table::RecipientLists => self.lists.has(id),
                _ => self.fingerprints.contains_key(&id),
            };
            let strays =
                saved.table(table).filter(|(key, _)| !is_known(u32::from_be_bytes(leading(key))));
            self.writes.extend(strays.map(|(key, _)| table.delete(key)).collect::<Vec<_>>());
        }
    }
}

fn read(
    now: Moment,
    value: &[u8],
    bodies: &HashMap<AlertId, &[u8]>,
    policy: &Policy,
    locate: &(dyn Fn(AlertId) -> Option<Location> + Sync),
) -> anyhow::Result<Stored> {
    let (stored, message) = AlertRecord::decode(value)?;
    let channel = if stored.is_drill { Channel::Drills } else { Channel::Public };
    let record = Record {
        namespace: Namespace { channel, has_reports: stored.is_report },
        key: alert_key(stored.key)?,
        digest: stored.digest,
        recipient_list: stored.recipient_list,
        rank: Rank::from_number(stored.rank),
        loaded: None,
        retired_by: stored.retired_by.map(alert_key).transpose()?,
        is_stopped: stored.is_stopped,
        is_public: stored.is_public,
        forget_at: now.time_at(stored.forget_at),
    };
    let mut body = None;
    if let Some((number, remove_at)) = stored.loaded {
        let source = decode(bodies.get(&number).context("the store lacks an alert's body")?)?;
        let publishers = message.as_ref().map_or(&[][..], |message| &message.publishers);
        match prepare_copies(source, publishers, locate(number).as_ref(), policy) {
            Ok((candidate, copies)) => {
                body = Some(Body { number, remove_at: now.time_at(remove_at), candidate, copies })
            }
            // One alert must not keep all the others, and every subscriber, from coming back.
            Err(fault) => tracing::error!(
                id = number,
                cause = fault.to_string(),
                "a stored alert can no longer be read, and is not sent"
            ),
        }
    }
    Ok(Stored { id: message_id(record.namespace, &record.key), record, message, body })
}

fn prepare_copies(
    source: Source,
    publishers: &[String],
    location: Option<&Location>,
    policy: &Policy,
) -> Result<(Candidate, Vec<Candidate>), AlertFault> {
    let further = publishers.iter().filter(|&name| *name != source.publisher);
    let copy = |name: &String| Source { publisher: name.clone(), ..source.clone() };
    let copies = further.map(|name| prepare_again(copy(name), location, policy));
    let copies = copies.collect::<Result<_, _>>()?;
    Ok((prepare_again(source, location, policy)?, copies))
}

fn restored_message(
    stored: MessageRecord,
    record: &Record,
    body: Option<&Body>,
    policy: &Policy,
) -> Message {
    let ids = |keys: Vec<_>| keys.into_iter().map(u128::from_be_bytes).map(MessageId).collect();
    let gone = author(&Publisher::default());
    let author_of = |publisher: String| {
        policy.publisher(&publisher).map_or(Author { publisher, ..gone.clone() }, |it| author(it))
    };
    let extent = match (body.filter(|_| stored.is_accepted), stored.bounds) {
        (Some(Body { candidate, copies, .. }), _) => {
            let mut extent = extent_of(candidate);
            copies.iter().for_each(|copy| add_copy(&mut extent, extent_of(copy)));
            extent
        }
        (None, Some([west, south, east, north])) => {
            Extent::Bounds(Rect { west, south, east, north })
        }
        (None, None) => Extent::Areas(Vec::new()),
    };
    Message {
        kind: match stored {
            MessageRecord { is_cancel: true, .. } => Kind::Cancel,
            MessageRecord { is_update: true, .. } => Kind::Update,
            _ => Kind::Alert,
        },
        standing: match stored {
            MessageRecord { is_accepted: true, .. } => Standing::Accepted,
            MessageRecord { is_withheld_link: true, .. } => Standing::WithheldLink,
            _ => Standing::Withheld,
        },
        sender: record.key.sender.clone(),
        sent: record.key.sent.instant(),
        is_public: record.is_public,
        authors: stored.publishers.into_iter().map(author_of).collect(),
        extent,
        references: ids(stored.references),
        also_ends: ids(stored.also_ends),
    }
}
