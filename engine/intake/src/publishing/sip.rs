//! PUBLISH (RFC 3903 §6), from the point where its sender is known.
//!
//! Requests that have queued up are prepared side by side and stored with one sync. Retransmissions
//! are answered from memory, and take no effect again.

use capcast_access::{Proof, Publisher};
use capcast_alerts::{Policy, holds_at, prepare_parts};
use capcast_model::alert::Channel;
use capcast_model::content;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{EntityTag, Reply};
use capcast_model::time::Time;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::mime;
use capcast_protocol::mime::MediaType;
use capcast_protocol::sip::{DRY_RUN, Defect, Message, Name, Request};
use capcast_shard::mail::{Submission, checked};
use capcast_shard::transactions::RequestId;
use rayon::prelude::*;

use super::{Candidates, Terms};
use crate::Intake;

impl Intake {
    pub(crate) fn publish(&mut self, batch: Vec<Submission<Proof>>) {
        let (now, policy) = (self.context.clock.now(), self.context.policy.load_full());
        let started = std::time::Instant::now();
        let fresh: Vec<_> = (batch.iter())
            .filter_map(|one| {
                Some((
                    one,
                    self.recent.screen(now, one, one.sender.publisher.name())?,
                    one.message(),
                ))
            })
            .collect();
        let bodies: Vec<_> = fresh
            .par_iter()
            .map(|(from, _, message)| read_body(message, &from.sender, &policy))
            .collect();

        let mut replies = Vec::new();
        self.catch_up();
        for ((submission, id, message), body) in fresh.into_iter().zip(bodies) {
            let (publisher, request) = (&submission.sender.publisher, checked(&message));

            if is_dry_run(&request) || publisher.guards.needs_count() {
                // Those before it must not wait for its count.
                self.conclude(std::mem::take(&mut replies));
            }
            let terms = self.terms(&request, publisher);
            let reply = terms
                .and_then(|terms| self.accept(publisher, terms, body?))
                .unwrap_or_else(|refusal| {
                    self.record_refusal(publisher, &refusal);
                    refusal.into()
                });
            replies.push((submission, id, reply));
        }
        self.conclude(replies);
        METRICS.publish_seconds.observe(started.elapsed(), batch.len() as u64);
    }

    /// Requests that came together share one sync, so that the most urgent waits for no other's.
    fn conclude(&mut self, replies: Vec<(&Submission<Proof>, RequestId, Reply)>) {
        let kept = if replies.is_empty() { return } else { self.commit() };
        for (submission, id, mut reply) in replies {
            if reply.status().is_success() {
                reply.warnings.splice(..0, kept.warnings());
            }
            self.recent.conclude(id, submission, submission.response(&reply));
        }
    }

    /// The checks come in the RFC's order.
    fn terms(&self, request: &Request, publisher: &Publisher) -> Result<Terms<'static>, Refusal> {
        self.suspensions.check(publisher)?;
        let replaces = self.precondition(self.context.clock.now(), request, publisher)?;
        let expires = request.message.number(Name::Expires)?;
        if expires.is_some_and(|seconds| (1..self.context.min_expires).contains(&seconds)) {
            return Err(Refusal::TooBrief(self.context.min_expires));
        }
        Ok(Terms {
            channel: Channel::of(&request.uri),
            replaces,
            expires,
            is_dry_run: is_dry_run(request),
            ..Terms::PLAIN
        })
    }

    fn precondition(
        &self,
        now: Time,
        request: &Request,
        publisher: &Publisher,
    ) -> Result<Option<EntityTag>, Refusal> {
        let Some(text) = request.message.single(Name::SipIfMatch)? else { return Ok(None) };
        if text.is_empty() || text.contains([',', ' ']) {
            return Err(Defect::Malformed(Name::SipIfMatch).into());
        }
        let mut tag = EntityTag::default();
        let is_known = hex::decode_to_slice(text, &mut tag).is_ok()
            && holds_at(&tag, Channel::of(&request.uri))
            && self.publications.get(now, &tag, publisher.name()).is_some();
        if is_known { Ok(Some(tag)) } else { Err(Refusal::UnknownTag) }
    }
}

fn is_dry_run(request: &Request) -> bool {
    request.message.list(Name::Require).any(|tag| tag == DRY_RUN)
}

fn read_body(message: &Message, proof: &Proof, policy: &Policy) -> Result<Candidates, Refusal> {
    let is_alert = |kind: &MediaType| kind.is_cap() || kind.is(mime::EDXL_DE);
    let parts = content::parts(message, mime::CAP, is_alert)?;
    // A signature covers an alert, but not the header that would end a publication.
    if !proof.is_protected && message.get(Name::SipIfMatch).is_some() {
        return Err(Refusal::Unprotected);
    }
    prepare_parts(&parts, &proof.publisher, &policy.gazetteer)
}
