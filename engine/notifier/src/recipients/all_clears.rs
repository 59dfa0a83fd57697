//! Keeps a Cancel from those for whom the warning goes on.
//!
//! When a warning is split and one half is cancelled, the Cancel is for all who had the whole. But
//! someone in the other half is sent the Update that stands for them, which ends the whole too. They
//! get the Cancel only if they had a warning for their own place that nothing else ends. The cancelled
//! half does not count, though they may have been sent it as an end of the whole.

use capcast_model::alert::AlertId;
use capcast_model::limits;
use capcast_model::time::Time;
use smallvec::SmallVec;

use super::Recipients;
use crate::active_alerts::ActiveAlerts;
use crate::slots::Slot;
use crate::subscriptions::{Entry, Flags, State, Subscriptions};

impl Recipients {
    pub fn is_spared(
        &mut self,
        now: Time,
        subscriptions: &Subscriptions,
        slot: Slot,
        cancel: AlertId,
        alerts: &ActiveAlerts,
    ) -> bool {
        let subscriber = subscriptions.subscriber(slot);
        let stands = |&update: &AlertId| {
            let update = alerts.live(update);
            update.is_some_and(|it| subscriber.matches(now, it) && subscriber.may_read(&it.readers))
        };
        let followers = alerts.followers(cancel);
        let not_replaced = followers.iter().filter(|some| !some.standing.iter().any(stands));
        let not_replaced: SmallVec<[_; 4]> = not_replaced.collect();
        if subscriber.is(Flags::RELAY) || not_replaced.len() == followers.len() {
            return false;
        }
        let mut is_on = |list| self.lists.contains(list, slot, subscriptions.table());
        let loaded = not_replaced.iter().flat_map(|some| &some.loaded);
        let had = loaded.filter_map(|&id| alerts.get(id)).filter(|it| is_on(it.recipient_list));
        let had: SmallVec<[_; 4]> = had.collect();
        if had.is_empty() {
            // The area of one that has been let go is not known, and may have been theirs.
            return !not_replaced.iter().flat_map(|some| &some.lists).any(|&list| is_on(list));
        }
        !had.iter().any(|alert| subscriber.matches(Time::default(), alert))
    }

    /// Just before a NOTIFY is begun, since the Update may have come while the Cancel waited.
    pub fn drop_spared(
        &mut self,
        now: Time,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        alerts: &ActiveAlerts,
    ) {
        // Those that are dropped make room for others in the NOTIFY.
        loop {
            let next = [State::Owed, State::SetAside].into_iter().flat_map(|state| {
                subscriptions[slot].deliveries.with(state).take(limits::MULTIPART_ALERTS)
            });
            let spared = next.map(Entry::alert).filter(|&id| {
                alerts.is_partial(id) && self.is_spared(now, subscriptions, slot, id, alerts)
            });
            let spared: SmallVec<[_; 4]> = spared.collect();
            if spared.is_empty() {
                return;
            }
            spared.into_iter().for_each(|id| subscriptions[slot].deliveries.remove(id));
        }
    }
}
