//! Data-only alerts (RFC 8876): reports to us as an aggregator, and emergency calls that we route.
//!
//! Both may have to wait for other servers. So each kind of request has a queue of its own, with a
//! queue and some threads, and strangers can fill only theirs.

mod aggregator;
mod forwarding;
mod proxy;
mod responses;
mod routing;
mod strangers;
mod views;

use std::sync::{Arc, Mutex};

use capcast_alerts::Policy;
use capcast_clock::Clock;
use capcast_http::fetch::Fetcher;
use capcast_intake::{Forward, IntakeHandle};
use capcast_lost::Directory;
use capcast_model::keys::Key;
use capcast_model::refusal::Refusal;
use capcast_model::time::{SECOND, Time};
use capcast_model::{Live, limits};
use capcast_protocol::cap::Severity;
use capcast_protocol::urn::ServiceUrn;
use capcast_shard::SensorQueue;
use capcast_shard::mail::Submission;
use capcast_shard::reception::SensorRequest;
use capcast_shard::transactions::Recent;
pub use forwarding::Webhook;
use rustls::ClientConfig;
pub use strangers::Allowance;
use strangers::Strangers;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
pub use views::IncidentView;

#[derive(Default)]
pub struct Rules {
    /// For alerts that are sent by reference.
    pub fetcher: Option<Fetcher>,
    pub webhook: Option<Webhook>,
    pub escalation: Option<Escalation>,
    /// Says which answering point serves a place.
    pub lost: Option<Arc<Directory>>,
    pub default_route: Option<String>,
    pub strangers: Option<Allowance>,
    /// For answering points. By default the system's authorities are trusted.
    pub tls: Option<Arc<ClientConfig>>,
}

pub struct Escalation {
    /// The least that is escalated.
    pub severity: Severity,
    pub service: ServiceUrn,
}

/// What the queues and the forwarding work with.
struct Context {
    domain: String,
    policy: Live<Policy>,
    rules: Live<Rules>,
    clock: Clock,
    intake: IntakeHandle,
    /// Marks the requests that we forward.
    key: Key,
    strangers: Mutex<Strangers>,
}

pub struct Sensors([mpsc::Sender<Submission<SensorRequest>>; 5]);

impl Sensors {
    pub fn start(
        runtime: &Handle,
        domain: &str,
        (policy, rules): (Live<Policy>, Live<Rules>),
        (clock, intake): (Clock, IntakeHandle),
        forwards: mpsc::Receiver<Forward>,
    ) -> Self {
        let context = Arc::new(Context {
            domain: domain.into(),
            policy,
            rules,
            clock,
            intake,
            key: Key::new(&rand::random()),
            strangers: Mutex::default(),
        });
        runtime.spawn(forwarding::run(Arc::clone(&context), forwards));
        Self(std::array::from_fn(|_| {
            let (sender, queue) = mpsc::channel(limits::QUEUED_MESSAGES);
            runtime.spawn(run_queue(Arc::clone(&context), queue));
            sender
        }))
    }

    pub fn waiting(&self) -> usize {
        self.0.iter().map(|queue| queue.max_capacity() - queue.capacity()).sum()
    }
}

impl SensorQueue for Sensors {
    fn submit(&self, submission: Submission<SensorRequest>) -> Result<(), Refusal> {
        let queue = match submission.sender {
            SensorRequest::Report(_) if aggregator::needs_fetch(&submission.message()) => 4,
            SensorRequest::Report(_) => 0,
            SensorRequest::Call(Some(_)) => 1,
            SensorRequest::Call(None) => 2,
            SensorRequest::Redirect => 3,
        };
        let busy = || Refusal::Unprocessed(Refusal::Busy("too many messages are waiting").into());
        self.0[queue].try_send(submission).map_err(|_| busy())
    }
}

async fn run_queue(context: Arc<Context>, mut queue: mpsc::Receiver<Submission<SensorRequest>>) {
    const UNPOISONED: &str = "nothing panics while it holds this";
    let (recent, workers) = (
        Arc::new(Mutex::new(Recent::default())),
        Arc::new(Semaphore::new(limits::MESSAGE_WORKERS)),
    );
    let mut sweep_at = Time::default();
    while let Some(submission) = queue.recv().await {
        let now = context.clock.now();
        if now >= sweep_at {
            recent.lock().expect(UNPOISONED).sweep(now);
            sweep_at = now + SECOND;
        }
        let sender = match &submission.sender {
            SensorRequest::Report(proof) | SensorRequest::Call(Some(proof)) => {
                proof.publisher.name().to_owned()
            }
            _ => submission.flow.ends().peer.ip().to_string(),
        };
        let Some(id) = recent.lock().expect(UNPOISONED).screen(now, &submission, &sender) else {
            continue;
        };
        let (permit, context, recent) =
            (Arc::clone(&workers).acquire_owned().await, Arc::clone(&context), Arc::clone(&recent));
        tokio::task::spawn_blocking(move || {
            let response = context.serve(&submission);
            recent.lock().expect(UNPOISONED).conclude(id, &submission, response);
            drop(permit);
        });
    }
}

impl Context {
    fn serve(&self, submission: &Submission<SensorRequest>) -> Vec<u8> {
        let outcome = match &submission.sender {
            SensorRequest::Report(proof) => self
                .aggregate(&submission.message(), proof)
                .map(|reply| submission.response(&reply)),
            SensorRequest::Call(proof) => self.route(submission, proof.as_ref()),
            SensorRequest::Redirect => {
                self.redirect(&submission.message()).map(|reply| submission.response(&reply))
            }
        };
        outcome.unwrap_or_else(|refusal| submission.response(&refusal.into()))
    }
}
