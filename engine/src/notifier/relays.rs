//! Subscribers that pass our alerts on, and so must not miss the end of any.
//!
//! A relay may have alerts from an earlier subscription, which no roll here shows. So one that asks
//! for it is owed every Update and Cancel that is still known, and each new one. That includes
//! superseded ones that link a chain: a Cancel that names only an Update would otherwise leave that
//! Update's original in force at a relay that never saw the Update.

use super::Notifier;
use super::ledger::Reason;
use super::subscription::{Flags, Stage};
use super::table::Slot;
use crate::bulletin::PreparedAlert;
use crate::clock::Time;
use crate::limits;

impl Notifier {
    /// Past the limit it stays an ordinary subscriber, which its response shows.
    pub(super) fn admit_relay(&mut self, slot: Slot) {
        self.relays.retain(|&known| known != slot && self.table[known].is(Flags::RELAY));
        if self.relays.len() < limits::DOWNSTREAM_RELAYS {
            self.table[slot].flags.insert(Flags::RELAY);
            self.relays.push(slot);
        }
    }

    /// Does nothing for an ordinary subscriber.
    pub(super) fn catch_up(&mut self, slot: Slot) {
        if self.table[slot].is(Flags::RELAY) {
            let owed = self.board.all().filter(|alert| self.is_for_relay(slot, alert));
            let owed: Vec<_> = owed.map(|alert| alert.id).collect();
            owed.into_iter().for_each(|id| self.owe_if_live(slot, id, Reason::Relayed));
        }
    }

    pub(super) fn owe_relays(&mut self, now: Time, alert: &PreparedAlert) {
        for slot in self.relays.clone() {
            if self.is_for_relay(slot, alert) {
                self.owe_if_live(slot, alert.id, Reason::Relayed);
                self.settle(now, slot);
            }
        }
    }

    pub(super) fn settle_relays(&mut self, now: Time) {
        self.relays.clone().into_iter().for_each(|slot| self.settle(now, slot));
    }

    fn is_for_relay(&self, slot: Slot, alert: &PreparedAlert) -> bool {
        let subscription = &self.table[slot];
        subscription.is(Flags::RELAY)
            && subscription.stage == Stage::Active
            && subscription.channel() == alert.channel
            && alert.heading.supersedes()
    }
}
