//! The end of subscriptions.
//!
//! Deadlines have no timers of their own, which refreshes would keep replacing. Each block of
//! slots notes its earliest, and is looked through when that comes.

use capcast_model::time::{SECOND, Time};

use super::subscription::{Flags, Stage};
use crate::Notifier;
use crate::slots::Slot;
use crate::transactions::TRANSACTION_TIMEOUT;

const BLOCK_SLOTS: u32 = 256;
const BLOCKS_PER_CALL: usize = 16;
/// Long enough for the NOTIFY in flight, a `pending` one and the final one all to time out.
const ENDING: u64 = 3 * TRANSACTION_TIMEOUT;
const NEVER: u32 = u32::MAX;

pub struct Expiries {
    /// No deadline in each block is earlier than this second.
    blocks: Vec<u32>,
    /// The same for all blocks before `sweep`, or for all of them if no sweep is under way.
    earliest: u32,
    sweep: Option<usize>,
}

impl Default for Expiries {
    fn default() -> Self {
        Self { blocks: Vec::new(), earliest: NEVER, sweep: None }
    }
}

impl Expiries {
    pub fn next(&self) -> Option<Time> {
        let second = if self.sweep.is_some() { 0 } else { self.earliest };
        (second != NEVER).then(|| Time(u64::from(second) * SECOND))
    }

    fn note(&mut self, slot: Slot, deadline: u32) {
        let block = (slot / BLOCK_SLOTS) as usize;
        if self.blocks.len() <= block {
            self.blocks.resize(block + 1, NEVER);
        }
        self.blocks[block] = self.blocks[block].min(deadline);
        self.earliest = self.earliest.min(deadline);
    }

    /// The first slot of a block that is due. The caller notes that block's deadlines again.
    fn pop(&mut self, second: u32) -> Option<Slot> {
        if self.sweep.is_none() && self.earliest <= second {
            (self.sweep, self.earliest) = (Some(0), NEVER);
        }
        for block in self.sweep.take()?..self.blocks.len() {
            if self.blocks[block] <= second {
                (self.sweep, self.blocks[block]) = (Some(block + 1), NEVER);
                return Some(block as Slot * BLOCK_SLOTS);
            }
            self.earliest = self.earliest.min(self.blocks[block]);
        }
        None
    }
}

impl Notifier {
    pub(crate) fn set_deadline(&mut self, slot: Slot, at: Time) {
        self.table[slot].deadline = at.0.div_ceil(SECOND) as u32;
        self.expiries.note(slot, self.table[slot].deadline);
    }

    pub(crate) fn expire_subscriptions(&mut self, now: Time) {
        let second = (now.0 / SECOND) as u32;
        for _ in 0..BLOCKS_PER_CALL {
            let Some(first) = self.expiries.pop(second) else { return };
            for slot in first..self.table.end().min(first + BLOCK_SLOTS) {
                match (self.table[slot].stage, self.table[slot].deadline) {
                    (Stage::Vacant, _) => {}
                    (_, deadline) if deadline > second => self.expiries.note(slot, deadline),
                    (Stage::Active, _) => {
                        self.statistics.losses.push("expired");
                        self.begin_ending(now, slot);
                        self.settle(now, slot);
                    }
                    _ => {
                        self.count_lost(now, slot);
                        self.release(slot);
                    }
                }
            }
        }
    }

    /// From here on the subscriber is owed only its final NOTIFY, which takes what is waiting.
    pub(crate) fn begin_ending(&mut self, now: Time, slot: Slot) {
        self.unstore(slot);
        self.table[slot].stage = Stage::Ending;
        self.set_deadline(slot, now + ENDING);
    }

    /// Ends a subscription without a further NOTIFY.
    pub(crate) fn close(&mut self, now: Time, slot: Slot) {
        self.count_lost(now, slot);
        if !self.hops[self.table[slot].hop].flow().is_datagram() {
            return self.release(slot);
        }
        // A late copy of its SUBSCRIBE must not bring it back (Timer J).
        self.end_transaction(slot);
        self.unstore(slot);
        let subscription = &mut self.table[slot];
        self.indexes[subscription.channel() as usize].remove(slot);
        (subscription.stage, subscription.deliveries, subscription.extras) =
            (Stage::Closed, Default::default(), None);
        subscription.flags.remove(Flags::OWES_ANSWER);
        self.set_deadline(slot, now + TRANSACTION_TIMEOUT);
    }

    pub(crate) fn release(&mut self, slot: Slot) {
        self.end_transaction(slot);
        self.unstore(slot);
        self.set_unproven(slot, false);
        self.leave_quota(slot);
        self.hops.release(self.table[slot].hop);
        self.indexes[self.table[slot].channel() as usize].remove(slot);
        self.recipient_lists.remove(slot);
        self.table.vacate(slot);
    }

    pub(crate) fn leave_quota(&self, slot: Slot) {
        let subscription = &self.table[slot];
        if !self.hops[subscription.hop].flow().ends().trusted {
            self.settings.quotas.subscriptions.release(self.peer(slot).ip());
        }
    }
}
