//! PUBLISH (RFC 3903 §6), from the point where its sender is known.

use capcast_protocol::cap::Remarks;
use capcast_protocol::mime::{self, MediaType};
use capcast_protocol::sip::{DRY_RUN, Defect, Message, Name, Request};
use capcast_protocol::text::excerpt;
use rayon::prelude::*;

use super::guards::Taken;
use super::publications::Publication;
use super::recent::{RequestId, Sighting};
use super::{Draft, Intake, Submission, prepare};
use crate::access::{Policy, Proof, Publisher};
use crate::audit::Entry;
use crate::bulletin::Channel;
use crate::clock::{SECOND, Time};
use crate::content;
use crate::mail::Mail;
use crate::refusal::{AlertFault, Refusal};
use crate::reply::{EntityTag, NOT_STORED, Outcome, Reply, return_flow};

type Drafts = Vec<Result<Draft, AlertFault>>;

impl Intake {
    pub(super) fn publish(&mut self, batch: Vec<Submission>) {
        let messages: Vec<_> =
            batch.iter().map(|submission| Message::parse(&submission.request)).collect();
        let mut fresh = Vec::new();
        for (submission, message) in batch.iter().zip(&messages) {
            let request = message.as_ref().and_then(|message| Request::check(message).ok());
            let request = request.expect("the shard has checked the request");
            fresh.extend(self.screen(submission, &request).map(|id| (submission, request, id)));
        }
        let policy = self.around.policy.load_full();
        let bodies: Vec<_> = fresh
            .par_iter()
            .map(|(from, request, _)| read_body(request, &from.proof, &policy))
            .collect();
        let mut replies = Vec::new();
        for ((submission, request, id), body) in fresh.into_iter().zip(bodies) {
            let publisher = &submission.proof.publisher;
            let guards = &publisher.guards;
            if is_dry_run(&request) || guards.max_recipients.or(guards.approve_above).is_some() {
                // Those before it must not wait for its count.
                self.conclude(std::mem::take(&mut replies));
            }
            let reply = self.process(&request, publisher, body).unwrap_or_else(|refusal| {
                self.record_refusal(publisher, &refusal);
                refusal.into()
            });
            replies.push((submission, request, id, reply));
        }
        self.conclude(replies);
    }

    /// Requests that came together share one sync, so that the most urgent waits for no other's.
    fn conclude(&mut self, replies: Vec<(&Submission, Request, RequestId, Reply)>) {
        let is_stored = replies.is_empty() || self.commit();
        for (submission, request, id, mut reply) in replies {
            if !is_stored && reply.status().is_success() {
                reply.warnings.insert(0, NOT_STORED.into());
            }
            let response = self.respond(submission, &request, &reply);
            self.recent.remember(id, &response);
        }
    }

    fn record_refusal(&mut self, publisher: &Publisher, refusal: &Refusal) {
        let cause = Some(format!("{} {refusal}", refusal.status().0));
        self.around.audit.record(&Entry {
            event: "refused",
            publisher: Some(publisher.name()),
            cause,
            ..Entry::default()
        });
    }

    /// Deals with retransmissions. What is left is new.
    fn screen(&mut self, submission: &Submission, request: &Request) -> Option<RequestId> {
        let now = self.around.clock.now();
        let refusal = match self.recent.sight(now, request, submission.proof.publisher.name()) {
            Sighting::New(id) => return Some(id),
            Sighting::Again(response) => {
                let response = response?.to_vec();
                self.send(submission, request, response);
                return None;
            }
            Sighting::Merged => Refusal::Merged,

            Sighting::Overflow => Refusal::Busy("too many recent requests"),
        };
        self.respond(submission, request, &refusal.into());
        None
    }

    fn respond(&self, submission: &Submission, request: &Request, reply: &Reply) -> Vec<u8> {
        let mut response = Vec::new();
        reply.write(&mut response, request.message, &submission.flow, submission.tag);
        self.send(submission, request, response.clone());
        response
    }

    fn send(&self, submission: &Submission, request: &Request, bytes: Vec<u8>) {
        let flow = return_flow(request.message, &submission.flow);
        self.around.shards[usize::from(submission.shard)].send(Mail::Response { flow, bytes });
    }

