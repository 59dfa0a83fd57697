//! Putting what a long search finds in the order of the slots.
//!
//! In the index's order, fetching each subscriber from memory costs a quarter of the whole fan-out,
//! and more the larger the crowd. So after the first few slices, recipients are gathered in a set
//! of bits and given out from there.

use capcast_model::time::Time;

use super::search::{SLICE_WORK, Search, Sources};
use crate::slots::{Slot, SlotSet};

/// Slices that are sent as they are found, so that the first NOTIFYs wait for nothing.
const DIRECT_SLICES: usize = 4;
/// Slices that are gathered in one call, and before any of them is sent: tens of milliseconds.
const SLICES_PER_CALL: usize = 16;
const GATHERED_SLICES: usize = 16_384;

#[derive(Default)]
pub struct Sorter {
    gathered: SlotSet,
    slices: usize,
    is_draining: bool,
    has_all: bool,
}

impl Sorter {
    pub fn forget(&mut self, slot: Slot) {
        self.gathered.remove(slot);
    }

    /// Like [`Search::advance`].
    pub fn advance(
        &mut self,
        now: Time,
        search: &mut Search,
        sources: Sources,
        found: &mut Vec<Slot>,
    ) -> bool {
        if self.slices < DIRECT_SLICES {
            self.slices += 1;
            return search.advance(now, sources, found);
        }
        if self.slices == DIRECT_SLICES {
            self.gathered = SlotSet::new(sources.subscriptions.table().end());
        }
        if self.is_draining {
            self.gathered.drain(SLICE_WORK, found);
            self.is_draining = !self.gathered.is_empty();
            return self.has_all && !self.is_draining;
        }
        for _ in 0..SLICES_PER_CALL {
            self.has_all = search.advance(now, sources, found);
            found.drain(..).for_each(|slot| self.gathered.insert(slot));
            self.slices += 1;
            self.is_draining = self.has_all || self.slices.is_multiple_of(GATHERED_SLICES);
            if self.is_draining {
                break;
            }
        }
        false
    }
}
