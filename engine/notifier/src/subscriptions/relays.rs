//! Subscribers that pass our alerts on, and so must not miss the end of any.
//!
//! A relay may have alerts from an earlier subscription, which no recipient list here shows. So one
//! that asks for it is owed every Update and Cancel that is still known, and each new one. That
//! includes superseded ones that link a chain: a Cancel that names only an Update would otherwise
//! leave that Update's original in force at a relay that never saw the Update.

use capcast_model::alert::AlertId;
use capcast_model::limits;

use super::Subscriptions;
use super::flags::Flags;
use crate::next_hops::NextHops;
use crate::slots::Slot;

/// Every subscription with [`Flags::RELAY`] is listed here. Some that are listed may have gone.
#[derive(Default)]
pub struct Relays(Vec<Relay>);

struct Relay {
    slot: Slot,
    /// Alerts up to this one were there before it subscribed.
    backlog_until: AlertId,
}

impl Relays {
    pub fn backlog_until(&self, slot: Slot) -> AlertId {
        self.0.iter().find(|relay| relay.slot == slot).map_or(0, |relay| relay.backlog_until)
    }
}

impl Subscriptions {
    /// The slots that may be relays.
    pub fn relays(&self) -> Vec<Slot> {
        self.relays.0.iter().map(|relay| relay.slot).collect()
    }

    /// Past a limit it stays an ordinary subscriber, which its response shows.
    pub fn admit_relay(&mut self, slot: Slot, hops: &NextHops, newest: AlertId) {
        self.relays.0.retain(|known| known.slot != slot && self.table[known.slot].is(Flags::RELAY));
        let hop = |slot: Slot| &hops[self.table[slot].hop];
        let is_neighbour = |known: &&Relay| {
            !hop(known.slot).is_down()
                && self.peer(known.slot, hops).ip() == self.peer(slot, hops).ip()
        };
        let neighbours = self.relays.0.iter().filter(is_neighbour).count();
        if neighbours >= limits::ADDRESS_RELAYS && !hop(slot).flow().ends().trusted {
            return;
        }
        if self.relays.0.len() >= limits::DOWNSTREAM_RELAYS {
            // A relay that is restarted leaves its old subscription behind.
            let gone = self.relays.0.iter().position(|known| hop(known.slot).is_down());
            let Some(gone) = gone.map(|at| self.relays.0.remove(at)) else { return };
            self.table[gone.slot].flags.remove(Flags::RELAY);
        }
        self.table[slot].flags.insert(Flags::RELAY);
        self.relays.0.push(Relay { slot, backlog_until: newest });
    }
}
