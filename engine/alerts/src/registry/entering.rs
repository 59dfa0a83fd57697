//! Carries out what the graph has judged: enters a message, and retires what it ends.
//!
//! A superseded message is still loaded if relays need it as a link, since it may be all that ties a
//! Cancel to the alert that they have.

use std::sync::Arc;

use capcast_access::Publisher;
use capcast_model::alert::{AlertChange, AlertId, Audience, Channel, Heading, PreparedAlert, Rank};
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::{MINUTE, Moment, Time};
use capcast_protocol::cap::{Alert, AlertKey, MessageType, SHORTENED_CODE, Scope, Status};
use capcast_records::{Source, Table};

use super::Registry;
use super::audiences::{audiences, own_rank};
use super::checks::Assessment;
use super::messages::message_of;
use super::record::{LoadedAlert, Record, message_id};
use crate::graph::{Judgement, Message, MessageId, Standing};
use crate::prepare::{Candidate, Namespace, prepare};

/// How long shards keep an alert that is over, for the retransmissions of its last NOTIFYs.
const AFTERLIFE: u64 = 2 * MINUTE;

impl Registry {
    /// Gives a held alert its place in the graph, which it keeps however its hold ends. Gives the
    /// names of what it would supersede.
    pub fn withhold(
        &mut self,
        now: Moment,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> Result<Vec<AlertKey>, Refusal> {
        let assessment = self.judge(now, publisher, candidate)?;
        let Assessment { judgement: Judgement { id, .. }, references, .. } = &assessment;
        let ancestors = self.graph.ancestors_of(&assessment.judgement);
        let known = self.graph.get(*id).map(|known| known.standing);
        // It may be another publisher's copy of one that is out.
        if known != Some(Standing::Accepted) {
            let standing = known.unwrap_or(match assessment.is_superseded() {
                true => Standing::WithheldLink,
                false => Standing::Withheld,
            });
            let message = Message { standing, ..message_of(publisher, candidate, references) };
            let judgement = self.graph.judge(*id, message);
            // A hold may outlast the alert's own end.
            let end = now.time_of(candidate.end()).max(now.time);
            self.note_arrival(now.time, candidate, references, end);
            self.carry_out(now, &judgement, references);
        }
        Ok(ancestors.iter().filter_map(|it| Some(self.records.get(it)?.key.clone())).collect())
    }

    /// Its areas are no longer needed.
    pub fn note_hold_ended(&mut self, channel: Channel, key: &AlertKey) {
        let id = message_id(Namespace { channel, has_reports: false }, key);
        if self.graph.get(id).is_some_and(|message| !message.is_accepted()) {
            self.graph.let_go(id);
        }
    }

    pub(super) fn enter(&mut self, now: Moment, mut candidate: Candidate, assessment: &Assessment) {
        let Assessment { judgement, references, .. } = assessment;
        let (id, end) = (judgement.id, now.time_of(candidate.end()));
        if self.graph.get(id).is_some_and(Message::is_accepted) {
            self.note_unseen(now.time, &candidate, references);
            self.carry_out(now, judgement, references);
            return self.widen(id, audiences(now, &candidate, false), &candidate);
        }
        let record = self.note_arrival(now.time, &candidate, references, end);
        (record.digest, record.rank) = (Some(candidate.digest), own_rank(now, &candidate));
        self.carry_out(now, judgement, references);

        let record = &self.records[&id];
        let remove_at = match (assessment.is_superseded(), references.is_empty()) {
            (false, _) if !candidate.alert.supersedes() => end + AFTERLIFE,
            // Those who are out of reach for now are owed an all-clear for as long as it is known.
            (false, _) => record.forget_at,
            (true, false) => record.chain_end().max(now.time) + AFTERLIFE,
            (true, true) => {
                // A node that was cut off may have sent it, and those who got it are owed its end.
                let name = AlertChange::NameList(candidate.fingerprint(), record.recipient_list);
                self.alert_changes.push(name);
                return self.graph.let_go(id);
            }
        };
        candidate.source.accepted_at.get_or_insert(now.date.as_millisecond());
        self.store_and_load(now, id, candidate, remove_at);
    }

    /// Gives the candidate's record. Whether it has ended is judged afresh, now that it is known.
    fn note_arrival(
        &mut self,
        now: Time,
        candidate: &Candidate,
        references: &[AlertKey],
        end: Time,
    ) -> &mut Record {
        self.note_unseen(now, candidate, references);
        self.unload(message_id(candidate.namespace(), &candidate.alert.key));
        let record = self.record_for(now, candidate, &candidate.alert.key);
        (record.retired_by, record.is_public) = (None, candidate.alert.scope == Scope::Public);
        record.forget_at = end + limits::ALERT_MEMORY;
        record
    }

    fn note_unseen(&mut self, now: Time, candidate: &Candidate, references: &[AlertKey]) {
        references.iter().for_each(|key| _ = self.record_for(now, candidate, key));
    }

    /// A new one is that of an unseen alert which the candidate references.
    fn record_for(&mut self, now: Time, candidate: &Candidate, key: &AlertKey) -> &mut Record {
        let id = message_id(candidate.namespace(), key);
        self.records.entry(id).or_insert_with(|| {
            self.changed.insert(id);
            Record {
                namespace: candidate.namespace(),
                key: key.clone(),
                digest: None,
                recipient_list: self.lists.start(),
                rank: Rank::LEAST_ALERT,
                loaded: None,
                retired_by: None,
                is_stopped: false,
                is_public: candidate.alert.scope == Scope::Public,
                forget_at: now + 2 * limits::ALERT_MEMORY,
            }
        })
    }

    /// `references` are those of the message that was judged.
    pub(super) fn carry_out(
        &mut self,
        now: Moment,
        judgement: &Judgement,
        references: &[AlertKey],
    ) {
        let changed = [self.graph.apply(judgement), vec![judgement.id]].concat();
        self.changed.extend(&changed);
        self.relinked.extend(changed);
        self.outlast_ancestors(judgement);

        let is_new =
            |id: &MessageId| self.records.get(id).is_some_and(|it| it.retired_by.is_none());
        let mut ends: Vec<_> = judgement.ends.iter().filter(|(id, _)| is_new(id)).collect();
        ends.sort_unstable();
        for (&id, &by) in ends {
            let Some(ender) = self.records.get(&by) else { continue };
            let named = match &ender.loaded {
                _ if by == judgement.id => references,
                Some(loaded) => &loaded.references,
                None => &[],
            };
            let is_link = self.references_of(id).iter().any(|key| !named.contains(key));
            self.retire(now, id, ender.key.clone(), is_link);
        }
    }

    /// A message must outlast what it ended, or a replay of it could reach that one's recipients.
    fn outlast_ancestors(&mut self, judgement: &Judgement) {
        let Judgement { id, message, descendants, also_ends, .. } = judgement;
        let forget_at = |id: &MessageId| Some(self.records.get(id)?.forget_at);
        let own = message.references.iter().chain([id]).filter_map(forget_at).max();
        let below = descendants.iter().chain([id]).map(|&later| (later, own));
        let cancels =
            also_ends.iter().map(|(update, cancel)| (*cancel, forget_at(update).max(own)));
        for (id, until) in below.chain(cancels).collect::<Vec<_>>() {
            let Some((record, until)) = self.records.get_mut(&id).zip(until) else { continue };
            if record.forget_at < until {
                record.forget_at = until;
                let is_live = record.is_live();
                record.loaded.iter_mut().filter(|_| is_live).for_each(|it| it.remove_at = until);
                self.changed.insert(id);
            }
        }
    }

    /// As it was published, if it is loaded.
    fn references_of(&self, id: MessageId) -> Vec<AlertKey> {
        if let Some(loaded) = self.records.get(&id).and_then(|record| record.loaded.as_ref()) {
            return loaded.references.clone();
        }
        let ids = self.graph.get(id).into_iter().flat_map(|message| &message.references);
        ids.filter_map(|id| Some(self.records.get(id)?.key.clone())).collect()
    }

    /// It `is_link` if it references something that the message which ends it does not.
    fn retire(&mut self, now: Moment, id: MessageId, by: AlertKey, is_link: bool) {
        let Some(record) = self.records.get_mut(&id) else { return };
        (record.retired_by, self.is_full_of_warnings) = (Some(by), false);
        self.changed.insert(id);
        // A relay that has missed a link needs it for as long as what it ended would last.
        let needed_until = if is_link { now.time.max(record.chain_end()) } else { now.time };
        if let Some(loaded) = &mut record.loaded {
            loaded.remove_at = loaded.remove_at.min(needed_until + AFTERLIFE);
            self.alert_changes.push(AlertChange::Retire(loaded.alert.id));
            self.alert_changes.extend(is_link.then_some(AlertChange::Link(loaded.alert.id)));
        } else if let Some(outline) = is_link.then(|| self.outline(now, id)).flatten() {
            self.store_and_load(now, id, outline, needed_until + AFTERLIFE);
        }
    }

    /// For relays, in place of a withheld message whose text nobody has approved: its name and its
    /// references.
    fn outline(&self, now: Moment, id: MessageId) -> Option<Candidate> {
        let (record, message) = (self.records.get(&id)?, self.graph.get(id)?);
        if message.is_accepted() || !message.is_public {
            return None;
        }
        let is_actual = record.namespace.channel == Channel::Public;
        let alert = Alert {
            status: if is_actual { Status::Actual } else { Status::Exercise },
            message_type: MessageType::Update,
            scope: Scope::Public,
            codes: vec![SHORTENED_CODE.to_owned()],
            references: self.references_of(id),
            ..Alert::new(record.key.clone())
        };
        let bytes = alert.to_xml().into_bytes();
        let mut outline =
            prepare(&bytes, None, &Publisher::default(), &Default::default()).pop()?.ok()?;
        outline.source.publisher = message.authors.first()?.publisher.clone();
        outline.source.accepted_at = Some(now.date.as_millisecond());
        Some(outline)
    }

    fn store_and_load(&mut self, now: Moment, id: MessageId, candidate: Candidate, until: Time) {
        let number = self.new_id();
        self.writes.push(Table::Bodies.put(&number.to_be_bytes(), &candidate.source));
        self.load((id, number), audiences(now, &candidate, false), candidate, until);
    }

    /// Tells the shards of an alert that has its record.
    pub(super) fn load(
        &mut self,
        (id, number): (MessageId, AlertId),
        audiences: Vec<Audience>,
        candidate: Candidate,
        remove_at: Time,
    ) {
        let Some(record) = self.records.get_mut(&id) else { return };
        self.loaded_bytes += candidate.bodies.bytes();
        let (fingerprint, supersedes) = (candidate.fingerprint(), candidate.alert.supersedes());
        self.names.insert(fingerprint, id);
        self.fingerprints.insert(number, fingerprint);
        let heading =
            Heading { end: candidate.end(), ..Heading::of(&candidate.alert, &candidate.targets) };
        let alert = Arc::new(PreparedAlert {
            id: number,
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
            counters: Arc::default(),
        });
        self.alert_changes.push(AlertChange::Add(Arc::clone(&alert)));
        self.alert_changes.extend((!record.is_live()).then_some(AlertChange::Retire(number)));
        let is_link = supersedes && record.retired_by.is_some();
        self.alert_changes.extend(is_link.then_some(AlertChange::Link(number)));
        record.loaded = Some(LoadedAlert {
            alert,
            source: Source { bytes: Vec::new(), ..candidate.source },
            remove_at,
            is_cancel: candidate.alert.message_type == MessageType::Cancel,
            references: if supersedes { candidate.alert.references } else { Vec::new() },
            followers: None,
        });
    }

    /// Adds the audiences of another publisher's copy.
    pub(super) fn widen(&mut self, id: MessageId, more: Vec<Audience>, copy: &Candidate) {
        let loaded = self.records.get_mut(&id).and_then(|record| record.loaded.as_mut());
        let Some(loaded) = loaded.filter(|_| !more.is_empty()) else { return };
        let mut alert = PreparedAlert::clone(&loaded.alert);
        alert.audiences.extend(more);
        alert.heading.infos.extend(Heading::of(&copy.alert, &copy.targets).infos);
        loaded.alert = Arc::new(alert);
        self.alert_changes.push(AlertChange::Widen(Arc::clone(&loaded.alert)));
    }
}
