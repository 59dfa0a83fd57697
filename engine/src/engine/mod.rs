//! A running engine: all its parts, wired together.
//!
//! [`start`] builds the parts from the bottom up, and hands each its settings and the channels on
//! which it reports. This module has what happens later: a reload, which replaces the policy and
//! touches no subscription, and the stop, which first finishes what is in flight.

mod background;
mod gauges;
mod listeners;
mod start;
mod threads;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use background::Background;
use capcast_clock::Clock;
use capcast_cluster::Cluster;
use capcast_http::{Readiness, Stage};
use capcast_intake::IntakeHandle;
use capcast_model::quota::Quotas;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::sip::Transport;
use capcast_public::Listings;
use capcast_shard::Shared;
use capcast_shard::mail::{Mail, Mailbox};
use capcast_sources::Relays;
use crossbeam_channel::Receiver;
use threads::Threads;

use crate::config::{LivePolicy, Policy};

/// How long a stop waits for running fan-outs and their answers.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const STOP_POLL: Duration = Duration::from_millis(10);

/// A running engine. Dropping it finishes what is in flight, and stops it.
pub struct Engine {
    /// As bound, with any port 0 chosen.
    pub listeners: Vec<(Transport, SocketAddr)>,
    pub http: Option<SocketAddr>,
    pub admin: Option<SocketAddr>,
    /// Gives the name of any thread that ends. An engine without one of them must not go on.
    pub failures: Receiver<&'static str>,

    policy: LivePolicy,
    readiness: Readiness,
    mailboxes: Vec<Mailbox>,
    shared: Option<Arc<Shared>>,
    threads: Threads,
    quotas: Arc<Quotas>,
    runtime: tokio::runtime::Handle,
    background: Option<Background>,
    clock: Clock,
    intake: IntakeHandle,
    listings: Listings,
    /// With how long it drains.
    cluster: Option<(Arc<Cluster>, Duration)>,
    /// What a reload looks at again.
    relays: Relays,
    xmpp: Option<tokio::task::JoinHandle<()>>,
}

impl Engine {
    fn cluster(&self) -> Option<Arc<Cluster>> {
        self.cluster.as_ref().map(|(cluster, _)| Arc::clone(cluster))
    }

    pub fn is_ready(&self) -> bool {
        *self.readiness.borrow() == Stage::Ready
    }

    /// Puts a new policy in force. No subscription or connection is touched.
    pub fn reload(&mut self, policy: Policy) -> std::io::Result<()> {
        self.policy.replace(policy);
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(Mail::Reloaded));
        self.start_peer_tasks()
    }

    fn start_peer_tasks(&mut self) -> std::io::Result<()> {
        self.xmpp.take().inspect(|task| task.abort());
        METRICS.xmpp_stalled.set(self.policy.xmpp.is_some().into());
        if let Some(xmpp) = self.policy.xmpp.clone() {
            let cluster = self.cluster();
            let is_our_turn = move || cluster.as_deref().is_none_or(Cluster::is_leader);
            let listings = self.listings.clone();
            self.xmpp =
                Some(xmpp.spawn(&self.runtime, listings, self.clock, Box::new(is_our_turn)));
        }
        self.relays.follow(&self.policy.relays, &self.policy.alerts, &self.intake)
    }

    /// Takes no new work, and waits until what was taken has been sent and answered.
    fn finish(&self, shared: &Shared) {
        shared.reception.is_stopping.store(true, Ordering::Relaxed);
        let deadline = Instant::now() + STOP_TIMEOUT;
        let is_quiet = |mailbox: &Mailbox| {
            let (answer, answered) = crossbeam_channel::bounded(1);
            mailbox.send(Mail::WindDown(answer));
            answered.recv_deadline(deadline).unwrap_or(true)
        };
        // Twice in a row, since the intake may have been in the middle of an alert.
        let mut quiet_rounds = 0;
        while quiet_rounds < 2 && Instant::now() < deadline {
            std::thread::sleep(STOP_POLL);
            quiet_rounds = if shared.intake.is_empty() && self.mailboxes.iter().all(is_quiet) {
                quiet_rounds + 1
            } else {
                0
            };
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Some((cluster, drain)) = &self.cluster {
            cluster.begin_draining();
            if self.readiness.send_replace(Stage::Draining) == Stage::Ready {
                std::thread::sleep(*drain);
            }
        }
        self.readiness.send_replace(Stage::Stopping);
        self.relays = Relays::default();
        self.shared.take().inspect(|shared| self.finish(shared));
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(Mail::Stop));
        self.threads.join();
        self.cluster().iter().for_each(|cluster| cluster.leave());
        self.background.take().into_iter().for_each(Background::stop);
    }
}
