//! Finding an alert's recipients, a slice at a time.
//!
//! They are either those whom the index has in its audiences, or those on the recipient lists of
//! the messages that it ends. Subscribers may come and go between slices, and one may be found
//! twice.

use capcast_indexer::Cursor;
use capcast_model::alert::{Audience, Channel, RecipientListId};
use capcast_model::time::Time;

use crate::recipients::{Reading, RecipientLists};
use crate::slots::{Slot, SlotSet};
use crate::subscriptions::Subscriptions;

/// In units of one subscriber found. Small enough that those found are still in the cache when
/// their NOTIFYs are written.
pub const SLICE_WORK: usize = 512;

/// Where a search looks.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub subscriptions: &'a Subscriptions,
    pub lists: &'a RecipientLists,
}

/// A search through some recipient lists or some audiences. Both are worked off from the end.
pub enum Search {
    Lists(Reading),
    Audiences { channel: Channel, audiences: Vec<Audience>, cursor: Option<Cursor> },
}

impl Search {
    /// For those who are on these lists now.
    pub fn lists(ids: &[RecipientListId], all: &RecipientLists) -> Self {
        Self::Lists(all.begin_reading(ids))
    }

    pub fn audiences(channel: Channel, audiences: &[Audience]) -> Self {
        Self::Audiences { channel, audiences: audiences.to_vec(), cursor: None }
    }

    /// Adds one slice of recipients to `found`, and tells whether that was the last.
    pub fn advance(&mut self, now: Time, sources: Sources, found: &mut Vec<Slot>) -> bool {
        let Sources { subscriptions, lists } = sources;
        match self {
            Self::Lists(reading) => lists.read(reading, subscriptions.table(), SLICE_WORK, found),
            Self::Audiences { channel, audiences, cursor: progress } => {
                let Some(Audience { target, services, until }) = audiences.last() else {
                    return true;
                };
                let index = subscriptions.index_of(*channel);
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

    /// Runs the whole search at once. Each recipient comes once, in the order of the slots.
    pub fn finish(mut self, now: Time, sources: Sources) -> Vec<Slot> {
        let (mut found, mut all, mut is_finished) = (Vec::new(), SlotSet::default(), false);
        while !is_finished {
            is_finished = self.advance(now, sources, &mut found);
            found.drain(..).for_each(|slot| all.insert(slot));
        }
        while !all.is_empty() {
            all.drain(usize::MAX, &mut found);
        }
        found
    }
}
