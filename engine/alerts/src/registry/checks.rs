//! What the registry makes of a candidate, before anything is changed.
//!
//! These rules say whether it is new, a repeat or refused, which alerts it may retire, and whether
//! it comes too late to be sent. Publishing and dry runs both go by them.

use capcast_access::Publisher;
use capcast_model::alert::Channel;
use capcast_model::limits;
use capcast_model::refusal::{AlertFault, Refusal};
use capcast_model::time::Moment;
use capcast_protocol::cap::{AlertKey, MessageType, RemarkKind, Scope, Status};
use capcast_protocol::text::excerpt;

use super::record::Record;
use super::{Name, Registry};
use crate::prepare::{Candidate, Namespace};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Novelty {
    New,
    Repeat,
    /// It ends an alert that is out. No limit may stand in its way.
    FirstCancel,
}

impl Registry {
    /// Refuses what must not be admitted.
    pub fn check(
        &self,
        now: Moment,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> Result<Novelty, Refusal> {
        let alert = &candidate.alert;
        publisher.check_sender(&alert.key.sender)?;
        let digest_in = |channel, key: &AlertKey| {
            self.records.get(&(Namespace { channel, ..candidate.namespace() }, key.clone()))?.digest
        };
        if let Some(known) =
            [Channel::Public, Channel::Drills].into_iter().find_map(|c| digest_in(c, &alert.key))
        {
            return if known == candidate.digest {
                Ok(Novelty::Repeat)
            } else {
                Err(AlertFault::NameTaken.into())
            };
        }
        let is_foreign = |key: &&AlertKey| {
            !publisher.speaks_for(&key.sender) && digest_in(candidate.channel, key).is_some()
        };
        if let Some(key) = alert.references.iter().find(is_foreign).filter(|_| alert.supersedes()) {
            return Err(Refusal::ForeignReference(excerpt(&key.sender)));
        }
        let is_full = self.records.len() >= limits::REMEMBERED_ALERTS
            || self.loaded_bytes >= limits::ACTIVE_ALERT_BYTES;
        let ends_active_alert = |key: &AlertKey| {
            let record = self.records.get(&(candidate.namespace(), key.clone()));
            record.is_some_and(Record::can_be_cancelled) && self.may_retire(candidate, key)
        };
        match alert.message_type {
            _ if alert.status == Status::Draft => Err(AlertFault::Draft.into()),
            MessageType::Cancel if alert.references.is_empty() => {
                Err(AlertFault::CancelsNothing.into())
            }
            MessageType::Cancel if alert.references.iter().any(ends_active_alert) => {
                Ok(Novelty::FirstCancel)
            }
            _ if is_full => Err(Refusal::Busy("the server has no room for more alerts")),
            _ if !alert.supersedes() && candidate.end() <= now.date => {
                Err(AlertFault::Expired(candidate.end().into()).into())
            }
            _ => Ok(Novelty::New),
        }
    }

    /// What the candidate retires: the alerts that it references, as far as its publisher may.
    pub(super) fn referenced(&self, publisher: &Publisher, candidate: &mut Candidate) -> Vec<Name> {
        let references: Vec<_> = candidate
            .alert
            .references
            .iter()
            .filter(|key| self.may_retire(candidate, key))
            .cloned()
            .collect();
        let (namespace, Candidate { alert, remarks, .. }) = (candidate.namespace(), candidate);
        if !alert.supersedes() {
            return Vec::new();
        }
        let (own, foreign): (Vec<_>, Vec<_>) =
            references.iter().partition(|key| publisher.speaks_for(&key.sender));
        if let Some(key) = foreign.first() {
            let text = format!(
                "references to the sender {} were ignored: it is not this publisher's",
                excerpt(&key.sender)
            );
            remarks.add(RemarkKind::Reach, text);
        }
        let names: Vec<Name> = own.into_iter().map(|key| (namespace, key.clone())).collect();
        if !names
            .iter()
            .any(|name| self.records.get(name).is_some_and(|record| record.digest.is_some()))
        {
            remarks.add(
                RemarkKind::Reach,
                format!("no alert that this {} references has been seen here", alert.message_type),
            );
        }
        names
    }

    /// What the public cannot read must not take a warning from it.
    fn may_retire(&self, candidate: &Candidate, key: &AlertKey) -> bool {
        let record = self.records.get(&(candidate.namespace(), key.clone()));
        candidate.alert.scope == Scope::Public || record.is_none_or(|record| !record.is_public)
    }

    /// What is known of the candidate from a message that arrived first and supersedes it.
    fn successor(&self, candidate: &Candidate) -> Option<&AlertKey> {
        let unseen = self.records.get(&(candidate.namespace(), candidate.alert.key.clone()))?;
        unseen
            .retired_by
            .as_ref()
            .filter(|_| unseen.is_public || candidate.alert.scope != Scope::Public)
    }

    pub fn is_known_or_superseded(&self, candidate: &Candidate) -> bool {
        let record = self.records.get(&(candidate.namespace(), candidate.alert.key.clone()));
        record.is_some_and(|record| record.digest.is_some()) || self.successor(candidate).is_some()
    }

    pub(super) fn will_be_sent(&self, candidate: &mut Candidate) -> bool {
        let (scope, is_superseded) = (candidate.alert.scope, self.successor(candidate).is_some());
        if is_superseded {
            candidate.remarks.add(
                RemarkKind::Reach,
                "a message that arrived earlier supersedes this one, so it is not sent",
            );
        } else if scope != Scope::Public {
            candidate.remarks.add(RemarkKind::Reach, format!("a {scope} alert goes only to accounts that are entitled to it, and retires nothing public"));
        }
        !is_superseded
    }
}
