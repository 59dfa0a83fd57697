//! Entering alerts as owed.

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::delivery::Count;
use capcast_model::time::Time;
use smallvec::SmallVec;

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::{Filters, Flags, Reason};

impl Notifier {
    /// Puts filters in force: what no longer fits stops waiting, and active alerts that fit are owed.
    pub(crate) fn install(&mut self, now: Time, slot: Slot, filters: Filters, reason: Reason) {
        self.jobs.forget(slot);
        self.subscriptions.set_filters(slot, filters);
        let mut deliveries = std::mem::take(&mut self.subscriptions[slot].deliveries);
        let subscriber = self.subscriptions.subscriber(slot);
        deliveries.retain_owed(|entry| {
            entry.follows()
                || self
                    .alerts
                    .live(entry.alert())
                    .is_some_and(|alert| subscriber.matches(now, alert))
        });
        let offered: SmallVec<[_; 4]> = self
            .alerts
            .offers(now)
            .filter(|alert| subscriber.matches(now, alert))
            .map(|alert| alert.id)
            .collect();
        self.subscriptions[slot].deliveries = deliveries;
        offered.into_iter().for_each(|id| self.owe_if_live(slot, id, reason));
    }

    pub(crate) fn owe_if_live(&mut self, slot: Slot, id: AlertId, reason: Reason) {
        let alert = self.alerts.sendable(id, self.subscriptions[slot].is(Flags::RELAY));
        if alert.is_some_and(|alert| self.subscriptions.subscriber(slot).may_read(&alert.readers)) {
            self.owe(slot, id, reason);
        }
    }

    /// Tells whether the subscriber was not owed it, and has not had it.
    #[inline]
    pub(crate) fn owe(&mut self, slot: Slot, id: AlertId, reason: Reason) -> bool {
        let (subscription, alerts) = (&mut self.subscriptions[slot], &self.alerts);
        let is_relay = subscription.is(Flags::RELAY);
        let is_new =
            subscription.deliveries.owe(id, reason, |id| alerts.sendable(id, is_relay).is_some());
        if is_new {
            self.pending_writes.count(id, Count::Matched);
            self.owed.slots.insert(slot);
        }
        is_new
    }

    /// Does nothing for an ordinary subscriber.
    pub(crate) fn catch_up(&mut self, slot: Slot) {
        if self.subscriptions[slot].is(Flags::RELAY) {
            let owed = self
                .alerts
                .all()
                .filter(|alert| self.subscriptions.subscriber(slot).must_relay(alert));
            let owed: Vec<_> = owed.map(|alert| alert.id).collect();
            owed.into_iter().for_each(|id| self.owe_if_live(slot, id, Reason::Relayed));
        }
    }

    pub(crate) fn owe_relays(&mut self, now: Time, alert: &PreparedAlert) {
        for slot in self.subscriptions.relays() {
            if self.subscriptions.subscriber(slot).must_relay(alert) {
                self.owe_if_live(slot, alert.id, Reason::Relayed);
                self.settle(now, slot);
            }
        }
    }

    pub(crate) fn settle_relays(&mut self, now: Time) {
        self.subscriptions.relays().into_iter().for_each(|slot| self.settle(now, slot));
    }
}
