//! Relays: alerts that we fetch from others, by subscribing or from their feeds.
//!
//! Each takes its alerts to the intake as one of the publishers, and so under that one's guards.
//! The intake knows an alert that it has had, which is what ends loops.

mod doubts;
mod feed;
mod links;
mod upstream;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use capcast_alerts::{Candidate, Novelty, Policy, prepare};
use capcast_client::Watch;
use capcast_intake::IntakeHandle;
use capcast_model::Live;
use capcast_model::alert::Fingerprint;
use capcast_model::refusal::{AlertFault, Guard, Refusal};
use capcast_monitoring::metrics::METRICS;
pub use feed::Feed;

pub struct Relay {
    pub name: String,
    pub publisher: String,
    pub source: Source,
    /// Of all that decides what an upstream relay does. One that stays the same goes on running.
    pub digest: Option<[u8; 32]>,
}

pub enum Source {
    Upstream(Box<Watch>),
    Feed(Feed),
}

/// The running relays, each with what stops it.
#[derive(Default)]
pub struct Relays(Vec<(Arc<Relay>, Stop)>);

struct Stop(Arc<AtomicBool>);

impl Relays {
    /// Runs those that are configured now, and no others. A subscription is not begun again
    /// without need, since not every notifier tells a new one of what it has missed.
    pub fn follow(
        &mut self,
        relays: &Live<Vec<Arc<Relay>>>,
        policy: &Live<Policy>,
        intake: &IntakeHandle,
    ) -> std::io::Result<()> {
        let wanted = Vec::clone(&relays.load());
        let is_unchanged =
            |old: &Relay| old.digest.is_some() && wanted.iter().any(|new| new.digest == old.digest);
        for (gone, stop) in self.0.extract_if(.., |(old, _)| !is_unchanged(old)) {
            drop(stop);
            for gauges in [&METRICS.relay_stalled, &METRICS.relay_alerts_in_doubt] {
                gauges.remove(&[("relay", gone.name.clone())]);
            }
        }
        for relay in wanted {
            if self.0.iter().any(|(running, _)| running.name == relay.name) {
                continue;
            }
            let context = Context {
                relay,
                all: Arc::clone(relays),
                policy: Arc::clone(policy),
                intake: intake.clone(),
                stop: Arc::default(),
            };
            context.set_stalled(true);
            self.0.push((Arc::clone(&context.relay), Stop(Arc::clone(&context.stop))));
            std::thread::Builder::new().name("relay".into()).spawn(move || {
                match &context.relay.source {
                    Source::Upstream(watch) => upstream::run(watch, &context),
                    Source::Feed(feed) => feed.run(&context),
                }
            })?;
        }
        Ok(())
    }
}

impl Drop for Stop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// One relay's way to the intake.
struct Context {
    relay: Arc<Relay>,
    /// This relay and the others.
    all: Live<Vec<Arc<Relay>>>,
    policy: Live<Policy>,
    intake: IntakeHandle,
    stop: Arc<AtomicBool>,
}

/// What became of a document. For several alerts, the last of these counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Settled,
    /// It is no CAP, which may be a server's passing fault.
    Unreadable,
    /// The intake may take it later.
    Deferred,
}

impl Context {
    fn pass_on(&self, bytes: &[u8], charset: Option<&str>) -> Outcome {
        self.pass_on_noting(bytes, charset, &mut drop)
    }

    /// `note` is told of each alert that could be read.
    fn pass_on_noting(
        &self,
        bytes: &[u8],
        charset: Option<&str>,
        note: &mut dyn FnMut(Fingerprint),
    ) -> Outcome {
        let policy = self.policy.load_full();
        let Some(publisher) = policy.publisher(&self.relay.publisher) else {
            return Outcome::Settled;
        };
        let pass_on = |candidate: Result<Candidate, AlertFault>| {
            let publisher = Arc::clone(publisher);
            candidate.iter().for_each(|candidate| note(candidate.fingerprint()));
            match self
                .intake
                .ask_and_wait(move |intake| intake.relay(&publisher, candidate))
                .flatten()
            {
                Ok(Novelty::Repeat) => ("repeated", Outcome::Settled),
                Ok(_) => ("accepted", Outcome::Settled),
                Err(Refusal::Alert(AlertFault::Expired(_))) => ("expired", Outcome::Settled),
                Err(Refusal::Alert(AlertFault::Unreadable(_))) => {
                    ("unreadable", Outcome::Unreadable)
                }
                Err(
                    Refusal::Busy(_) | Refusal::TooOften { .. } | Refusal::Guard(Guard::Suspended),
                ) => ("deferred", Outcome::Deferred),
                Err(_) => ("refused", Outcome::Settled),
            }
        };
        let outcomes =
            prepare(bytes, charset, publisher, &policy.gazetteer).into_iter().map(pass_on);
        outcomes
            .inspect(|(outcome, _)| self.count(outcome))
            .map(|(_, outcome)| outcome)
            .fold(Outcome::Settled, Outcome::max)
    }

    fn count(&self, outcome: &str) {
        METRICS
            .relayed
            .get_or_create(&[("relay", self.relay.name.clone()), ("outcome", outcome.into())])
            .inc();
    }

    fn set_stalled(&self, is_stalled: bool) {
        if !self.is_stopped() {
            METRICS
                .relay_stalled
                .get_or_create(&[("relay", self.relay.name.clone())])
                .set(is_stalled.into());
        }
    }

    fn warn(&self, cause: &str) {
        tracing::warn!(relay = self.relay.name, cause, "a relay has trouble");
    }

    fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}
