//! This shard's part of the log of subscriptions.
//!
//! Once more than half of that is outdated, the store begins a new log and every shard writes its
//! subscriptions again, a page at a time between fan-outs. Then the old log goes.

use capcast_model::keys::Tag;
use capcast_model::time::Moment;
use capcast_records::log::Change;
use capcast_records::{Write, log};

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::{Flags, Subscription};

/// What `Subscription::stored_size` counts in.
const SIZE_UNIT: usize = 16;
/// What one batch takes of a rewrite.
const REWRITE_BYTES: usize = 512 << 10;
const TYPICAL_RECORD_BYTES: usize = 256;

#[derive(Default)]
pub struct SubscriptionLog {
    /// Changes so far. The records of `changed` go after them, as they are when the page is taken.
    page: Vec<u8>,
    /// All that are stored, which are those that last and have not ended.
    pub subscriptions: usize,
    changed: Vec<Slot>,
    /// The bytes that this shard has in the log, and about those of them that still count.
    pub logged: usize,
    current: usize,
    /// The next slot to be written again.
    rewrite: Option<Slot>,
}

impl SubscriptionLog {
    pub fn has_work(&self) -> bool {
        !self.page.is_empty() || !self.changed.is_empty() || self.rewrite.is_some()
    }

    /// A subscription that is to be stored from now on.
    pub fn add(&mut self, subscription: &mut Subscription) {
        subscription.flags.insert(Flags::STORED);
        self.subscriptions += 1;
    }

    pub fn remove(&mut self, tag: Tag) {
        log::append(&mut self.page, tag, Change::Removed);
    }
}

impl Notifier {
    pub fn subscriptions(&self) -> usize {
        self.subscription_log.subscriptions
    }

    /// The store has begun a new log.
    pub fn handle_new_log(&mut self) {
        (self.subscription_log.rewrite, self.subscription_log.logged) = (Some(0), 0);
    }

    pub(crate) fn may_rewrite(&self) -> bool {
        self.subscription_log.rewrite.is_some() && !self.matching.is_busy()
    }

    /// Has the subscription written again, if it is one that is stored.
    #[inline]
    pub(crate) fn mark_changed(&mut self, slot: Slot) {
        let flags = &mut self.subscriptions[slot].flags;
        if flags.intersection(Flags::STORED | Flags::CHANGED) == Flags::STORED {
            flags.insert(Flags::CHANGED);
            self.subscription_log.changed.push(slot);
        }
    }

    pub(crate) fn store_verification(&mut self, slot: Slot) {
        if self.subscriptions[slot].is(Flags::STORED)
            && !self.subscriptions[slot].is(Flags::CHANGED)
        {
            log::append(
                &mut self.subscription_log.page,
                self.subscriptions[slot].tag(),
                Change::Verified,
            );
        }
    }

    pub(crate) fn unstore(&mut self, slot: Slot) {
        if self.subscriptions[slot].is(Flags::STORED) {
            self.subscriptions[slot].flags.remove(Flags::STORED);
            self.subscription_log.remove(self.subscriptions[slot].tag());
            self.subscription_log.subscriptions -= 1;
            self.note_stored_size(slot, 0);
        }
    }

    pub(crate) fn note_stored_size(&mut self, slot: Slot, bytes: usize) {
        let size = bytes.div_ceil(SIZE_UNIT).try_into().unwrap_or(u16::MAX);
        let old = std::mem::replace(&mut self.subscriptions[slot].stored_size, size);
        self.subscription_log.current += SIZE_UNIT * usize::from(size);
        self.subscription_log.current -= SIZE_UNIT * usize::from(old);
    }

    pub(crate) fn take_page(&mut self, now: Moment, writes: &mut Vec<Write>) {
        let is_rewritten = self.may_rewrite() && self.advance_rewrite();
        let (mut page, mut changed) = (
            std::mem::take(&mut self.subscription_log.page),
            std::mem::take(&mut self.subscription_log.changed),
        );
        changed.sort_unstable();
        changed.dedup();
        changed.iter().for_each(|&slot| self.subscriptions[slot].flags.remove(Flags::CHANGED));
        changed.retain(|&slot| self.subscriptions[slot].is(Flags::STORED));
        page.reserve(changed.len() * TYPICAL_RECORD_BYTES);
        for slot in changed {
            let bytes = log::append(
                &mut page,
                self.subscriptions[slot].tag(),
                Change::Put(&self.subscriptions.record(now, slot, self.storage.run, &self.hops)),
            );
            self.note_stored_size(slot, bytes);
        }
        let subscription_log = &mut self.subscription_log;
        subscription_log.logged += page.len();
        writes.extend((!page.is_empty()).then_some(Write::Page(page)));
        writes.extend(is_rewritten.then_some(Write::LogIsRewritten));
        let is_outdated = subscription_log.logged
            > 2 * subscription_log.current + self.settings.outdated_log_bytes;
        writes.extend(
            (is_outdated && subscription_log.rewrite.is_none())
                .then_some(Write::LogIsOutdated(subscription_log.current)),
        );
    }

    /// Tells whether that was the last of it.
    fn advance_rewrite(&mut self) -> bool {
        let (mut next, mut bytes) = (self.subscription_log.rewrite.unwrap_or_default(), 0);
        while next < self.subscriptions.table().end() && bytes < REWRITE_BYTES {
            self.mark_changed(next);
            bytes += SIZE_UNIT * (1 + usize::from(self.subscriptions[next].stored_size));
            next += 1;
        }
        self.subscription_log.rewrite =
            Some(next).filter(|&next| next < self.subscriptions.table().end());
        self.subscription_log.rewrite.is_none()
    }
}
