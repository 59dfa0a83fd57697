//! The end of subscriptions.
//!
//! Deadlines have no timers of their own, which refreshes would keep replacing. Each block of
//! slots notes its earliest, and is looked through when that comes.

use std::ops::Range;

use capcast_model::time::{SECOND, Time};

use super::Subscriptions;
use super::subscription::Stage;
use crate::slots::Slot;

const BLOCK_SLOTS: u32 = 256;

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
    fn next(&self) -> Option<Time> {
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

impl Subscriptions {
    pub fn next_expiry(&self) -> Option<Time> {
        self.expiries.next()
    }

    /// Slots among which some may have expired. Each must be given to [`expired`](Self::expired).
    pub fn next_due_block(&mut self, now: Time) -> Option<Range<Slot>> {
        let first = self.expiries.pop((now.0 / SECOND) as u32)?;
        Some(self.table.slots_from(first, BLOCK_SLOTS))
    }

    /// The stage of a subscription whose deadline has come. A later deadline is noted again.
    pub fn expired(&mut self, now: Time, slot: Slot) -> Option<Stage> {
        match (self.table[slot].stage, self.table[slot].deadline) {
            (Stage::Vacant, _) => None,
            (stage, deadline) if deadline <= (now.0 / SECOND) as u32 => Some(stage),
            (_, deadline) => {
                self.expiries.note(slot, deadline);
                None
            }
        }
    }

    pub(super) fn set_deadline(&mut self, slot: Slot, at: Time) {
        self.table[slot].deadline = at.0.div_ceil(SECOND) as u32;
        self.expiries.note(slot, self.table[slot].deadline);
    }
}
