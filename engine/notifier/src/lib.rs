//! One shard's subscriptions, and the sending of alerts to them.
//!
//! This crate owns no socket and reads no clock. A driver passes events and the time to a
//! [`Notifier`], and takes from it what is to be sent and stored. In production the driver is a
//! shard, and in tests a simulation.
//!
//! The notifier only coordinates its parts, each of which is a module with one type that owns its
//! state. An alert is entered in `active_alerts`; `matching` finds its subscribers; `recipients`
//! enters it as owed to them; they wait in the queues of `next_hops`; and `transactions` writes
//! their NOTIFYs and takes the answers. A SUBSCRIBE is checked and entered by `subscriptions`, and
//! its response waits in `storage` until it is on disk. `handover` is for clusters, and
//! `monitoring` for operators. The order of these steps is in `events`, which is the place to start
//! reading.

mod active_alerts;
mod events;
mod handover;
mod matching;
mod monitoring;
mod next_hops;
pub mod outgoing;
mod recipients;
#[cfg(test)]
mod simulation;
mod sip_timers;
mod slots;
mod storage;
mod subscriptions;
mod transactions;

use std::sync::Arc;

use active_alerts::ActiveAlerts;
use capcast_indexer::gazetteer::Gazetteer;
use capcast_model::Live;
use capcast_model::alert::Accounts;
use capcast_model::flow::ShardId;
use capcast_model::node::{NodeMark, Presence};
use capcast_model::quota::Quotas;
pub use events::Transmit;
use handover::Handover;
use matching::Matching;
use monitoring::Monitoring;
pub use monitoring::{Asker, Statistics};
use next_hops::NextHops;
pub use next_hops::{Proxies, ProxyHealth};
use recipients::Recipients;
use storage::Storage;
use subscriptions::Subscriptions;
pub use subscriptions::{FlowFor, GAP};
pub use transactions::Answer;
use transactions::Transactions;

/// What all shards' notifiers have in common.
pub struct Settings {
    pub domain: String,
    /// Our host and port in Via and Contact, where it is not the address that a request reached.
    pub advertise: Option<String>,
    pub min_expires: u32,
    pub max_expires: u32,
    pub extreme_skips_wait: bool,
    pub subscriptions_per_shard: usize,
    pub outdated_log_bytes: usize,
    /// Off, everything takes the general steps, which is how the shortcuts are checked.
    pub takes_shortcuts: bool,
    pub policy: Live<Policy>,
    pub quotas: Arc<Quotas>,
    pub proxies: Arc<Proxies>,
    pub cluster: Option<Arc<Presence>>,
}

/// The settings that a reload replaces.
#[derive(Default)]
pub struct Policy {
    pub accounts: Arc<Accounts>,
    pub gazetteer: Arc<Gazetteer>,
}

impl Settings {
    pub fn node(&self) -> NodeMark {
        self.cluster.as_ref().map_or(0, |presence| presence.mark)
    }
}

/// The notifier of RFC 6665 for the dialogs that one shard owns.
///
/// Its driver repeats these steps:
///
/// 1. Pass in whatever has happened, through the `handle_*` methods.
/// 2. Call [`handle_timeout`](Self::handle_timeout).
/// 3. Take what is to be sent from [`poll_transmit`](Self::poll_transmit) and
///    [`poll_dial`](Self::poll_dial). When there is nothing, call [`advance`](Self::advance) to
///    match some more. Stop at any point.
/// 4. Give the store what [`poll_writes`](Self::poll_writes) has, and the metrics what
///    [`take_statistics`](Self::take_statistics) has.
/// 5. If both had nothing left, sleep until [`poll_timeout`](Self::poll_timeout) or the next event.
///
/// Every call does a bounded amount of work.
pub struct Notifier {
    subscriptions: Subscriptions,
    alerts: ActiveAlerts,
    matching: Matching,
    recipients: Recipients,
    hops: NextHops,
    transactions: Transactions,
    storage: Storage,
    handover: Handover,
    monitoring: Monitoring,
}

impl Notifier {
    /// `answer_window` is how many answers the shard's UDP sockets can hold.
    pub fn new(
        shard: ShardId,
        settings: Arc<Settings>,
        branch_key: [u8; 16],
        answer_window: u32,
    ) -> Self {
        Self {
            subscriptions: Subscriptions::new(Arc::clone(&settings)),
            alerts: ActiveAlerts::default(),
            matching: Matching::default(),
            recipients: Recipients::default(),
            hops: NextHops::new(Arc::clone(&settings), answer_window),
            transactions: Transactions::new(shard, &settings, branch_key),
            storage: Storage::new(shard, settings.outdated_log_bytes),
            handover: Handover::new(settings.cluster.clone()),
            monitoring: Monitoring::new(shard),
        }
    }

    /// How many subscriptions last and have not ended.
    pub fn subscriptions(&self) -> usize {
        self.storage.subscriptions()
    }

    /// NOTIFYs with alerts that have not been answered.
    pub fn unanswered(&self) -> usize {
        self.transactions.unanswered()
    }

    /// All that was counted since the last call.
    pub fn take_statistics(&mut self) -> Statistics {
        let retransmissions = self.transactions.take_retransmissions();
        Statistics { retransmissions, ..std::mem::take(self.monitoring.statistics()) }
    }

    /// Takes up a new gazetteer's boundaries, and new limits for proxies.
    pub fn handle_reload(&mut self) {
        self.subscriptions.follow_policy();
        self.hops.follow_policy();
    }
}
