//! Many nodes behind one address, sharing through NATS JetStream. docs/cluster.md has the design.
//!
//! Alerts go to every node as events. Each subscription has one owner, which replicates it so that
//! others can take it over, and answers their calls about it. All of this runs on the background
//! thread, and shards never wait for it.

mod bus;
mod calls;
mod events;
mod heartbeat;
mod joining;
mod membership;
mod replicator;
mod settings;
mod takeover;
mod wire;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::Result;
use bus::Bus;
pub use calls::{CountRequest, RemoteCount};
use calls::{Note, StrayRefresh};
use capcast_access::SharedNonces;
use capcast_clock::Clock;
use capcast_model::alert::{AlertChange, AlertId, Fingerprint, PreparedAlert};
use capcast_model::delivery::{Owed, Progress, Shortfall};
use capcast_model::flow::ShardId;
use capcast_model::keys::Key;
use capcast_model::node::Presence;
use capcast_model::refusal::Refusal;
use capcast_monitoring::metrics::METRICS;
use capcast_notifier::Answer;
use capcast_shard::OtherNodes;
use capcast_shard::mail::{Mail, Mailbox, Submission};
use capcast_store::Store;
use crossbeam_channel::{Receiver, Sender};
pub use events::EventBatch;
use events::Request;
pub use joining::{IntakeChannels, Tasks, join};
use membership::Membership;
pub use replicator::Replicator;
use serde::Serialize;
pub use settings::Settings;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
pub use wire::{Decision, Envelope, Event};
use wire::{MemberId, Phase};

const UNPOISONED: &str = "nothing panics while it holds this";

pub struct Cluster {
    pub presence: Arc<Presence>,
    nonce_key: Key,
    pub replicator: Replicator,
    id: MemberId,
    name: String,
    bus: Bus,
    clock: Clock,
    runtime: Handle,
    shards: Vec<Mailbox>,
    /// Until the engine stops.
    store: Mutex<Option<Store>>,
    phase: watch::Sender<Phase>,
    generation: AtomicU64,
    membership: Mutex<Membership>,
    announcing: tokio::sync::Mutex<()>,
    /// Why NATS was last lost, if that has been logged.
    trouble: Mutex<String>,
    alerts: Mutex<BTreeMap<AlertId, Arc<PreparedAlert>>>,
    /// The intake limits what it shares, and a notice of new events is dropped as soon as it is
    /// looked at.
    requests: mpsc::UnboundedSender<Request>,
    last_shared: AtomicU64,
    notes: mpsc::Sender<Note>,
    strays: mpsc::Sender<StrayRefresh>,
    count_requests: Sender<CountRequest>,
}

#[derive(Serialize, serde::Deserialize, utoipa::ToSchema)]
pub struct NodeView {
    pub name: String,
    /// `starting`, `serving`, `draining`, `being_replaced` or `gone`; for the node that answers,
    /// also `cut_off`.
    pub state: String,
    pub subscriptions: u64,
    pub is_this_node: bool,
}

impl OtherNodes for Cluster {
    fn pass_on(&self, answers: Vec<Answer>) {
        drop(self.notes.try_send(Note::Answers(answers)));
    }

    fn seek(&self, shard: ShardId, refresh: Submission<Option<Arc<str>>>) -> Result<(), Refusal> {
        let can_ask = self.presence.is_connected() && !self.membership().members.is_empty();
        can_ask
            .then(|| {
                self.strays
                    .try_send(StrayRefresh { shard, came: std::time::Instant::now(), refresh })
                    .ok()
            })
            .flatten()
            .ok_or_else(Refusal::owner_unknown)
    }
}

impl Cluster {
    pub fn shared_nonces(&self) -> SharedNonces {
        let notes = self.notes.clone();
        SharedNonces {
            key: self.nonce_key,
            presence: Arc::clone(&self.presence),
            announce: Box::new(move |used| drop(notes.try_send(Note::Used(used)))),
        }
    }

    /// Has the intake sent all events so far. Gives nothing to wait for while NATS is away.
    pub fn pull(&self) -> Option<Receiver<()>> {
        let (done, is_done) = crossbeam_channel::bounded(1);
        self.presence
            .is_connected()
            .then(|| self.requests.send(Request::Pull(None, Some(done))).ok())??;
        Some(is_done)
    }

    pub fn encode_events(&self, events: Vec<Event>) -> Vec<u8> {
        let date = self.clock.moment().date.as_millisecond();
        wire::encode(&Envelope { author: self.id, name: self.name.clone(), date, events })
    }

    /// It is kept until NATS has it. Gives nothing to wait for while NATS is away.
    pub fn share(&self, serial: u64, encoded: Vec<u8>) -> Option<Receiver<()>> {
        let (done, is_done) = crossbeam_channel::bounded(1);
        self.requests.send(Request::Share(serial, encoded, done)).ok()?;
        self.presence.is_connected().then_some(is_done)
    }

