//! Keeps the nodes current, one stanza at a time, and dials again when the session ends.
//!
//! The next stanza is always that of the most urgent alert, so a new one waits only for the one that
//! is under way. An alert that the server will not take holds back no other.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use capcast_clock::Clock;
use capcast_model::alert::{Fingerprint, PreparedAlert};
use capcast_monitoring::metrics::METRICS;
use foldhash::HashMap;

use super::node::Node;
use super::payload::payload;
use super::server_limits::{PING_BYTES, SAFE_ALERT_BYTES, ServerLimits};
use super::session::{Refused, Session};
use super::{IsOurTurn, Xmpp};
use crate::Listings;

/// The nodes are looked at this often even without news, which also shows a dead connection.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Alerts that have been waiting for this long without a break are a problem.
const BEHIND: Duration = Duration::from_secs(30);
/// With which servers refuse an item for its size.
const TOO_LARGE: [&str; 3] = ["not-acceptable", "policy-violation", "resource-constraint"];

pub struct Publisher<'a> {
    settings: &'a Xmpp,
    listings: Listings,
    clock: Clock,
    is_our_turn: &'a IsOurTurn,
    /// Real alerts come before drills.
    nodes: Vec<Node<'a>>,
    limits: ServerLimits,
    /// Alerts that the server has not taken, and when. Each is left alone for `CHECK_INTERVAL`.
    failed: HashMap<Fingerprint, Instant>,
    waiting_since: Option<Instant>,
}

impl<'a> Publisher<'a> {
    pub fn new(
        settings: &'a Xmpp,
        listings: Listings,
        clock: Clock,
        is_our_turn: &'a IsOurTurn,
    ) -> Self {
        let node = |(channel, name): &'a (_, String)| Node::new(*channel, &settings.service, name);
        let (nodes, (limits, failed, waiting_since)) =
            (settings.nodes.iter().map(node).collect(), Default::default());
        Self { settings, listings, clock, is_our_turn, nodes, limits, failed, waiting_since }
    }

    pub async fn run(mut self) {
        let mut last_cause = String::new();
        loop {
            let Err(error) = self.keep_current().await;
            let cause = format!("{error:#}");
            if METRICS.xmpp_stalled.set(1) == 0 || cause != last_cause {
                tracing::error!(cause, "alerts are not reaching the XMPP server");
            }
            last_cause = cause;
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }

    async fn keep_current(&mut self) -> Result<Infallible> {
        let (mut session, mut was_ours) = (Session::open(self.settings).await?, false);
        loop {
            let check_at = Instant::now() + CHECK_INTERVAL;
            self.limits.forget_old();
            if !(self.is_our_turn)() {
                session.ping(0).await?;
                METRICS.xmpp_stalled.set(0);
                was_ours = false;
                tokio::time::sleep(RETRY_INTERVAL / 2).await;
                continue;
            }
            for node in &mut self.nodes {
                node.list(&mut session, was_ours).await?;
            }
            was_ours = true;
            self.plan();
            // However slow the server is, each round gets something done.
            self.work(&mut session, check_at).await?;
            while Instant::now() < check_at {
                self.work(&mut session, check_at).await?;
            }
        }
    }

    fn plan(&mut self) {
        let (listings, now) = (self.listings.borrow_and_update(), self.clock.now());
        let current = listings.values().filter(|one| one.is_current(now));
        let mut current: Vec<_> = current.map(|one| (one.rank, Arc::clone(&one.alert))).collect();
        drop(listings);
        current.sort_by_key(|&(rank, _)| rank);
        let current: Vec<_> = current.into_iter().map(|(_, alert)| alert).collect();
        let mut failed = HashMap::default();
        for node in &mut self.nodes {
            node.plan(&current);
            node.unpublished.retain(|alert| {
                let failure = self.failed.get(&alert.fingerprint);
                failed.extend(failure.map(|&at| (alert.fingerprint, at)));
                failure.is_none_or(|at| at.elapsed() >= CHECK_INTERVAL)
            });
        }
        self.failed = failed;
    }

    /// Does the next thing, or waits for news `until` then.
    async fn work(&mut self, session: &mut Session, until: Instant) -> Result<()> {
        if self.listings.has_changed().unwrap_or(false) {
            self.plan();
        }
        self.report();
        let has_work = |node: &Node| node.has_stale() || !node.unpublished.is_empty();
        let Some(at) = self.nodes.iter().position(has_work) else {
            if !self.limits.is_measured() {
                return self.measure(session).await;
            }
            if let Ok(news) = tokio::time::timeout_at(until.into(), self.listings.changed()).await {
                news?;
                self.plan();
            }
            return Ok(());
        };
        // One each time makes room in a full node, and is too small to be in the way.
        self.nodes[at].retract_one(session).await?;
        let Some(alert) = self.nodes[at].unpublished.front().cloned() else { return Ok(()) };
        if alert.bodies.whole.plain.len() > SAFE_ALERT_BYTES && !self.limits.is_measured() {
            return self.measure(session).await;
        }
        self.publish(session, at, &alert).await
    }

    async fn measure(&mut self, session: &mut Session) -> Result<()> {
        let began = Instant::now();
        session.ping(PING_BYTES).await.map(|()| self.limits.note_ping(began.elapsed()))
    }

    async fn publish(
        &mut self,
        session: &mut Session,
        at: usize,
        alert: &PreparedAlert,
    ) -> Result<()> {
        let most = self.limits.most_bytes(session.most_stanza_bytes);
        let (outcome, bytes) = match payload(alert, self.limits.wanted_bytes(), most) {
            Ok((payload, bytes)) => (self.nodes[at].publish(session, alert, payload).await, bytes),
            Err(error) => (Ok(Err(Refused(error.to_string()))), 0),
        };
        // A server that ends the stream for a stanza's size may reset it before its reason is read.
        let may_be_size = match &outcome {
            Ok(Ok(())) => false,
            Ok(Err(Refused(condition))) => TOO_LARGE.contains(&&**condition),
            Err(_) => true,
        };
        if may_be_size && self.limits.note_too_large(bytes) {
            tracing::warn!(id = %alert.fingerprint, bytes, "the XMPP server is sent a shorter copy");
            return outcome.map(drop);
        }
        self.nodes[at].unpublished.pop_front();
        if let Ok(Ok(())) = outcome {
            self.failed.remove(&alert.fingerprint);
        } else if self.failed.insert(alert.fingerprint, Instant::now()).is_none()
            && let Ok(Err(Refused(cause))) = &outcome
        {
            tracing::error!(id = %alert.fingerprint, cause, "the XMPP server did not take an alert");
        }
        outcome.map(drop)
    }

    fn report(&mut self) {
        let is_waiting = self.nodes.iter().any(|node| !node.unpublished.is_empty());
        self.waiting_since = is_waiting.then(|| self.waiting_since.unwrap_or_else(Instant::now));
        let is_stalled = !self.failed.is_empty()
            || self.nodes.iter().any(|node| node.left_out > 0)
            || self.waiting_since.is_some_and(|since| since.elapsed() >= BEHIND);
        if is_stalled {
            if METRICS.xmpp_stalled.set(1) == 0 {
                tracing::error!("the XMPP server lacks some active alerts");
            }
        } else if !is_waiting
            && !self.nodes.iter().any(Node::has_stale)
            && METRICS.xmpp_stalled.set(0) == 1
        {
            tracing::info!("the XMPP server has every active alert");
        }
    }
}
