//! Finding the slots of the dialogs on a stored list.
//!
//! A restart looks up each subscriber twice for each alert. The table's directory would cost two
//! waits for memory each time. This is a plain hash table for the restart alone, whose entries can
//! be fetched ahead.

use std::hash::BuildHasher;

use capcast_model::keys::Tag;
use prefetch_index::prefetch_index;

use crate::slots::Slot;
use crate::subscriptions::{PREFETCH_AHEAD, Table};

/// An entry is at the place that its tag hashes to, or in the next free one. A third stay free.
pub struct SlotFinder {
    entries: Vec<Entry>,
    hasher: foldhash::quality::RandomState,
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry {
    tag: u64,
    slot: Slot,
}

const FREE: Entry = Entry { tag: 0, slot: Slot::MAX };

impl SlotFinder {
    /// The table must have no vacant slot.
    pub fn new(table: &Table) -> Self {
        let entries = vec![FREE; table.end() as usize * 3 / 2 + 1];
        let mut finder = Self { entries, hasher: Default::default() };
        for slot in 0..table.end() {
            table.get(slot + PREFETCH_AHEAD as Slot).inspect(|later| finder.prefetch(later.tag()));
            let (tag, at) = (table[slot].tag().0, finder.position(table[slot].tag()));
            finder.entries[at] = Entry { tag, slot };
        }
        finder
    }

    /// Dialogs that have ended are left out.
    pub fn find_all(&self, tags: &[Tag], slots: &mut Vec<Slot>) {
        slots.clear();
        for (at, &tag) in tags.iter().enumerate() {
            tags.get(at + 2 * PREFETCH_AHEAD).inspect(|&&later| self.prefetch(later));
            slots.extend(Some(self.entries[self.position(tag)].slot).filter(|&it| it != FREE.slot));
        }
    }

    #[inline]
    fn prefetch(&self, tag: Tag) {
        prefetch_index(&self.entries, self.home(tag));
    }

    #[inline]
    fn home(&self, tag: Tag) -> usize {
        ((u128::from(self.hasher.hash_one(tag.0)) * self.entries.len() as u128) >> 64) as usize
    }

    /// Of the entry with this tag, or of the free one where it belongs.
    #[inline]
    fn position(&self, tag: Tag) -> usize {
        let mut at = self.home(tag);
        while self.entries[at].slot != FREE.slot && self.entries[at].tag != tag.0 {
            at = if at + 1 == self.entries.len() { 0 } else { at + 1 };
        }
        at
    }
}
