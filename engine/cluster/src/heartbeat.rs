//! Once a second, says how this node is and reads how the others are.
//!
//! When a member has gone, this is also where its successors are named and their work is begun. The
//! heartbeat carries each alert's totals, so any node can show those of the whole cluster.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use capcast_model::alert::{Fingerprint, PreparedAlert};
use capcast_model::delivery::Shortfall;
use capcast_model::limits;
use capcast_model::time::HOUR;
use capcast_monitoring::metrics::METRICS;
use foldhash::HashMap;
use tokio::task::JoinHandle;
use tokio::time::{MissedTickBehavior, interval};

use crate::bus::{Message, Stream};
use crate::membership::Duty;
use crate::wire::{
    HEARTBEAT_INTERVAL, MemberId, Phase, Status, Takeover, decode, encode, parse_topic, topic,
};
use crate::{Cluster, takeover};

/// A member that has been taken over is listed for this long.
const LISTED_AFTER_TAKEOVER: u64 = 24 * HOUR;
const TAKEOVER_TOPIC: &str = "estate";
const STATES: [&str; 5] = ["starting", "serving", "draining", "being_replaced", "gone"];

#[derive(Default)]
struct Heartbeat {
    generation: u64,
    cursor: u64,
    /// The takeovers, by sequence number, whose logs we have cleared away.
    cleared: HashMap<MemberId, u64>,
    taking_over: HashMap<(MemberId, usize), JoinHandle<()>>,
}

pub async fn run(cluster: Arc<Cluster>) {
    let (mut state, mut ticks) =
        (Heartbeat::default(), interval(Duration::from_millis(HEARTBEAT_INTERVAL)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while *cluster.phase.borrow() != Phase::Left {
        ticks.tick().await;
        if let Err(error) = state.beat(&cluster).await {
            cluster.membership().note_outage();
            cluster.note_cut_off(&format_args!("{error:#}"));
        }
        for state in STATES {
            let count = cluster
                .membership()
                .members
                .values()
                .filter(|member| member.state() == state)
                .count();
            METRICS.cluster_nodes.get_or_create(&[("state", state)]).set(count as i64);
        }
    }
}

impl Cluster {
    /// One at a time, so that none is stored after the last.
    pub(crate) async fn announce(&self) -> Result<u64> {
        let _turn = self.announcing.lock().await;
        let now = self.clock.moment();
        let alerts: Vec<_> = self
            .alerts()
            .values()
            .rev()
            .filter(|alert| alert.counters.totals().matched > 0)
            .take(limits::TOTALS_PER_HEARTBEAT)
            .cloned()
            .collect();
        let status = Status {
            name: self.name.clone(),
            phase: *self.phase.borrow(),
            date: now.date.as_millisecond(),
            subscriptions: METRICS.subscriptions.get() as u64,
            was_sending: self.replicator.was_sending(now.time),
            progress: alerts
                .iter()
                .map(|alert| (alert.fingerprint, alert.counters.progress()))
                .collect(),
            shortfalls: shortfalls(&alerts),
        };
        self.bus.append(Stream::Members, &topic("beat", self.id), &encode(&status), None).await
    }
}

fn shortfalls(alerts: &[Arc<PreparedAlert>]) -> Vec<(Fingerprint, Shortfall)> {
    let mut room = limits::OWED_PER_HEARTBEAT;
    let of = |alert: &Arc<PreparedAlert>| {
        let mut shortfall = alert.counters.shortfall();
        shortfall.owed.truncate(room);
        room -= shortfall.owed.len();
        (shortfall != Shortfall::default()).then_some((alert.fingerprint, shortfall))
    };
    alerts.iter().filter_map(of).collect()
}

impl Heartbeat {
    async fn beat(&mut self, cluster: &Arc<Cluster>) -> Result<()> {
        if std::mem::replace(&mut self.generation, cluster.generation()) != self.generation {
            self.cursor = 0;
            cluster.membership().forget_all();
        }
        anyhow::ensure!(cluster.announce().await? > self.cursor, "its streams have been made anew");
        self.read(cluster).await?;
        let mut has_opened = false;
        let duties = cluster.membership().duties();
        for duty in duties {
            if let Duty::Open { member, beat, replaces } = duty {
                let log_end = cluster.bus.last_sequence(Stream::Logs).await?;
                let takeover = Takeover {
                    beat,
                    log_end,
                    successors: cluster.membership().serving().collect(),
                };
                cluster
                    .bus
                    .replace(&topic(TAKEOVER_TOPIC, member), replaces, &encode(&takeover))
                    .await?;
                has_opened = true;
            }
        }
        if has_opened {
            self.read(cluster).await?;
        }
        self.taking_over.retain(|_, task| !task.is_finished());
        let duties = cluster.membership().duties();
        for duty in duties.into_iter().filter(|_| cluster.presence.is_connected()) {
            if let Duty::TakeOver { member, share, takeover } = duty {
                self.taking_over.entry((member, share)).or_insert_with(|| {
                    tokio::spawn(takeover::take_over(Arc::clone(cluster), member, share, takeover))
                });
            }
        }
        self.forget_the_departed(cluster).await
    }

    async fn read(&mut self, cluster: &Cluster) -> Result<()> {
        let after = self.cursor;
        let note = |Message { sequence, topic, bytes }| {
            self.cursor = sequence;
            let mut membership = cluster.membership();
            let noted = match parse_topic(&topic) {
                Some(("beat", id, _)) => Status::decode(&bytes)
                    .map(|status| membership.note_beat(cluster.clock.now(), id, sequence, status)),
                Some((TAKEOVER_TOPIC, id, _)) => {
                    decode(&bytes).map(|takeover| membership.note_takeover(id, sequence, takeover))
                }
                Some(("settled", id, Some(share))) => {
                    decode(&bytes).map(|takeover| membership.note_settled(id, share, takeover))
                }
                _ => Ok(()),
            };
            noted.unwrap_or_else(|error| tracing::warn!(topic, "{error}"));
            ControlFlow::Continue(())
        };
        cluster.bus.read(Stream::Members, "*", after, note).await
    }

    /// The first node clears their records out of NATS.
    async fn forget_the_departed(&mut self, cluster: &Cluster) -> Result<()> {
        let taken_over: Vec<_> = cluster
            .membership()
            .others()
            .filter(|(_, member)| member.is_taken_over())
            .filter_map(|(id, member)| Some((id, member.takeover.clone()?)))
            .collect();
        for (id, (sequence, takeover)) in taken_over {
            if cluster.is_leader() && self.cleared.get(&id) != Some(&sequence) {
                cluster.bus.purge(Stream::Logs, &topic("of", id), takeover.log_end).await?;
                self.cleared.insert(id, sequence);
            }
        }
        let before = cluster.clock.moment().date.as_millisecond() - LISTED_AFTER_TAKEOVER as i64;
        let departed: Vec<_> = cluster
            .membership()
            .members
            .extract_if(.., |_, member| member.is_taken_over() && member.status.date < before)
            .collect();
        for (id, member) in departed.into_iter().filter(|_| cluster.is_leader()) {
            let shares = (0..member.takeover.map_or(0, |(_, takeover)| takeover.successors.len()))
                .map(|share| format!("{}-{share}", topic("settled", id)));
            for topic in
                ["beat", TAKEOVER_TOPIC].map(|kind| topic(kind, id)).into_iter().chain(shares)
            {
                cluster.bus.purge(Stream::Members, &topic, self.cursor).await?;
            }
        }
        Ok(())
    }
}
