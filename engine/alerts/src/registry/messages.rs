//! Turns a candidate into a message of the graph.
//!
//! Here its references are checked against what its publisher may speak for, and mended where an
//! agency is known to write them loosely.

use std::sync::Arc;

use capcast_access::Publisher;
use capcast_indexer::Rect;
use capcast_model::refusal::Refusal;
use capcast_protocol::cap::{AlertKey, Area, Info, MessageType, RemarkKind, Remarks, Scope};
use capcast_protocol::text::excerpt;

use super::Registry;
use super::record::message_id;
use crate::graph::{Author, Extent, Kind, Message, Standing};
use crate::prepare::Candidate;

impl Registry {
    /// The names of what the candidate supersedes, as far as its publisher speaks for them.
    pub(super) fn references(
        &self,
        publisher: &Publisher,
        candidate: &Candidate,
        remarks: &mut Remarks,
    ) -> Result<Vec<AlertKey>, Refusal> {
        let (alert, mut references) = (&candidate.alert, Vec::new());
        let is_known =
            |key: &AlertKey| self.graph.get(message_id(candidate.namespace(), key)).is_some();
        for key in alert.references.iter().filter(|_| alert.supersedes()) {
            let (own, sender) = (&alert.key.sender, excerpt(&key.sender));
            let mended = AlertKey { sender: own.clone(), ..key.clone() };
            let is_abbreviated = || own.to_lowercase().contains(&key.sender.to_lowercase());
            if key.sender != *own && !is_known(key) && (is_known(&mended) || is_abbreviated()) {
                remarks.repair(format!(
                    "the sender {sender} in references was taken to mean {}",
                    excerpt(own)
                ));
                // While neither has come, it may also be another sender of the same publisher.
                let is_in_doubt = !is_known(&mended) && publisher.speaks_for(&key.sender);
                references.push(mended);
                references.extend(is_in_doubt.then(|| key.clone()));
            } else if publisher.speaks_for(&key.sender) {
                references.push(key.clone());
            } else if is_known(key) {
                return Err(Refusal::ForeignReference(sender));
            } else {
                let text = format!(
                    "references to the sender {sender} were ignored: it is not this publisher's"
                );
                remarks.add(RemarkKind::Reach, text);
            }
        }
        if alert.supersedes() && !references.iter().any(is_known) {
            let text =
                format!("no alert that this {} references has been seen here", alert.message_type);
            remarks.add(RemarkKind::Reach, text);
        }
        Ok(references)
    }
}

/// As it would stand once it is accepted.
pub fn message_of(
    publisher: &Publisher,
    candidate: &Candidate,
    references: &[AlertKey],
) -> Message {
    let ids = references.iter().map(|key| message_id(candidate.namespace(), key));
    let mut seen = foldhash::HashSet::default();
    Message {
        kind: kind_of(candidate),
        standing: Standing::Accepted,
        sender: candidate.alert.key.sender.clone(),
        sent: candidate.alert.key.sent.instant(),
        is_public: candidate.alert.scope == Scope::Public,
        authors: vec![author(publisher)],
        extent: extent_of(candidate),
        references: ids.filter(|&id| seen.insert(id)).collect(),
        also_ends: Vec::new(),
    }
}

pub fn author(publisher: &Publisher) -> Author {
    let jurisdiction = publisher.guards.jurisdiction.clone();
    Author { publisher: publisher.name().to_owned(), jurisdiction }
}

pub(super) fn kind_of(candidate: &Candidate) -> Kind {
    match candidate.alert.message_type {
        MessageType::Update => Kind::Update,
        MessageType::Cancel => Kind::Cancel,
        _ => Kind::Alert,
    }
}

pub(super) fn extent_of(candidate: &Candidate) -> Extent {
    let Candidate { alert, targets, .. } = candidate;
    // A description alone says nothing that could be compared.
    let is_placed = |area: &Area| area.is_drawn() || !area.geocodes.is_empty();
    let counts =
        |info: &Info| kind_of(candidate) != Kind::Cancel || info.areas.iter().any(is_placed);
    if targets.is_empty() && alert.infos.iter().any(counts) {
        return Extent::Bounds(Rect::EMPTY);
    }
    let infos = alert.infos.iter().zip(targets).filter(|(info, _)| counts(info));
    let mut areas: Vec<_> =
        infos.map(|(info, target)| (Arc::clone(target), alert.end_of(info))).collect();
    areas.dedup_by(|(a, a_end), (b, b_end)| Arc::ptr_eq(a, b) && a_end == b_end);
    Extent::Areas(areas)
}

/// Adds another publisher's copy of the same message.
pub(super) fn add_copy(extent: &mut Extent, copy: Extent) {
    match (&mut *extent, copy) {
        (Extent::Areas(areas), Extent::Areas(more)) => areas.extend(more),
        (Extent::Bounds(bounds), copy) => *bounds = bounds.union(copy.bounds()),
        (Extent::Areas(_), Extent::Bounds(_)) => {}
    }
}
