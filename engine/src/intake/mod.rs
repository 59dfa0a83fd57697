//! The one way in for every alert: authenticate, parse, authorise, resolve areas, and tell the shards.
//!
//! Alerts are prepared side by side on a rayon pool, and then admitted to the [`Registry`] one at a
//! time, in the order of arrival, by one thread. That thread's output is a single ordered stream of
//! bulletins, so it is the place where alerts can be stored or replicated before their 200.

mod areas;
mod authenticate;
mod bodies;
mod chains;
mod prepare;
mod publications;
mod publish;
mod publisher;
mod recent;
mod registry;

use std::sync::Arc;
use std::time::Duration;

pub use authenticate::{Authenticator, Proof};
use capcast_indexer::gazetteer::Gazetteer;
use crossbeam_channel::{Receiver, RecvTimeoutError};
pub use prepare::{Draft, prepare};
use publications::Publications;
pub use publisher::Publisher;
use recent::Recent;
pub use registry::Registry;

use crate::bulletin::Census;
use crate::clock::{Clock, SECOND, Time};
use crate::flow::{Flow, ShardId};
use crate::keys::Tag;
use crate::mail::{Mail, Mailbox};
use crate::refusal::Refusal;

const BATCH: usize = 64;
const SWEEP_INTERVAL: u64 = 10 * SECOND;
const CENSUS_TIMEOUT: Duration = Duration::from_secs(5);

/// A PUBLISH whose password a shard has checked.
pub struct Submission {
    pub request: Vec<u8>,
    pub flow: Flow,
    pub tag: Tag,
    pub proof: Proof,
    /// The shard that sends the response.
    pub shard: ShardId,
}

pub struct Settings {
    pub authenticator: Arc<Authenticator>,
    pub gazetteer: Arc<Gazetteer>,
    pub min_expires: u32,
}

pub struct Intake {
    settings: Settings,
    clock: Clock,
    shards: Vec<Mailbox>,
    registry: Registry,
    publications: Publications,
    recent: Recent,
}

impl Intake {
    pub fn new(settings: Settings, clock: Clock, shards: Vec<Mailbox>) -> Self {
        let (registry, publications, recent) = Default::default();
        Self { settings, clock, shards, registry, publications, recent }
    }

    /// Runs until every shard has gone.
    pub fn run(mut self, submissions: &Receiver<Submission>) {
        let mut sweep_at = Time::default();
        loop {
            match submissions.recv_timeout(Duration::from_millis(SWEEP_INTERVAL)) {
                Ok(first) => self.publish(
                    std::iter::once(first).chain(submissions.try_iter()).take(BATCH).collect(),
                ),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let now = self.clock.now();
            if now >= sweep_at {
                sweep_at = now + SWEEP_INTERVAL;
                self.recent.sweep(now);
                self.publications.sweep(now);
                self.registry.sweep(now);
                self.announce();
            }
        }
    }

    /// Hands the registry's news to every shard, as one piece that each applies at once.
    fn announce(&mut self) {
        let bulletins: Arc<[_]> = self.registry.take_bulletins().into();
        if !bulletins.is_empty() {
            self.shards
                .iter()
                .for_each(|shard| shard.send(Mail::Bulletins(Arc::clone(&bulletins))));
        }
    }

    /// How many subscribers a draft would reach now.
    fn count(&self, publisher: &Publisher, draft: &mut Draft) -> Result<u64, Refusal> {
        let Some(reach) = self.registry.rehearse(self.clock.moment(), publisher, draft)? else {
            return Ok(0);
        };
        let (answers, counts) = crossbeam_channel::bounded(self.shards.len());
        let census = Arc::new(Census { reach, answers });
        self.shards.iter().for_each(|shard| shard.send(Mail::Census(Arc::clone(&census))));
        let deadline = std::time::Instant::now() + CENSUS_TIMEOUT;
        let total: Result<u64, _> =
            self.shards.iter().map(|_| counts.recv_deadline(deadline)).sum();
        total.map_err(|_| Refusal::Busy("the recipients could not be counted in time"))
    }
}
