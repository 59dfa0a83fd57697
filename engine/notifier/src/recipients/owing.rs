//! Who is owed an alert.
//!
//! An alert finds its subscribers by a fan-out. A subscriber who was not there for that finds its
//! alerts by [`Recipients::owe_newcomer`]. Both end in [`Recipients::owe`], which is the only place
//! where an alert becomes owed, and so the one that checks who may be sent it.

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::delivery::Count;
use capcast_model::time::Time;

use super::Recipients;
use crate::active_alerts::{ActiveAlerts, Position};
use crate::slots::Slot;
use crate::subscriptions::{Flags, Reason, Subscriptions};

/// What came of an attempt to enter an alert as owed.
#[derive(Clone, Copy, PartialEq)]
pub enum Owing {
    New,
    /// The subscriber was owed it already, or has had it.
    Known,
    /// Its subscription has ended, or it is not entitled to the alert.
    Denied,
}

/// How a subscription, or its filter, came to be newer than the alerts.
#[derive(Clone, Copy)]
pub enum Newcomer<'a> {
    Subscribed,
    ChangedFilters,
    /// From the store. A relay catches up only once its deliveries have been restored too.
    Restored,
    /// From another node, which may not have got round to these.
    TakenOver {
        unsent: &'a [(AlertId, Reason)],
    },
}

impl Recipients {
    #[inline(always)]
    pub fn owe(
        &mut self,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        alert: &PreparedAlert,
        reason: Reason,
        alerts: &ActiveAlerts,
    ) -> Owing {
        let subscriber = subscriptions.subscriber(slot);
        if !subscriber.is_open() || !subscriber.may_read(&alert.readers) {
            return Owing::Denied;
        }
        let subscription = &mut subscriptions[slot];
        let is_relay = subscription.is(Flags::RELAY);
        let rank = match reason {
            Reason::Matches | Reason::Latecomer => alert.rank,
            Reason::Follows(rank) => rank,
            Reason::Relayed => alerts.best_rank(alert),
        };
        let is_live = |id| alerts.sendable(id, is_relay).is_some();
        let sets = (!is_relay).then_some(&mut self.acknowledged_sets);
        if !subscription.deliveries.owe(alert.id, (rank, reason), sets, is_live) {
            return Owing::Known;
        }
        self.count(alert.id, Count::Matched);
        self.owed.insert(slot);
        Owing::New
    }

    /// Brings a subscriber whose filters have just been set up to date. What no longer fits stops
    /// waiting, and it is owed each alert on offer that does fit.
    pub fn owe_newcomer(
        &mut self,
        now: Time,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        newcomer: Newcomer,
        alerts: &ActiveAlerts,
    ) {
        drop_unmatched(now, subscriptions, slot, alerts);
        // Those who were subscribed all along have been waiting for it, and latecomers have not.
        let reason = match newcomer {
            Newcomer::Subscribed | Newcomer::ChangedFilters => Reason::Latecomer,
            Newcomer::Restored | Newcomer::TakenOver { .. } => Reason::Matches,
        };
        self.backlogs.remove(slot);
        if alerts.has_offers() {
            self.owe_offers(now, subscriptions, slot, reason, alerts);
        }
        if let Newcomer::TakenOver { unsent } = newcomer {
            self.owe_each(subscriptions, slot, unsent.iter().copied(), alerts);
        }
        if matches!(newcomer, Newcomer::Subscribed | Newcomer::TakenOver { .. }) {
            self.catch_up_relay(subscriptions, slot, alerts);
        }
    }

    fn owe_offers(
        &mut self,
        now: Time,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        reason: Reason,
        alerts: &ActiveAlerts,
    ) {
        let Some(near) = alerts.near(subscriptions.subscriber(slot)) else {
            return self.owe_offers_from(
                now,
                subscriptions,
                slot,
                (Position::FIRST, reason),
                alerts,
            );
        };
        for alert in near.into_iter().filter_map(|id| alerts.offered(now, id)) {
            if subscriptions.subscriber(slot).matches(now, alert) {
                self.owe(subscriptions, slot, alert, reason, alerts);
            }
        }
    }

    /// A relay is owed every Update and Cancel that is still known. Others are owed nothing.
    pub fn catch_up_relay(
        &mut self,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        alerts: &ActiveAlerts,
    ) {
        if subscriptions[slot].is(Flags::RELAY) {
            let subscriber = subscriptions.subscriber(slot);
            let owed = alerts.all().filter(|alert| subscriber.must_relay(alert));
            let owed: Vec<_> = owed.map(|alert| (alert.id, Reason::Relayed)).collect();
            self.owe_each(subscriptions, slot, owed, alerts);
        }
    }

    /// Leaves out those that have been superseded.
    pub fn owe_each(
        &mut self,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        owed: impl IntoIterator<Item = (AlertId, Reason)>,
        alerts: &ActiveAlerts,
    ) {
        for (id, reason) in owed {
            if let Some(alert) = alerts.sendable(id, subscriptions[slot].is(Flags::RELAY)) {
                self.owe(subscriptions, slot, alert, reason, alerts);
            }
        }
    }
}

/// An Update or Cancel of something that was sent stays owed, wherever the subscriber moves.
fn drop_unmatched(now: Time, subscriptions: &mut Subscriptions, slot: Slot, alerts: &ActiveAlerts) {
    let mut deliveries = std::mem::take(&mut subscriptions[slot].deliveries);
    let subscriber = subscriptions.subscriber(slot);
    deliveries.retain_owed(|entry| {
        entry.follows()
            || alerts.live(entry.alert()).is_some_and(|alert| subscriber.matches(now, alert))
    });
    subscriptions[slot].deliveries = deliveries;
}
