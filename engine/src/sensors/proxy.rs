//! The emergency routing proxy (RFC 3261 §16), for requests to `urn:service:sos`.

use std::time::{Duration, Instant};

use capcast_protocol::sip::{Defect, Message, Name, Request, Status, Via, Writer};

use super::routing::{AnsweringPoint, answering_points, location_of};
use super::{Errand, Office};
use crate::access::{Proof, origin};
use crate::audit::Entry;
use crate::refusal::{Refusal, RoutingFault};
use crate::reply::{Outcome, Reply, allowance};
use crate::transactions::{Submission, checked};

/// For one answering point, and for all. The caller gives up after 32 s.
pub const PATIENCE: Duration = Duration::from_secs(8);
const TOTAL_PATIENCE: Duration = Duration::from_secs(26);
/// A parameter of our Via, by which a request that comes back is known.
const MARK: &str = "capcast";

impl Office {
    /// We carry no media, so a call that has any is sent on its way.
    pub(super) fn redirect(&self, message: &Message) -> Result<Reply<'static>, Refusal> {
        Ok(Outcome::Redirected(self.points_for(&checked(message))?.swap_remove(0).uri).into())
    }

    /// Gives the answering point's response.
    pub(super) fn route(
        &self,
        submission: &Submission<Errand>,
        proof: Option<&Proof>,
    ) -> Result<Vec<u8>, Refusal> {
        let (message, deadline) = (submission.message(), Instant::now() + TOTAL_PATIENCE);
        let (request, mark) = (checked(&message), format!("{:016x}", self.key.hash(&[])));
        if message
            .list(Name::Via)
            .filter_map(Via::parse)
            .any(|via| via.params.get(MARK) == Some(&mark))
        {
            return Err(RoutingFault::Loop.into());
        }
        let hops = message.number(Name::MaxForwards)?.map_or(Some(70), |left| left.checked_sub(1));
        let hops = hops.ok_or(RoutingFault::TooManyHops)?;
        self.admit(submission, &request, proof)?;

        let forward = |point: &AnsweringPoint| {
            let compose = |via: &str| self.forwarded(submission, proof, (via, &mark, hops), point);
            let outcome = capcast_client::forward(
                &point.server,
                deadline.min(Instant::now() + PATIENCE),
                compose,
            );
            let response = outcome.inspect_err(|error| {
                tracing::error!(to = point.uri, "an answering point failed: {error}")
            });
            Some((point.uri.clone(), response.ok()?))
        };
        let answered = self
            .points_for(&request)?
            .iter()
            .take_while(|_| Instant::now() < deadline)
            .find_map(forward);
        let response = answered.as_ref().and_then(|(_, bytes)| Message::parse(bytes));
        let status = response.as_ref().and_then(Message::status);
        self.record_call(
            proof,
            answered.as_ref().zip(status).map(|((uri, _), status)| (uri, status)),
        );

        let (response, mut relayed) = (response.ok_or(RoutingFault::Unreachable)?, Vec::new());
        let (status, source) = (status.ok_or(Defect::StartLine)?, submission.flow.ends().peer);
        Writer::relay(&mut relayed, &response, &message, source);
        if relayed.len() > allowance(&message, &submission.flow) {
            relayed.clear();
            Writer::response(&mut relayed, status, &message, source, submission.tag.text())
                .finish_head(0);
        }
        Ok(relayed)
    }

    fn points_for(&self, request: &Request) -> Result<Vec<AnsweringPoint>, RoutingFault> {
        let service = request.service().ok_or(RoutingFault::NotOffered)?;
        answering_points(&self.policy.load_full(), &service, location_of(request.message))
    }

    fn admit(
        &self,
        submission: &Submission<Errand>,
        request: &Request,
        proof: Option<&Proof>,
    ) -> Result<(), Refusal> {
        let Some(publisher) = proof.map(|proof| proof.publisher.clone()) else {
            let allowance = self.policy.load().sensors.strangers.ok_or(Refusal::Unprotected)?;
            let mut strangers = self.strangers.lock().expect("nothing panics while it holds this");
            return strangers.admit(self.clock.now(), origin(&submission.flow, request), allowance);
        };
        // An intake that is too busy to be asked is no reason to drop a call.
        self.desk.ask_and_wait(move |intake| intake.admit_call(&publisher)).unwrap_or(Ok(()))
    }

    /// The sender chooses neither the route nor what is said of who it is. A trusted proxy's word
    /// on that is passed on.
    fn forwarded(
        &self,
        submission: &Submission<Errand>,
        proof: Option<&Proof>,
        (via, mark, hops): (&str, &str, u32),
        point: &AnsweringPoint,
    ) -> Vec<u8> {
        let (message, ends, mut bytes) = (submission.message(), submission.flow.ends(), Vec::new());
        let is_vouched_for = ends.trusted && message.get(Name::PAssertedIdentity).is_some();
        let mut dropped = vec![
            Name::Route,
            Name::MaxForwards,
            Name::ProxyAuthorization,
            Name::Sender,
            Name::PPreferredIdentity,
        ];
        dropped.extend((!is_vouched_for).then_some(Name::PAssertedIdentity));
        let identity = proof
            .filter(|_| !is_vouched_for)
            .map(|proof| ("<", self.uri_of(proof.publisher.name()), ">"));

        let mut writer =
            Writer::request(&mut bytes, "MESSAGE", checked(&message).uri.without_headers);
        writer.header(Name::Via, (via, ";", MARK, "=", mark)).echo_vias(&message, ends.peer);
        writer.header(Name::Route, point.route()).header(Name::MaxForwards, hops);
        writer.header(Name::Sender, if proof.is_some() { "verified" } else { "unverified" });
        writer.optional(Name::PAssertedIdentity, identity).copy(&message, &dropped);
        writer.finish(message.body());
        bytes
    }

    fn record_call(&self, proof: Option<&Proof>, answer: Option<(&String, Status)>) {
        let publisher = proof.map(|proof| proof.publisher.name().to_owned());
        let cause = answer.map_or_else(
            || RoutingFault::Unreachable.to_string(),
            |(uri, status)| format!("{status} from {uri}"),
        );
        let _ = self.desk.ask_and_wait(move |intake| {
            intake.record(&Entry {
                event: "routed",
                publisher: publisher.as_deref(),
                cause: Some(cause),
                ..Entry::default()
            })
        });
    }
}
