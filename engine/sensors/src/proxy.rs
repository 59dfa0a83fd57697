//! The emergency routing proxy (RFC 3261 §16), for requests to `urn:service:sos`.
//!
//! It tries the answering points for the caller's place one after another, and relays the best
//! response. An INVITE is only redirected, since the engine carries no media.

use std::time::{Duration, Instant};

use capcast_access::{Proof, origin};
use capcast_client::Error;
use capcast_model::refusal::{Refusal, RoutingFault};
use capcast_model::reply::{Outcome, Reply, allowance};
use capcast_monitoring::audit::Entry;
use capcast_monitoring::metrics::METRICS;
use capcast_monitoring::outages;
use capcast_monitoring::outages::Role;
use capcast_protocol::sip::{Defect, Message, Name, Request, Status, Via, Writer};
use capcast_shard::mail::{Submission, checked};
use capcast_shard::reception::SensorRequest;

use crate::routing::{AnsweringPoint, answering_points, location_of};
use crate::{Context, responses};

/// For one answering point, and for all. The caller gives up after 32 s.
pub const TIMEOUT: Duration = Duration::from_secs(8);
const TOTAL_TIMEOUT: Duration = Duration::from_secs(26);
/// The intake may be waiting for the disk, for NATS or for a count.
const INTAKE_TIMEOUT: Duration = Duration::from_secs(1);
/// A parameter of our Via, by which a request that comes back is known.
const MARK: &str = "capcast";

/// What came of sending a call to one answering point.
struct Attempt {
    uri: String,
    outcome: Result<(Status, Vec<u8>), Error>,
}

impl Attempt {
    fn status(&self) -> Option<Status> {
        self.outcome.as_ref().ok().map(|&(status, _)| status)
    }

    fn ends_search(&self) -> bool {
        self.status().is_some_and(responses::ends_search)
    }

    fn describe(&self) -> String {
        match &self.outcome {
            Ok((status, _)) => format!("{status} from {}", self.uri),
            Err(error) => format!("{}: {error}", self.uri),
        }
    }

    fn report(&self) {
        let is_down = self.status().is_none_or(responses::means_down);
        outages::note(Role::AnsweringPoint, &self.uri, !is_down);
        if !self.ends_search() {
            tracing::error!(cause = self.describe(), "an answering point failed");
        }
    }
}

/// The response that is relayed, or else why there is none.
fn best_response(attempts: &[Attempt]) -> Result<&(Status, Vec<u8>), Refusal> {
    let responses = attempts.iter().filter_map(|attempt| attempt.outcome.as_ref().ok());
    let ranked =
        responses.filter_map(|response| Some((responses::preference(response.0)?, response)));
    let was_unavailable =
        attempts.iter().any(|one| matches!(one.outcome, Err(Error::Refused { .. })));
    match ranked.min_by(|a, b| a.0.cmp(&b.0)) {
        Some((_, response)) => Ok(response),
        // A 503 would say that this node is unavailable, so it becomes 500 (§16.7).
        None if was_unavailable => {
            Err(Refusal::Unprocessed(Box::new(RoutingFault::Unreachable.into())))
        }
        None => Err(RoutingFault::Unreachable.into()),
    }
}

impl Context {
    /// We carry no media, so a call that has any is sent on its way.
    pub(crate) fn redirect(&self, message: &Message) -> Result<Reply<'static>, Refusal> {
        Ok(Outcome::Redirected(self.points_for(&checked(message))?.swap_remove(0).uri).into())
    }

    /// Tries one answering point after another, and gives the best response.
    pub(crate) fn route(
        &self,
        submission: &Submission<SensorRequest>,
        proof: Option<&Proof>,
    ) -> Result<Vec<u8>, Refusal> {
        let (message, deadline) = (submission.message(), Instant::now() + TOTAL_TIMEOUT);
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

        let (points, mut attempts) = (self.points_for(&request)?, Vec::new());
        for (left, point) in (1..=points.len() as u32).rev().zip(points) {
            // However long the others took, the last route gets its turn.
            let share = deadline.saturating_duration_since(Instant::now()) / left;
            let compose = |via: &str| self.forwarded(submission, proof, (via, &mark, hops), &point);
            let outcome = capcast_client::forward(
                &point.server,
                Instant::now() + share.min(TIMEOUT),
                compose,
            );
            let attempt = Attempt { uri: point.uri, outcome };
            attempt.report();
            attempts.push(attempt);
            if attempts.last().is_some_and(Attempt::ends_search) {
                break;
            }
        }
        self.record_call(proof, &attempts);

        let &(status, ref bytes) = best_response(&attempts)?;
        let (response, mut relayed) = (Message::parse(bytes).ok_or(Defect::StartLine)?, Vec::new());
        let source = submission.flow.ends().peer;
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
        answering_points(&self.rules.load_full(), &service, location_of(request.message))
    }

    fn admit(
        &self,
        submission: &Submission<SensorRequest>,
        request: &Request,
        proof: Option<&Proof>,
    ) -> Result<(), Refusal> {
        let Some(publisher) = proof.map(|proof| proof.publisher.clone()) else {
            let allowance = self.rules.load().strangers.ok_or(Refusal::Unprotected)?;
            let mut strangers = self.strangers.lock().expect("nothing panics while it holds this");
            return strangers.admit(self.clock.now(), origin(&submission.flow, request), allowance);
        };
        // An intake that is too busy to be asked is no reason to drop a call.
        self.intake
            .ask_within(INTAKE_TIMEOUT, move |intake| intake.admit_call(&publisher))
            .unwrap_or(Ok(()))
    }

    /// The sender chooses neither the route nor what is said of who it is. A trusted proxy's word
    /// on that is passed on.
    fn forwarded(
        &self,
        submission: &Submission<SensorRequest>,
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

    fn record_call(&self, proof: Option<&Proof>, attempts: &[Attempt]) {
        let publisher = proof.map(|proof| proof.publisher.name().to_owned());
        let mut cause = attempts.iter().map(Attempt::describe).collect::<Vec<_>>().join("; ");
        if !attempts.iter().any(Attempt::ends_search) {
            METRICS.calls_failed.inc();
            cause = format!("{}: {cause}", RoutingFault::Unreachable);
        }
        self.intake.tell(move |intake| {
            intake.record(&Entry {
                event: "routed",
                publisher: publisher.as_deref(),
                cause: Some(cause),
                ..Entry::default()
            })
        });
    }
}
