//! Subscribers that pass our alerts on, and so must not miss the end of any.
//!
//! A relay may have alerts from an earlier subscription, which no recipient list here shows. So one that asks
//! for it is owed every Update and Cancel that is still known, and each new one. That includes
//! superseded ones that link a chain: a Cancel that names only an Update would otherwise leave that
//! Update's original in force at a relay that never saw the Update.

use std::cmp::Reverse;

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::limits;
use capcast_model::time::Time;

use super::deliveries::Reason;
use super::subscription::{Flags, Stage};
use crate::Notifier;
use crate::slots::Slot;

#[derive(Clone, Copy)]
pub struct Relay {
    pub slot: Slot,
    /// Alerts up to this one were there before it subscribed.
    backlog_until: AlertId,
}

impl Notifier {
    /// Past a limit it stays an ordinary subscriber, which its response shows.
    pub(crate) fn admit_relay(&mut self, slot: Slot) {
        self.relays.retain(|known| known.slot != slot && self.table[known.slot].is(Flags::RELAY));
        let hop = |slot: Slot| &self.hops[self.table[slot].hop];
        let is_neighbour = |known: &&Relay| {
            !hop(known.slot).is_down() && self.peer(known.slot).ip() == self.peer(slot).ip()
        };
        let neighbours = self.relays.iter().filter(is_neighbour).count();
        if neighbours >= limits::ADDRESS_RELAYS && !hop(slot).flow().ends().trusted {
            return;
        }
        if self.relays.len() >= limits::DOWNSTREAM_RELAYS {
            // A relay that is restarted leaves its old subscription behind.
            let gone = self.relays.iter().position(|known| hop(known.slot).is_down());
            let Some(gone) = gone.map(|at| self.relays.remove(at)) else { return };
            self.table[gone.slot].flags.remove(Flags::RELAY);
        }
        self.table[slot].flags.insert(Flags::RELAY);
        self.relays.push(Relay { slot, backlog_until: self.alerts.newest() });
    }

    /// What a relay has to catch up on may be a day's messages. So that goes after what is new, the
    /// latest first. Links stay last.
    pub(crate) fn put_backlog_last(&self, slot: Slot, alerts: &mut [&PreparedAlert]) {
        let relay = self.relays.iter().find(|known| known.slot == slot);
        let until = relay.map_or(0, |relay| relay.backlog_until);
        alerts.sort_by_key(|alert| {
            let is_link = self.alerts.is_link(alert.id);
            (is_link, (is_link || alert.id <= until).then_some(Reverse(alert.id)))
        });
    }

    /// Does nothing for an ordinary subscriber.
    pub(crate) fn catch_up(&mut self, slot: Slot) {
        if self.table[slot].is(Flags::RELAY) {
            let owed = self.alerts.all().filter(|alert| self.is_for_relay(slot, alert));
            let owed: Vec<_> = owed.map(|alert| alert.id).collect();
            owed.into_iter().for_each(|id| self.owe_if_live(slot, id, Reason::Relayed));
        }
    }

    pub(crate) fn owe_relays(&mut self, now: Time, alert: &PreparedAlert) {
        for Relay { slot, .. } in self.relays.clone() {
            if self.is_for_relay(slot, alert) {
                self.owe_if_live(slot, alert.id, Reason::Relayed);
                self.settle(now, slot);
            }
        }
    }

    pub(crate) fn settle_relays(&mut self, now: Time) {
        self.relays.clone().into_iter().for_each(|relay| self.settle(now, relay.slot));
    }

    fn is_for_relay(&self, slot: Slot, alert: &PreparedAlert) -> bool {
        let subscription = &self.table[slot];
        subscription.is(Flags::RELAY)
            && subscription.stage == Stage::Active
            && subscription.channel() == alert.channel
            && alert.heading.supersedes()
    }
}
