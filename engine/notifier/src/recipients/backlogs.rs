//! Newcomers who match more alerts than they can be sent at once.
//!
//! On a busy day, someone with no filter matches tens of thousands. Entering them all would hold up
//! other work, and let a few strangers take gigabytes. So such a newcomer is owed the most urgent,
//! and the next ones as those are sent. Alerts that come later find it by their own fan-outs.

use std::collections::VecDeque;

use capcast_model::limits;
use capcast_model::time::Time;
use foldhash::HashMap;

use super::{Owing, Recipients};
use crate::active_alerts::{ActiveAlerts, Position};
use crate::slots::Slot;
use crate::subscriptions::{Flags, Reason, State, Subscriptions};

/// So many are looked at before other work gets its turn.
const OFFERS_PER_SLICE: usize = 512;

/// Every slot in `due` that has a backlog is marked as due there.
#[derive(Default)]
pub struct Backlogs {
    by_slot: HashMap<Slot, Backlog>,
    due: VecDeque<Slot>,
}

struct Backlog {
    /// The first offer that has not been looked at.
    next: Position,
    reason: Reason,
    is_due: bool,
}

impl Backlogs {
    pub fn remove(&mut self, slot: Slot) {
        if !self.by_slot.is_empty() {
            self.by_slot.remove(&slot);
        }
    }
}

impl Recipients {
    /// Looks at one slice of the offers from `first` on, and notes where to go on.
    pub(super) fn owe_offers_from(
        &mut self,
        now: Time,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        (first, reason): (Position, Reason),
        alerts: &ActiveAlerts,
    ) {
        let (offers, mut owed) = (alerts.offers_from(first, subscriptions.subscriber(slot)), 0);
        for (looked_at, next) in offers.enumerate() {
            if looked_at == OFFERS_PER_SLICE || owed == limits::BACKLOG_STEP {
                self.backlogs.by_slot.insert(slot, Backlog { next, reason, is_due: false });
                return;
            }
            if let Some(alert) = alerts.offered(now, next.alert)
                && subscriptions.subscriber(slot).matches(now, alert)
            {
                let owing = self.owe(subscriptions, slot, alert, reason, alerts);
                owed += usize::from(owing == Owing::New);
            }
        }
    }

    /// For a subscriber with many deliveries, after any change. It drops those at the front that
    /// are over, so that none is passed over twice, and has more entered if few are left.
    #[inline]
    pub fn tend_backlog(
        &mut self,
        now: Time,
        subscriptions: &mut Subscriptions,
        slot: Slot,
        alerts: &ActiveAlerts,
    ) {
        if subscriptions[slot].deliveries.is_sorted() {
            drop_ended_at_front(now, subscriptions, slot, alerts);
        }
        let Some(backlog) = self.backlogs.by_slot.get_mut(&slot) else { return };
        let next = subscriptions[slot].deliveries.with(State::Owed).take(limits::MULTIPART_ALERTS);
        let ahead = next.filter(|entry| entry.rank() <= backlog.next.rank).count();
        if ahead < limits::MULTIPART_ALERTS && !std::mem::replace(&mut backlog.is_due, true) {
            self.backlogs.due.push_back(slot);
        }
    }

    /// Enters more for one subscriber who has run short, and gives its slot.
    pub fn advance_backlog(
        &mut self,
        now: Time,
        subscriptions: &mut Subscriptions,
        alerts: &ActiveAlerts,
    ) -> Option<Slot> {
        let slot = self.backlogs.due.pop_front()?;
        let is_due = self.backlogs.by_slot.get(&slot).is_some_and(|backlog| backlog.is_due);
        if is_due
            && let Some(Backlog { next, reason, .. }) = self.backlogs.by_slot.remove(&slot)
            && subscriptions[slot].is_open()
        {
            self.owe_offers_from(now, subscriptions, slot, (next, reason), alerts);
        }
        Some(slot)
    }
}

fn drop_ended_at_front(
    now: Time,
    subscriptions: &mut Subscriptions,
    slot: Slot,
    alerts: &ActiveAlerts,
) {
    for state in [State::Owed, State::SetAside] {
        let subscriber = subscriptions.subscriber(slot);
        let ended = subscriber.deliveries().with(state).take_while(|&entry| {
            alerts.still_owed(now, subscriber, entry, subscriber.is(Flags::RELAY)).is_none()
        });
        for entry in ended.collect::<Vec<_>>() {
            subscriptions[slot].deliveries.remove(entry.alert());
        }
    }
}
