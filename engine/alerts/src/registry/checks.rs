//! What the registry makes of a candidate, before anything is changed.
//!
//! These rules say whether it is new, a repeat or refused, and have the graph judge what it would
//! end. Publishing, holds and dry runs all go by them.

use capcast_access::Publisher;
use capcast_model::alert::{Channel, Reach};
use capcast_model::refusal::{AlertFault, Guard, Refusal};
use capcast_model::time::Moment;
use capcast_protocol::cap::{AlertKey, MessageType, RemarkKind, Remarks, Scope, Status};
use capcast_protocol::text::excerpt;

use super::Registry;
use super::audiences::audiences;
use super::messages::{add_copy, author, message_of};
use super::record::{Record, message_id};
use crate::graph::{Judgement, Kind, Message, MessageId, Objection};
use crate::prepare::{Candidate, Namespace};

pub(super) const SUPERSEDED: &str =
    "a message that arrived earlier supersedes this one, so it is not sent";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Novelty {
    /// Also another publisher's copy of a known alert, if it reaches further.
    New,
    Repeat,
    /// It ends an alert that is out or held. No limit may stand in its way.
    FirstCancel,
}

/// For a candidate that is no repeat.
pub(super) struct Assessment {
    pub judgement: Judgement,
    /// What it supersedes.
    pub references: Vec<AlertKey>,
    pub remarks: Remarks,
    is_first_cancel: bool,
}

impl Assessment {
    /// Something that came earlier has ended it.
    pub fn is_superseded(&self) -> bool {
        self.judgement.ends.contains_key(&self.judgement.id)
    }
}

