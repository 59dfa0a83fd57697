//! What the notifier has for the store, and when it hands that over.
//!
//! Changes are collected in batches. One batch is under way at a time, so the slower the disk, the
//! more each sync carries. A batch goes at once if a response waits for it, and otherwise after a
//! short time.

mod responses;
mod restore;
mod slot_finder;
mod subscription_log;

use capcast_model::flow::ShardId;
use capcast_model::time::{Moment, Time};
use capcast_records::Write;
pub use responses::Stored;
use responses::{HeldResponse, Responses};
pub use restore::{LastRun, presume_sent};
pub use subscription_log::CSEQ_STRIDE;
use subscription_log::SubscriptionLog;

use crate::next_hops::NextHops;
use crate::recipients::PendingWrites;
use crate::subscriptions::Subscriptions;

/// How long changes wait for a batch when no response depends on them.
const CHECKPOINT_INTERVAL: u64 = 100;

/// The subscription log, and the responses that wait for it.
///
/// At most one batch is under way. A response is held until the batch that was collected with it
/// has ended, and that batch counts as stored only if it had the subscriptions' records.
pub struct Storage {
    log: SubscriptionLog,
    responses: Responses,
    shard: ShardId,
    shards: ShardId,
    /// With the shard, these make the keys of each batch's deliveries unique.
    run: u32,
    serial: u32,
    checkpoint_at: Option<Time>,
    under_way: Option<Contents>,
}

/// What a batch has.
#[derive(Clone, Copy, PartialEq)]
pub enum Contents {
    Everything,
    /// While the store is failing, changes to subscriptions stay here.
    Deliveries,
}

impl Storage {
    pub fn new(shard: ShardId, outdated_log_bytes: usize) -> Self {
        let (log, responses) = (SubscriptionLog::new(outdated_log_bytes), Responses::default());
        Self {
            log,
            responses,
            shard,
            shards: 1,
            run: 0,
            serial: 0,
            checkpoint_at: None,
            under_way: None,
        }
    }

    #[inline]
    pub fn log(&mut self) -> &mut SubscriptionLog {
        &mut self.log
    }

    pub fn responses(&mut self) -> &mut Responses {
        &mut self.responses
    }

    pub fn subscriptions(&self) -> usize {
        self.log.subscriptions()
    }

    /// The number of this run of the engine.
    pub fn run(&self) -> u32 {
        self.run
    }

    pub fn next_timeout(&self) -> Option<Time> {
        self.checkpoint_at.filter(|_| self.under_way.is_none())
    }

    /// Begins a batch if one is due and none is under way. `has_other_writes` is about what is not
    /// kept here. The log is rewritten only while the shard `is_idle`.
    pub fn begin_batch(
        &mut self,
        now: Time,
        contents: Contents,
        has_other_writes: bool,
        is_idle: bool,
    ) -> bool {
        if has_other_writes || self.log.has_work() {
            self.checkpoint_at.get_or_insert(now + CHECKPOINT_INTERVAL);
        }
        let may_rewrite = contents == Contents::Everything && is_idle && self.log.is_rewriting();
        let is_due = may_rewrite
            || self.responses.need_batch()
            || self.checkpoint_at.is_some_and(|at| now >= at);
        let begins = is_due && self.under_way.is_none();
        if begins {
            self.under_way = Some(contents);
            self.responses.begin_batch();
        }
        begins
    }

    pub fn write_deliveries(
        &mut self,
        now: Moment,
        pending: &mut PendingWrites,
        writes: &mut Vec<Write>,
    ) {
        (self.serial, self.checkpoint_at) = (self.serial.wrapping_add(1), None);
        let batch =
            [&self.run.to_be_bytes()[..], &self.shard.to_be_bytes(), &self.serial.to_be_bytes()];
        pending.drain_into(now, (self.shard, self.shards), &batch.concat(), writes);
    }

    pub fn write_log(
        &mut self,
        now: Moment,
        subscriptions: &mut Subscriptions,
        hops: &NextHops,
        is_idle: bool,
        writes: &mut Vec<Write>,
    ) {
        let is_rewritten = is_idle && self.log.advance_rewrite(subscriptions);
        let page = self.log.take_page(now, self.run, subscriptions, hops);
        writes.extend((!page.is_empty()).then_some(Write::Page(page)));
        writes.extend(is_rewritten.then_some(Write::LogIsRewritten));
        writes.extend(self.log.outdated().map(Write::LogIsOutdated));
    }

    /// Gives the responses that waited for the batch, and whether their subscriptions are on disk.
    pub fn end_batch(&mut self, is_stored: bool) -> (Vec<HeldResponse>, bool) {
        let had_subscriptions = self.under_way.take() == Some(Contents::Everything);
        (self.responses.end_batch(), is_stored && had_subscriptions)
    }
}
