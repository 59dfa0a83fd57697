//! PUBLISH (RFC 3903 §6), from the point where its sender is known.
//!
//! Requests that have queued up are taken by urgency, and stored with one sync. Retransmissions are
//! answered from memory, and take no effect again.

use std::time::Instant;

use capcast_access::{Proof, Publisher};
use capcast_alerts::holds_at;
use capcast_model::alert::Channel;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{EntityTag, Reply};
use capcast_model::time::Time;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::sip::{DRY_RUN, Defect, Name, Request};
use capcast_shard::mail::{Submission, checked};
use crossbeam_channel::Receiver;

use super::{Terms, queue};
use crate::Intake;

impl Intake {
    pub(crate) fn enqueue(&mut self, submission: Submission<Proof>) {
        let (now, publisher) = (self.context.clock.now(), submission.sender.publisher.name());
        let Some(id) = self.recent.screen(now, &submission, publisher) else { return };
        let request = queue::Request { submission: submission.into(), id, came_at: Instant::now() };
        if let Some(queue::Request { submission, id, .. }) = self.queue.push(request) {
            let refusal = Refusal::Busy("too many alerts are waiting to be read");
            self.record_refusal(&submission.sender.publisher, &refusal);
            self.recent.conclude(id, &submission, submission.response(&refusal.into()));
        }
    }

    /// Deals with one batch of those that wait, if any are ready.
    pub(crate) fn publish(&mut self, submissions: &Receiver<Submission<Proof>>) {
        submissions.try_iter().take(submissions.len()).for_each(|next| self.enqueue(next));
        let batch = self.queue.take(&self.context.policy.load_full());
        if batch.is_empty() {
            return;
        }
        let mut replies = Vec::new();
        self.catch_up();
        for (taken, body) in batch {
            let (publisher, message) =
                (&taken.submission.sender.publisher, taken.submission.message());
            let request = checked(&message);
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
            drop(message);
            replies.push((taken, reply));
        }
        self.conclude(replies);
    }

    /// Requests that came together share one sync, so that the most urgent waits for no other's.
    fn conclude(&mut self, replies: Vec<(queue::Request, Reply)>) {
        let kept = if replies.is_empty() { return } else { self.commit() };
        for (queue::Request { submission, id, came_at }, mut reply) in replies {
            if reply.status().is_success() {
                reply.warnings.splice(..0, kept.warnings());
            }
            self.recent.conclude(id, &submission, submission.response(&reply));
            METRICS.publish_seconds.observe(came_at.elapsed(), 1);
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
