//! Who is owed each alert, who has been sent it, and who has confirmed it.
//!
//! Each subscription has an entry for each of its alerts, which goes from owed to in flight to
//! acknowledged. Every such step has consequences outside the slot: a count for operators, a place
//! on the alert's recipient list, a write for the store. So the steps are taken here.

mod all_clears;
mod backlogs;
mod by_id;
mod lists;
mod owing;
mod pending_writes;

use backlogs::Backlogs;
use by_id::ById;
use capcast_model::alert::{AlertId, PreparedAlert, RecipientListId};
use capcast_model::delivery::{Count, Counts};
use capcast_model::keys::Tag;
use capcast_model::time::{Moment, Time};
pub use lists::{Reading, RecipientLists};
pub use owing::{Newcomer, Owing};
pub use pending_writes::PendingWrites;

use crate::active_alerts::ActiveAlerts;
use crate::slots::{Slot, SlotSet};
use crate::subscriptions::{
    AcknowledgedSets, Entry, Flags, State, Subscriber, Subscription, Subscriptions, Table,
};

/// The progress of all alerts on this shard.
///
/// Whoever has been sent an alert is on its recipient list, and that and each confirmation are
/// either stored or among the pending writes. Whoever has an alert unconfirmed is in `owed`, or
/// with the count that has borrowed that set.
#[derive(Default)]
pub struct Recipients {
    lists: RecipientLists,
    /// The slots that may be owed something.
    owed: SlotSet,
    /// What has happened to each alert since its shared counters were last added to.
    counts: ById<Counts>,
    backlogs: Backlogs,
    acknowledged_sets: AcknowledgedSets,
    pending_writes: PendingWrites,
}

impl Recipients {
    pub fn lists(&self) -> &RecipientLists {
        &self.lists
    }

    pub fn pending_writes(&mut self) -> &mut PendingWrites {
        &mut self.pending_writes
    }

    /// Puts an alert that is owed in flight.
    #[inline(always)]
    pub fn send(&mut self, subscriptions: &mut Subscriptions, slot: Slot, alert: &PreparedAlert) {
        self.count(alert.id, Count::Sent);
        let subscription = &mut subscriptions[slot];
        if subscription.deliveries.send(alert.id) {
            self.pending_writes.add_recipient(alert.recipient_list, subscription.tag());
            self.lists.add_recipient(alert.recipient_list, slot, subscriptions.table());
        }
    }

    /// A NOTIFY with alerts has left, or may have.
    #[inline]
    pub fn note_sent(&mut self, now: Time) {
        self.pending_writes.note_sent(now);
    }

    /// The NOTIFY in flight has had a 2xx. Tells whether it had any alerts.
    pub fn confirm(&mut self, subscription: &mut Subscription) -> bool {
        for entry in subscription.deliveries.with(State::InFlight) {
            self.note_confirmed(entry, subscription.tag());
            if subscription.is(Flags::SHORTENED) {
                self.count(entry.alert(), Count::Shortened);
            }
        }
        subscription.deliveries.shift(State::InFlight, State::Acknowledged)
    }

    /// The same where `entry` went whole, and was the last that the subscriber had open.
    #[inline(always)]
    pub fn confirm_last(&mut self, slot: Slot, subscription: &mut Subscription, entry: Entry) {
        self.note_confirmed(entry, subscription.tag());
        subscription.deliveries.shift(State::InFlight, State::Acknowledged);
        self.owed.remove(slot);
    }

    /// Counts a failure for each alert of the NOTIFY in flight.
    pub fn count_failed(&mut self, subscription: &Subscription) {
        subscription
            .deliveries
            .with(State::InFlight)
            .for_each(|entry| self.count(entry.alert(), Count::Failed));
    }

    /// Counts what a subscriber is still owed as its subscription ends.
    pub fn count_lost(&mut self, now: Time, subscriber: Subscriber, alerts: &ActiveAlerts) {
        alerts
            .unconfirmed(now, subscriber)
            .for_each(|entry| self.count(entry.alert(), Count::Lost));
    }

    /// Lists a subscriber who was sent an alert by another node, or may have been before a crash.
    pub fn add_to_list(&mut self, list: RecipientListId, slot: Slot, table: &Table) {
        self.lists.add_recipient(list, slot, table);
        self.pending_writes.add_recipient(list, table[slot].tag());
    }

    /// The subscriber has confirmed this alert to another node.
    pub fn note_confirmed_elsewhere(&mut self, subscription: &mut Subscription, alert: AlertId) {
        subscription.deliveries.restore(alert);
        self.pending_writes.acknowledge(alert, subscription.tag());
    }

    /// The store has this confirmation already.
    #[inline]
    pub fn restore_confirmed(&mut self, subscription: &mut Subscription, alert: AlertId) {
        subscription.deliveries.restore_stored(alert, &mut self.acknowledged_sets);
    }

    /// The store has about so many on this list.
    pub fn expect_on_list(&mut self, list: RecipientListId, count: usize, table: &Table) {
        self.lists.expect(list, count, table);
    }

    /// Lists a subscriber whom the store has listed already.
    pub fn restore_to_list(&mut self, list: RecipientListId, slot: Slot, table: &Table) {
        self.lists.add_recipient(list, slot, table);
    }

    /// The slot's subscriber has gone.
    pub fn remove(&mut self, slot: Slot) {
        self.lists.remove(slot);
        self.backlogs.remove(slot);
    }

    pub fn forget_list(&mut self, list: RecipientListId) {
        self.lists.forget(list);
    }

    /// Drops those who have gone from the longest lists. No search may be reading one.
    pub fn prune_lists(&mut self, table: &Table) {
        self.lists.prune(table);
    }

    /// Frees some of the lists' memory, if it can. No search may be reading one.
    pub fn shrink_a_list(&mut self, table: &Table) -> bool {
        self.lists.merge_one(table)
    }

    pub fn may_be_owed_any(&self) -> bool {
        !self.owed.is_empty()
    }

    /// For a count, which gives back those who are still owed something.
    pub fn take_owed(&mut self) -> SlotSet {
        std::mem::take(&mut self.owed)
    }

    pub fn return_owed(&mut self, slot: Slot) {
        self.owed.insert(slot);
    }

    /// Adds to the counters that all shards share. `published` gets what was added for each alert,
    /// and the milliseconds since that was accepted.
    pub fn publish_counts(
        &mut self,
        now: Moment,
        alerts: &ActiveAlerts,
        published: &mut Vec<(Counts, u64)>,
    ) {
        for (alert, counts) in self.counts.drain() {
            let Some(alert) = alerts.get(alert) else { continue };
            let milliseconds =
                u64::try_from(now.date.as_millisecond() - alert.accepted_at).unwrap_or(0);
            alert.counters.add(counts, milliseconds);
            published.push((counts, milliseconds));
        }
    }

    #[inline]
    fn note_confirmed(&mut self, entry: Entry, tag: Tag) {
        self.count(entry.alert(), Count::Confirmed);
        self.pending_writes.acknowledge(entry.alert(), tag);
        if entry.is_latecomer() {
            self.count(entry.alert(), Count::Latecomer);
        }
    }

    #[inline]
    fn count(&mut self, alert: AlertId, what: Count) {
        self.counts.entry(alert)[what as usize] += 1;
    }
}