    /// `None` while it is not known who the other nodes are.
    pub fn subscriptions_elsewhere(&self) -> Option<u64> {
        let membership = self.membership();
        membership
            .is_complete()
            .then(|| membership.holders().map(|(_, status)| status.subscriptions).sum())
    }

    pub fn last_shared(&self) -> u64 {
        self.last_shared.load(Relaxed)
    }

    /// Keeps track of the alerts whose totals the heartbeat gives.
    pub fn follow<'b>(&self, alert_changes: impl Iterator<Item = &'b AlertChange>) {
        let mut alerts = self.alerts();
        alert_changes.for_each(|change| match change {
            AlertChange::Add(alert) => drop(alerts.insert(alert.id, Arc::clone(alert))),
            AlertChange::Remove(id) => drop(alerts.remove(id)),
            _ => {}
        });
    }

    /// Those whom a member that has gone had not reached are counted again by its successors.
    pub fn add_progress(&self, alert: Fingerprint, sum: &mut Progress) {
        for (_, member) in self.membership().others() {
            let Some((_, progress)) =
                member.status.progress.iter().find(|(known, _)| *known == alert)
            else {
                continue;
            };
            sum.add(progress);
            sum.totals.matched -= if member.is_taken_over() {
                progress.totals.matched.saturating_sub(progress.totals.confirmed)
            } else {
                0
            };
        }
    }

    /// Likewise, its successors count who is still owed.
    pub fn add_shortfall(&self, alert: Fingerprint, sum: &mut Shortfall) {
        for (_, member) in self.membership().others() {
            let found = member.status.shortfalls.iter().find(|(known, _)| *known == alert);
            let Some((_, more)) = found else { continue };
            let owed = if member.is_taken_over() { Vec::new() } else { more.owed.clone() };
            sum.add(&Shortfall { owed, ..*more });
        }
    }

    pub fn owed_elsewhere(&self) -> Vec<Owed> {
        let membership = self.membership();
        let holders = membership.others().filter(|(_, member)| !member.is_taken_over());
        let shortfalls = holders.flat_map(|(_, member)| &member.status.shortfalls);
        shortfalls.flat_map(|(_, shortfall)| shortfall.owed.clone()).collect()
    }

    /// By name. A member that has been taken over is left out once another has its name.
    pub fn nodes(&self) -> Vec<NodeView> {
        let membership = self.membership();
        let is_renewed = |name: &str| {
            name == self.name
                || membership
                    .others()
                    .any(|(_, other)| other.status.name == name && !other.is_gone())
        };
        let listed = membership
            .others()
            .map(|(_, member)| member)
            .filter(|member| !(member.is_taken_over() && is_renewed(&member.status.name)));
        let mut nodes: Vec<_> = listed
            .map(|member| NodeView {
                name: member.status.name.clone(),
                state: member.state().into(),
                subscriptions: if member.is_taken_over() { 0 } else { member.status.subscriptions },
                is_this_node: false,
            })
            .collect();
        let state = if self.presence.is_connected() {
            format!("{:?}", *self.phase.borrow()).to_lowercase()
        } else {
            "cut_off".into()
        };
        nodes.push(NodeView {
            name: self.name.clone(),
            state,
            subscriptions: METRICS.subscriptions.get() as u64,
            is_this_node: true,
        });
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        nodes
    }

    /// Whether this node does what one node is enough for. One that is cut off has to.
    pub fn is_leader(&self) -> bool {
        *self.phase.borrow() == Phase::Serving
            && (!self.presence.is_connected() || self.membership().is_first())
    }

    pub fn note_cut_off(&self, cause: &dyn Display) {
        self.presence.set_connected_since(None);
        METRICS.cluster_connected.set(0);
        let mut trouble = self.trouble.lock().expect(UNPOISONED);
        if trouble.is_empty() {
            *trouble = cause.to_string();
            tracing::error!(cause = *trouble, "cut off from NATS; this node goes on by itself");
        }
    }

    fn note_reconnected(&self) {
        self.presence.set_connected_since(Some(self.clock.moment().date.as_millisecond() as u64));
        METRICS.cluster_connected.set(1);
        self.trouble.lock().expect(UNPOISONED).clear();
        tracing::info!("caught up with the cluster");
        self.phase.send_if_modified(|phase| {
            *phase == Phase::Starting && std::mem::replace(phase, Phase::Serving) == Phase::Starting
        });
    }

    /// Returns once NATS has all that the shards have now.
    async fn flush(&self) -> Result<()> {
        for shard in &self.shards {
            let (done, is_done) = oneshot::channel();
            shard.send(Mail::Flush(done));
            is_done.await?;
        }
        self.replicator.drain().await
    }

    fn ask_for_new_log(&self) {
        self.store.lock().expect(UNPOISONED).iter().for_each(Store::ask_for_new_log);
    }

    fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    fn membership(&self) -> MutexGuard<'_, Membership> {
        self.membership.lock().expect(UNPOISONED)
    }

    fn alerts(&self) -> MutexGuard<'_, BTreeMap<AlertId, Arc<PreparedAlert>>> {
        self.alerts.lock().expect(UNPOISONED)
    }
}
