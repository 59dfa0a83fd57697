//! Finding an alert's recipients, a slice at a time.

use capcast_indexer::{Cursor, Index};
use capcast_model::alert::{Audience, RecipientListId};
use capcast_model::time::Time;

use crate::recipients::{Reading, RecipientLists};
use crate::slots::{Slot, SlotSet};
use crate::subscriptions::Table;

/// In units of one subscriber found. Small enough that those found are still in the cache when
/// their NOTIFYs are written.
pub const SLICE_WORK: usize = 512;
/// Slices that are sent as they are found, so that the first NOTIFYs wait for nothing.
const DIRECT_SLICES: usize = 4;
/// Slices that are gathered in one call, and before any of them is sent: tens of milliseconds.
const SLICES_PER_CALL: usize = 16;
const GATHERED_SLICES: usize = 16_384;

pub type Sources<'a> = (&'a Index, &'a RecipientLists, &'a Table);

/// A search through some recipient lists or some audiences. Both are worked off from the end.
pub enum Search {
    RecipientLists(Vec<Reading>),
    Audiences { audiences: Vec<Audience>, cursor: Option<Cursor> },
}

impl Search {
    pub fn recipient_lists(recipient_lists: &[RecipientListId], all: &RecipientLists) -> Self {
        Self::RecipientLists(
            recipient_lists
                .iter()
                .map(|&recipient_list| all.begin_reading(recipient_list))
                .collect(),
        )
    }

    pub fn audiences(audiences: &[Audience]) -> Self {
        Self::Audiences { audiences: audiences.to_vec(), cursor: None }
    }

    /// Adds one slice of recipients to `found`, and tells whether that was the last.
    pub fn advance(
        &mut self,
        now: Time,
        (index, all, table): Sources,
        found: &mut Vec<Slot>,
    ) -> bool {
        match self {
            Self::RecipientLists(readings) => {
                readings.pop_if(|reading| all.read(reading, table, SLICE_WORK, found));
                readings.is_empty()
            }
            Self::Audiences { audiences, cursor: progress } => {
                let Some(Audience { target, services, until }) = audiences.last() else {
                    return true;
                };
                let cursor = progress.get_or_insert_with(|| index.search(target));
                if now < *until {
                    index.advance(cursor, target, services.bits(), &mut { SLICE_WORK }, found);
                }
                if now >= *until || cursor.is_finished() {
                    audiences.pop();
                    *progress = None;
                }
                audiences.is_empty()
            }
        }
    }
}

/// Puts what a long search finds in the order of the slots. In the index's order, fetching each
/// subscriber from memory costs a quarter of the whole fan-out, and more the larger the crowd.
#[derive(Default)]
pub struct Sorter {
    pub marks: SlotSet,
    slices: usize,
    is_draining: bool,
    has_all: bool,
}

impl Sorter {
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
            self.marks = SlotSet::new(sources.2.end());
        }
        if self.is_draining {
            self.marks.drain(SLICE_WORK, found);
            self.is_draining = !self.marks.is_empty();
            return self.has_all && !self.is_draining;
        }
        for _ in 0..SLICES_PER_CALL {
            self.has_all = search.advance(now, sources, found);
            found.drain(..).for_each(|slot| self.marks.insert(slot));
            self.slices += 1;
            self.is_draining = self.has_all || self.slices.is_multiple_of(GATHERED_SLICES);
            if self.is_draining {
                break;
            }
        }
        false
    }
}