impl Registry {
    /// Refuses what must not be admitted.
    pub fn check(
        &self,
        now: Moment,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> Result<Novelty, Refusal> {
        Ok(match self.assess(now, publisher, candidate)? {
            None => Novelty::Repeat,
            Some(Assessment { is_first_cancel: true, .. }) => Novelty::FirstCancel,
            Some(_) => Novelty::New,
        })
    }

    /// Whom [`admit`](Self::admit) and an offer would send a candidate to, if anyone. Changes
    /// nothing.
    pub fn dry_run(
        &self,
        now: Moment,
        publisher: &Publisher,
        candidate: &mut Candidate,
    ) -> Result<Option<Reach>, Refusal> {
        let Some(assessment) = self.assess(now, publisher, candidate)? else {
            let text = "this alert has been published before, and is not sent again";
            candidate.remarks.add(RemarkKind::Reach, text);
            return Ok(None);
        };
        assessment.remarks.iter().for_each(|it| candidate.remarks.add(it.kind, &it.text));
        let Judgement { id, ends, descendants, .. } = &assessment.judgement;
        let ancestors = self.graph.ancestors_of(&assessment.judgement);
        let (audiences, readers) = if assessment.is_superseded() {
            // It would be the link over which a later Update reaches its ancestors' recipients.
            let live = descendants.iter().filter(|it| !ends.contains_key(it));
            let mut live = live.filter_map(|&it| self.live(it));
            let Some(update) = live.find(|loaded| !loaded.is_cancel) else { return Ok(None) };
            (Vec::new(), update.alert.readers.clone())
        } else {
            (audiences(now, candidate, false), candidate.readers())
        };
        let unnamed = ends.iter().filter(|(_, by)| *by == id).map(|(ended, _)| ended);
        let records = ancestors.iter().chain(unnamed).filter_map(|it| self.records.get(it));
        let mut recipient_lists: Vec<_> = records
            .flat_map(|record| self.lists.group_of(record.recipient_list))
            .copied()
            .collect();
        recipient_lists.sort_unstable();
        recipient_lists.dedup();
        Ok(Some(Reach { channel: candidate.channel, audiences, recipient_lists, readers }))
    }

    /// Whether taking it in would put nothing in force.
    pub fn is_known_or_superseded(
        &self,
        now: Moment,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> bool {
        match self.assess(now, publisher, candidate) {
            Ok(Some(assessment)) => assessment.is_superseded(),
            Ok(None) => true,
            Err(_) => self.accepted(candidate).is_some(),
        }
    }

    /// Gives `None` for a repeat.
    pub(super) fn assess(
        &self,
        now: Moment,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> Result<Option<Assessment>, Refusal> {
        let alert = &candidate.alert;
        publisher.check_sender(&alert.key.sender)?;
        match self.accepted(candidate) {
            Some((_, known)) if known.digest != Some(candidate.digest) => {
                return Err(AlertFault::NameTaken.into());
            }
            Some((id, _)) if !self.reaches_further(now, id, publisher, candidate) => {
                return Ok(None);
            }
            _ => {}
        }
        let assessment = self.judge(now, publisher, candidate)?;
        match alert.message_type {
            _ if alert.status == Status::Draft => Err(AlertFault::Draft.into()),
            MessageType::Cancel if alert.references.is_empty() => {
                Err(AlertFault::CancelsNothing.into())
            }
            _ if assessment.is_first_cancel => Ok(Some(assessment)),
            _ if !self.has_room_for(candidate) => {
                Err(Refusal::Busy("the server has no room for more alerts"))
            }
            _ if !alert.supersedes() && candidate.end() <= now.date => {
                Err(AlertFault::Expired(candidate.end().into()).into())
            }
            _ => Ok(Some(assessment)),
        }
    }

    pub(super) fn judge(
        &self,
        now: Moment,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> Result<Assessment, Refusal> {
        let (id, mut remarks) =
            (message_id(candidate.namespace(), &candidate.alert.key), Remarks::default());
        let references = self.references(publisher, candidate, &mut remarks)?;
        let mut message = message_of(publisher, candidate, &references);
        if let Some(known) = self.graph.get(id).filter(|known| known.is_accepted()) {
            message = with_copy(known.clone(), message);
        }
        let judgement = self.graph.judge(id, message);
        if let Some(record) = self.beyond_jurisdiction(&judgement) {
            let name = excerpt(&record.key.identifier);
            return Err(Guard::ReferenceOutsideJurisdiction(name).into());
        }
        let is_first_end = |(&ended, &by): (&MessageId, &MessageId)| {
            by == id
                && self.graph.get(ended).is_some_and(|message| message.kind != Kind::Cancel)
                && self.records.get(&ended).is_some_and(|record| record.retired_by.is_none())
        };
        let is_first_cancel =
            judgement.message.kind == Kind::Cancel && judgement.ends.iter().any(is_first_end);
        let mut assessment = Assessment { judgement, references, remarks, is_first_cancel };
        self.remark_on(now, candidate, &mut assessment);
        Ok(assessment)
    }

    /// Another publisher's alert that the message may not end, but references or would end through a
    /// withheld one.
    fn beyond_jurisdiction(&self, judgement: &Judgement) -> Option<&Record> {
        let Judgement { message, objections, .. } = judgement;
        if message.authors.iter().any(|author| author.jurisdiction.is_none()) {
            return None;
        }
        let named = objections.iter().filter(|(_, it)| *it == Objection::Jurisdiction);
        let is_beyond = |id: &MessageId| {
            let objection = self.graph.get(*id).and_then(|it| message.objection_to_ending(it));
            objection == Some(Objection::Jurisdiction) && self.records[id].retired_by.is_none()
        };
        let further = self.graph.ancestors_of(judgement).into_iter().filter(is_beyond);
        named.map(|&(id, _)| id).chain(further).find_map(|id| self.records.get(&id))
    }

    fn remark_on(&self, now: Moment, candidate: &Candidate, assessment: &mut Assessment) {
        let (scope, is_superseded) = (candidate.alert.scope, assessment.is_superseded());
        let Assessment { judgement, remarks, .. } = assessment;
        let mut remark = |text: String| remarks.add(RemarkKind::Reach, text);
        if is_superseded {
            remark(SUPERSEDED.into());
        } else if scope != Scope::Public {
            remark(format!(
                "a {scope} alert goes only to accounts that are entitled to it, and retires nothing public"
            ));
        }
        let goes_on = |&&id: &&MessageId| {
            let audiences = self.live(id).map_or(&[][..], |loaded| &loaded.alert.audiences);
            !judgement.ends.contains_key(&id) && audiences.iter().any(|it| it.until > now.time)
        };
        let mut going_on = judgement.successors.iter().filter(goes_on);
        if let Some(first) = going_on.next() {
            let more = match going_on.count() {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            let name = excerpt(&self.records[first].key.identifier);
            remark(format!("still in force after this Cancel: the Update {name}{more}"));
        }
    }

    /// The accepted alert that has the candidate's name, on either channel.
    fn accepted(&self, candidate: &Candidate) -> Option<(MessageId, &Record)> {
        [Channel::Public, Channel::Drills].into_iter().find_map(|channel| {
            let id =
                message_id(Namespace { channel, ..candidate.namespace() }, &candidate.alert.key);
            Some((id, self.records.get(&id).filter(|record| record.digest.is_some())?))
        })
    }

    /// Whether this publisher's copy of a known alert would reach more people, or may end more.
    fn reaches_further(
        &self,
        now: Moment,
        id: MessageId,
        publisher: &Publisher,
        copy: &Candidate,
    ) -> bool {
        let (Some(known), new) = (self.graph.get(id), author(publisher)) else { return false };
        if copy.is_report() || known.is_from(&new.publisher) {
            return false;
        }
        let may_end_more =
            copy.alert.supersedes() && !known.authors.iter().any(|it| it.covers(&new));
        let can_be_sent =
            copy.end() > now.date && self.live(id).is_some_and(|loaded| !loaded.is_cancel);
        may_end_more || (can_be_sent && !copy.targets.iter().all(|it| known.extent.includes(it)))
    }
}

/// A known message, with the publisher, the areas and the references of another copy.
fn with_copy(mut known: Message, copy: Message) -> Message {
    let further: Vec<_> =
        copy.references.into_iter().filter(|it| !known.references.contains(it)).collect();
    known.references.extend(further);
    known.authors.extend(copy.authors);
    add_copy(&mut known.extent, copy.extent);
    known
}