    /// The checks come in the RFC's order.
    fn process(
        &mut self,
        request: &Request,
        publisher: &Publisher,
        body: Result<Drafts, Refusal>,
    ) -> Result<Reply<'static>, Refusal> {
        let now = self.around.clock.now();
        self.check_suspension(publisher)?;
        let old = self.precondition(now, request.message, publisher)?;
        let expires = request.message.number(Name::Expires)?;
        if expires.is_some_and(|seconds| (1..self.around.min_expires).contains(&seconds)) {
            return Err(Refusal::TooBrief(self.around.min_expires));
        }
        let (drafts, mut warnings) = (body?, Vec::new());
        let mut new = Publication {
            publisher: publisher.name().to_owned(),
            alerts: Vec::new(),
            end: now,
            until: now,
        };
        if is_dry_run(request) {
            let count = |intake: &mut Self, draft| intake.rehearse(publisher, draft);
            let recipients = self
                .each_draft((request, publisher), drafts, &mut warnings, count)?
                .into_iter()
                .sum();
            return Ok(Reply { outcome: Outcome::Counted { recipients }, warnings });
        }
        match old.and_then(|tag| self.publications.get(now, &tag, publisher.name())) {
            Some(_) if expires == Some(0) => {}
            Some(old) if drafts.is_empty() => (new.alerts, new.end) = (old.alerts.clone(), old.end),
            None if expires == Some(0) && !drafts.is_empty() => return Err(Refusal::ExpiresAtOnce),
            _ => {
                let take = |intake: &mut Self, draft| intake.take(publisher, draft);
                let taken = self.each_draft((request, publisher), drafts, &mut warnings, take)?;
                let held = taken.iter().filter(|one| matches!(one, Taken::Held)).count();
                if held > 0 {
                    let which = if taken.len() == 1 {
                        "the alert is".into()
                    } else {
                        format!("{held} of the alerts are")
                    };
                    warnings.insert(
                        0,
                        format!("{which} held until an operator releases it (approve_above)"),
                    );
                }
                if held == taken.len() {
                    return Ok(Reply { outcome: Outcome::Held, warnings });
                }
                for one in taken {
                    let Taken::Admitted(admitted) = one else { continue };
                    new.alerts.extend(admitted.offer.filter(|alert| !new.alerts.contains(alert)));
                    new.end = new.end.max(admitted.end);
                }
            }
        }
        new.until =
            expires.map_or(new.end, |seconds| new.end.min(now + u64::from(seconds) * SECOND));
        let expires = new.until.seconds_from(now);
        let entity_tag = self.publications.replace(now, old, new, &mut self.registry);
        Ok(Reply { outcome: Outcome::Published { entity_tag, expires }, warnings })
    }

    fn precondition(
        &self,
        now: Time,
        message: &Message,
        publisher: &Publisher,
    ) -> Result<Option<EntityTag>, Refusal> {
        let Some(text) = message.single(Name::SipIfMatch)? else { return Ok(None) };
        if text.is_empty() || text.contains([',', ' ']) {
            return Err(Defect::Malformed(Name::SipIfMatch).into());
        }
        let mut tag = EntityTag::default();
        let is_known = hex::decode_to_slice(text, &mut tag).is_ok()
            && self.publications.get(now, &tag, publisher.name()).is_some();
        if is_known { Ok(Some(tag)) } else { Err(Refusal::UnknownTag) }
    }

    /// One bad alert in a batch does not hold back the others: the request fails only if all do.
    fn each_draft<T>(
        &mut self,
        (request, publisher): (&Request, &Publisher),
        drafts: Drafts,
        warnings: &mut Vec<String>,
        mut take: impl FnMut(&mut Self, Draft) -> Result<(T, Remarks), Refusal>,
    ) -> Result<Vec<T>, Refusal> {
        let (total, mut taken, mut refusals, mut remarks) =
            (drafts.len(), Vec::new(), Vec::new(), Remarks::default());
        for (number, draft) in (1..).zip(drafts) {
            let name = draft
                .as_ref()
                .map(|draft| format!(" ({})", excerpt(&draft.alert.key.identifier)))
                .unwrap_or_default();
            let outcome =
                draft.map_err(Refusal::from).and_then(|draft| match Channel::of(&request.uri) {
                    Channel::Drills if draft.channel == Channel::Public => {
                        Err(Refusal::LiveAlertAsDrill)
                    }
                    _ => take(self, draft),
                });
            match outcome {
                Ok((result, noted)) => {
                    noted.iter().for_each(|remark| remarks.add(remark.kind, &remark.text));
                    taken.push(result);
                }
                Err(refusal) => {
                    refusals.push((format!("alert {number} of {total}{name}"), refusal))
                }
            }
        }
        if taken.is_empty() {
            return Err(refusals
                .into_iter()
                .next()
                .map_or(Refusal::NothingPublished, |(_, refusal)| refusal));
        }
        refusals.iter().for_each(|(_, refusal)| self.record_refusal(publisher, refusal));
        warnings.extend(
            (!refusals.is_empty())
                .then(|| format!("{} of {total} alerts were refused", refusals.len())),
        );
        warnings.extend(
            refusals.iter().map(|(which, refusal)| format!("{which} was refused: {refusal}")),
        );
        warnings.extend(remarks.iter().map(|remark| remark.text.clone()));
        Ok(taken)
    }
}

fn is_dry_run(request: &Request) -> bool {
    request.message.list(Name::Require).any(|tag| tag == DRY_RUN)
}

fn read_body(request: &Request, proof: &Proof, policy: &Policy) -> Result<Drafts, Refusal> {
    let is_alert = |kind: &MediaType| kind.is_cap() || kind.is(mime::EDXL_DE);
    let parts = content::parts(request.message, mime::CAP, is_alert)?;
    // A signature covers an alert, but not the header that would end a publication.
    if !proof.is_protected && request.message.get(Name::SipIfMatch).is_some() {
        return Err(Refusal::Unprotected);
    }
    let read = |part: &mime::Part| {
        prepare(
            part.content,
            part.media_type.param("charset").as_deref(),
            &proof.publisher,
            &policy.gazetteer,
        )
    };
    Ok(parts.iter().flat_map(read).collect())
}
