//! A shard's subscriptions: who they are, what they ask for, and how long they last.
//!
//! Each has a slot in the table, and other parts refer to it by that number. Its place and services
//! are in the index under the same number. This folder also has the rules for accepting a
//! SUBSCRIBE, and the form in which a subscription is stored.

mod admission;
mod deliveries;
mod dialog;
mod expiry;
mod filters;
mod flags;
mod pacing;
mod path;
mod record;
mod relays;
mod subscribe;
mod subscriber;
mod subscription;
mod table;
mod terms;

use std::sync::Arc;

use admission::Admission;
pub use admission::Load;
use capcast_indexer::Index;
use capcast_model::alert::Channel;
use capcast_model::keys::Tag;
use capcast_model::time::Time;
use capcast_protocol::service::Services;
pub use deliveries::{AcknowledgedSets, Entry, Reason, State};
use dialog::Dialogs;
use expiry::Expiries;
pub use filters::Filters;
use filters::Selection;
pub use flags::Flags;
pub use pacing::{GAP, RateControl, RateSteps, rates_of, steps_of};
pub use path::notify_flow;
pub use record::FlowFor;
use relays::Relays;
pub use subscribe::{Arrival, Checked, Purpose};
pub use subscriber::Subscriber;
pub use subscription::{Stage, Subscription};
pub use table::{PREFETCH_AHEAD, SCANNED_SLOTS, Table};
pub use terms::Terms;

use crate::Settings;
use crate::next_hops::NextHops;
use crate::sip_timers::TRANSACTION_TIMEOUT;
use crate::slots::Slot;

/// Long enough for the NOTIFY in flight, a `pending` one and the final one all to time out.
const ENDING: u64 = 3 * TRANSACTION_TIMEOUT;

/// The table of subscriptions, with all that has to agree with it.
///
/// An occupied slot holds one use of its hop and, unless its peer is trusted, one unit of its
/// address's quota. It is in the index of its channel from when its filters are set until it is
/// closed, and its deadline is noted for expiry. Slots are filled and freed only here.
pub struct Subscriptions {
    settings: Arc<Settings>,
    table: Table,
    dialogs: Dialogs,
    /// One for each channel.
    indexes: [Index; 2],
    expiries: Expiries,
    admission: Admission,
    relays: Relays,
}

impl Subscriptions {
    pub fn new(settings: Arc<Settings>) -> Self {
        let (table, dialogs, indexes, expiries, admission, relays) = Default::default();
        Self { settings, table, dialogs, indexes, expiries, admission, relays }
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub fn subscriber(&self, slot: Slot) -> Subscriber<'_> {
        Subscriber::new(self, slot)
    }

    #[inline]
    pub fn index_of(&self, channel: Channel) -> &Index {
        &self.indexes[channel as usize]
    }

    /// The slot of a dialog that lasts and has not ended.
    pub fn find_stored(&self, tag: Tag) -> Option<Slot> {
        self.table.find_tag(tag).filter(|&slot| self.table[slot].is(Flags::STORED))
    }

    /// Takes up the boundaries that a reload has brought.
    pub fn follow_policy(&mut self) {
        let policy = self.settings.policy.load();
        self.indexes.iter_mut().for_each(|index| index.follow(&policy.gazetteer));
    }

    /// Puts filters in force. The usual single filter is kept only in the index and the dialog.
    pub fn set_filters(&mut self, slot: Slot, filters: Filters) {
        let (subscription, selection) = (&mut self.table[slot], filters.selection());
        let index = &mut self.indexes[subscription.channel() as usize];
        index.insert(slot, selection.services.bits(), &selection.places);
        subscription.change_extras(|extras| {
            extras.filters = filters.plain_id().is_none().then_some(filters)
        });
    }

    fn filters(&self, slot: Slot) -> Filters {
        let subscription = &self.table[slot];
        let kept = subscription.extras.as_ref().and_then(|extras| extras.filters.clone());
        let indexed = self.indexes[subscription.channel() as usize].get(slot);
        match (kept, subscription.dialog.fields().filter_id, indexed) {
            (Some(filters), ..) => filters,
            (None, "", _) | (None, _, None) => Filters::default(),
            (None, id, Some((topics, places))) => {
                Filters::plain(id, Selection { services: Services::from_bits(topics), places })
            }
        }
    }

    /// It has answered a NOTIFY, so its address was not forged.
    pub fn note_proven(&mut self, slot: Slot) {
        self.admission.set_unproven(&mut self.table[slot], false);
    }

    /// From here on it is owed only its final NOTIFY, which takes what is waiting.
    pub fn begin_ending(&mut self, now: Time, slot: Slot) {
        self.table[slot].stage = Stage::Ending;
        self.set_deadline(slot, now + ENDING);
    }

    /// Keeps only the dialog, so that a late copy of its SUBSCRIBE cannot bring it back (Timer J).
    pub fn close(&mut self, now: Time, slot: Slot) {
        let subscription = &mut self.table[slot];
        self.indexes[subscription.channel() as usize].remove(slot);
        (subscription.stage, subscription.deliveries, subscription.extras) =
            (Stage::Closed, Default::default(), None);
        subscription.flags.remove(Flags::OWES_ANSWER);
        self.set_deadline(slot, now + TRANSACTION_TIMEOUT);
    }

    /// Frees a slot that has no NOTIFY in flight.
    pub fn remove(&mut self, slot: Slot, hops: &mut NextHops) {
        self.admission.set_unproven(&mut self.table[slot], false);
        self.leave_quota(slot, hops);
        hops.release(self.table[slot].hop);
        self.indexes[self.table[slot].channel() as usize].remove(slot);
        self.table.vacate(slot);
    }
}

impl std::ops::Index<Slot> for Subscriptions {
    type Output = Subscription;

    #[inline]
    fn index(&self, slot: Slot) -> &Subscription {
        &self.table[slot]
    }
}

impl std::ops::IndexMut<Slot> for Subscriptions {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Subscription {
        &mut self.table[slot]
    }
}
