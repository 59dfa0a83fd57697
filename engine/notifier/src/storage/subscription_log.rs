//! This shard's part of the log of subscriptions.
//!
//! Once more than half of that is outdated, the store begins a new log and every shard writes its
//! subscriptions again, a page at a time between fan-outs. Then the old log goes.

use capcast_model::time::Moment;
use capcast_records::log;
use capcast_records::log::Change;

use crate::next_hops::NextHops;
use crate::slots::Slot;
use crate::subscriptions::{Flags, Subscription, Subscriptions};

/// After each restart a dialog's CSeq goes on this much above the stored one. It is stored again
/// halfway there, and so never goes backwards, with no write for each NOTIFY.
pub const CSEQ_STRIDE: u32 = 4096;
/// What `Subscription::stored_size` counts in.
const SIZE_UNIT: usize = 16;
/// What one batch takes of a rewrite.
const REWRITE_BYTES: usize = 512 << 10;
const TYPICAL_RECORD_BYTES: usize = 256;

/// The changes that the log has yet to get, and how much of it is outdated.
///
/// `subscriptions` counts the slots with [`Flags::STORED`], and `current` adds up their
/// `stored_size`. Every slot with [`Flags::CHANGED`] is in `changed`.
#[derive(Default)]
pub struct SubscriptionLog {
    /// Changes so far. The records of `changed` go after them, as they are when the page is taken.
    page: Vec<u8>,
    changed: Vec<Slot>,
    /// All that are stored, which are those that last and have not ended.
    subscriptions: usize,
    /// The bytes that this shard has in the log, and about those of them that still count.
    logged: usize,
    current: usize,
    /// By this much the outdated bytes may exceed the current ones.
    tolerated: usize,
    /// The next slot to be written again.
    rewrite: Option<Slot>,
}

impl SubscriptionLog {
    pub(super) fn new(tolerated: usize) -> Self {
        Self { tolerated, ..Self::default() }
    }

    /// A subscription that is to be stored from now on.
    pub fn add(&mut self, subscription: &mut Subscription) {
        subscription.flags.insert(Flags::STORED);
        self.subscriptions += 1;
    }

    /// Has the subscription written again, if it is one that is stored.
    #[inline]
    pub fn mark_changed(&mut self, slot: Slot, subscription: &mut Subscription) {
        if is_unchanged(subscription) {
            subscription.flags.insert(Flags::CHANGED);
            self.changed.push(slot);
        }
    }

    /// After each new NOTIFY. See [`CSEQ_STRIDE`].
    #[inline]
    pub fn reserve_cseqs(&mut self, slot: Slot, subscription: &mut Subscription) {
        if subscription.local_cseq.is_multiple_of(CSEQ_STRIDE / 2) {
            self.mark_changed(slot, subscription);
        }
    }

    /// This takes a few bytes in place of a whole record, unless one is to be written anyway.
    pub fn note_verified(&mut self, subscription: &Subscription) {
        if is_unchanged(subscription) {
            log::append(&mut self.page, subscription.tag(), Change::Verified);
        }
    }

    pub fn remove(&mut self, subscription: &mut Subscription) {
        if subscription.is(Flags::STORED) {
            subscription.flags.remove(Flags::STORED);
            log::append(&mut self.page, subscription.tag(), Change::Removed);
            self.subscriptions -= 1;
            self.note_size(subscription, 0);
        }
    }

    /// The subscription's latest record takes so many bytes.
    pub fn note_size(&mut self, subscription: &mut Subscription, bytes: usize) {
        let size = bytes.div_ceil(SIZE_UNIT).try_into().unwrap_or(u16::MAX);
        let old = std::mem::replace(&mut subscription.stored_size, size);
        self.current += SIZE_UNIT * usize::from(size);
        self.current -= SIZE_UNIT * usize::from(old);
    }

    /// Earlier runs have left so many bytes of this shard's dialogs in the log.
    pub fn note_restored(&mut self, bytes: usize) {
        self.logged += bytes;
    }

    /// The store has begun a new log, which is to get every subscription.
    pub fn begin_rewrite(&mut self) {
        (self.rewrite, self.logged) = (Some(0), 0);
    }

    pub(super) fn subscriptions(&self) -> usize {
        self.subscriptions
    }

    pub(super) fn has_work(&self) -> bool {
        !self.page.is_empty() || !self.changed.is_empty() || self.is_rewriting()
    }

    pub(super) fn is_rewriting(&self) -> bool {
        self.rewrite.is_some()
    }

    /// Marks another page's worth of a rewrite as changed, and tells whether that was the last.
    pub(super) fn advance_rewrite(&mut self, subscriptions: &mut Subscriptions) -> bool {
        let Some(mut next) = self.rewrite else { return false };
        let (end, mut bytes) = (subscriptions.table().end(), 0);
        while next < end && bytes < REWRITE_BYTES {
            self.mark_changed(next, &mut subscriptions[next]);
            bytes += SIZE_UNIT * (1 + usize::from(subscriptions[next].stored_size));
            next += 1;
        }
        self.rewrite = (next < end).then_some(next);
        self.rewrite.is_none()
    }

    pub(super) fn take_page(
        &mut self,
        now: Moment,
        run: u32,
        subscriptions: &mut Subscriptions,
        hops: &NextHops,
    ) -> Vec<u8> {
        let (mut page, mut changed) =
            (std::mem::take(&mut self.page), std::mem::take(&mut self.changed));
        // A slot is here twice if it has had two subscriptions since the last page.
        changed.sort_unstable();
        changed.dedup();
        changed.iter().for_each(|&slot| subscriptions[slot].flags.remove(Flags::CHANGED));
        changed.retain(|&slot| subscriptions[slot].is(Flags::STORED));
        page.reserve(changed.len() * TYPICAL_RECORD_BYTES);
        let routes = &mut String::new();
        for slot in changed {
            let record = subscriptions.record(now, slot, run, hops, routes);
            let bytes = log::append(&mut page, subscriptions[slot].tag(), Change::Put(&record));
            self.note_size(&mut subscriptions[slot], bytes);
        }
        self.logged += page.len();
        page
    }

    /// The bytes that a new log would take, if it is time to ask for one.
    pub(super) fn outdated(&self) -> Option<usize> {
        let is_outdated = self.logged > 2 * self.current + self.tolerated;
        (is_outdated && !self.is_rewriting()).then_some(self.current)
    }
}

/// Whether it is stored, and not about to be written again.
#[inline]
fn is_unchanged(subscription: &Subscription) -> bool {
    subscription.flags.intersection(Flags::STORED | Flags::CHANGED) == Flags::STORED
}
