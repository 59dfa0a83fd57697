//! Whom a shard lets in when it is short of something.
//!
//! Only new subscriptions are refused for lack of room; refreshes, answers and alerts never are.
//! Each untrusted address also has a quota of subscriptions, which all shards share.

use capcast_model::flow::Flow;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::{SECOND, Time};

use super::Subscriptions;
use super::flags::Flags;
use super::subscription::Subscription;
use crate::next_hops::NextHops;
use crate::slots::Slot;

const PERIOD: u64 = SECOND / 10;

/// What the rest of the shard is busy with.
#[derive(Clone, Copy)]
pub struct Load {
    pub is_fanning_out: bool,
    pub is_disk_behind: bool,
}

#[derive(Default)]
pub struct Admission {
    /// Subscriptions with [`Flags::UNPROVEN`].
    unproven: usize,
    period: u64,
    newcomers: u32,
}

impl Admission {
    #[inline]
    pub fn set_unproven(&mut self, subscription: &mut Subscription, is_unproven: bool) {
        self.unproven += usize::from(is_unproven);
        self.unproven -= usize::from(subscription.is(Flags::UNPROVEN));
        subscription.flags.set(Flags::UNPROVEN, is_unproven);
    }

    /// Counts one, and tells whether this period has had too many.
    fn count_newcomer(&mut self, now: Time) -> bool {
        let is_same_period = std::mem::replace(&mut self.period, now.0 / PERIOD) == now.0 / PERIOD;
        self.newcomers = if is_same_period { self.newcomers + 1 } else { 1 };
        self.newcomers > limits::NEWCOMERS_DURING_FAN_OUT
    }
}

impl Subscriptions {
    pub(super) fn check_room(&mut self, now: Time, flow: &Flow, load: Load) -> Result<(), Refusal> {
        let is_over_ration =
            !flow.ends().trusted && load.is_fanning_out && self.admission.count_newcomer(now);
        Err(Refusal::Busy(match () {
            () if self.table.len() >= self.settings.subscriptions_per_shard => {
                "the server has no room for more subscriptions"
            }
            () if load.is_disk_behind => "the disk cannot keep up with new subscriptions",
            () if flow.can_amplify()
                && self.admission.unproven >= limits::UNPROVEN_SUBSCRIPTIONS =>
            {
                "too many UDP subscribers have not answered; use TCP"
            }
            () if is_over_ration => "an alert is going out",
            () => return Ok(()),
        }))
    }

    pub(super) fn count_against_quota(&self, flow: &Flow) -> Result<(), Refusal> {
        let ends = flow.ends();
        let admitted = ends.trusted || self.settings.quotas.subscriptions.acquire(ends.peer.ip());
        if admitted { Ok(()) } else { Err(Refusal::TooManySubscriptions) }
    }

    /// Counts a subscription against the address of `flow`, in place of the one that it has.
    pub fn move_quota(&self, slot: Slot, flow: &Flow, hops: &NextHops) -> Result<(), Refusal> {
        let old = (self.peer(slot, hops).ip(), hops[self.table[slot].hop].flow().ends().trusted);
        // Another port of the same address takes no more of its quota, even if that is full.
        if old != (flow.ends().peer.ip(), flow.ends().trusted) {
            self.count_against_quota(flow)?;
            self.leave_quota(slot, hops);
        }
        Ok(())
    }

    pub(super) fn leave_quota(&self, slot: Slot, hops: &NextHops) {
        if !hops[self.table[slot].hop].flow().ends().trusted {
            self.settings.quotas.subscriptions.release(self.peer(slot, hops).ip());
        }
    }
}
