//! Whom a shard lets in when it is short of something, and who may read what.
//!
//! New subscriptions are shed first. Refreshes, answers and alerts never are.

use capcast_model::alert::{Rank, Readers};
use capcast_model::flow::Flow;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::{SECOND, Time};

use super::subscription::Flags;
use crate::Notifier;
use crate::slots::Slot;

const PERIOD: u64 = SECOND / 10;

#[derive(Default)]
pub struct Admission {
    /// Subscriptions with [`Flags::UNPROVEN`].
    unproven: usize,
    period: u64,
    newcomers: u32,
}

impl Notifier {
    pub(crate) fn check_room(&mut self, now: Time, flow: &Flow) -> Result<(), Refusal> {
        let admission = &mut self.admission;
        let is_rationed = !flow.ends().trusted && self.jobs.best_rank() != Rank::NONE;
        if is_rationed {
            let is_same_period =
                std::mem::replace(&mut admission.period, now.0 / PERIOD) == now.0 / PERIOD;
            admission.newcomers = if is_same_period { admission.newcomers + 1 } else { 1 };
        }
        Err(Refusal::Busy(match () {
            () if self.table.len() >= self.settings.subscriptions_per_shard => {
                "the server has no room for more subscriptions"
            }
            () if self.pending_writes.is_overloaded() => {
                "the disk cannot keep up with new subscriptions"
            }
            () if flow.can_amplify() && admission.unproven >= limits::UNPROVEN_SUBSCRIPTIONS => {
                "too many UDP subscribers have not answered; use TCP"
            }
            () if is_rationed && admission.newcomers > limits::NEWCOMERS_DURING_FAN_OUT => {
                "an alert is going out"
            }
            () => return Ok(()),
        }))
    }

    #[inline]
    pub(crate) fn set_unproven(&mut self, slot: Slot, is_unproven: bool) {
        let subscription = &mut self.table[slot];
        self.admission.unproven += usize::from(is_unproven);
        self.admission.unproven -= usize::from(subscription.is(Flags::UNPROVEN));
        subscription.flags.set(Flags::UNPROVEN, is_unproven);
    }

    /// By the policy in force now, so a reload takes an entitlement away at once.
    #[inline]
    pub(crate) fn may_read(&self, slot: Slot, readers: &Readers) -> bool {
        matches!(readers, Readers::Everyone)
            || self.table[slot].account().is_some_and(|name| {
                self.settings
                    .policy
                    .load()
                    .accounts
                    .get(&**name)
                    .is_some_and(|account| account.cover(readers))
            })
    }
}
