//! The alerts that a shard knows, and which of them may still be sent.
//!
//! An alert is live until it is superseded or stopped. It is then retired, but stays known while a
//! NOTIFY in flight may have to repeat it. A retired Update may also be kept as a link, which only
//! relays are sent. For part of its life an alert is on offer, and goes to newcomers too.

use std::sync::Arc;

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::time::Time;
use foldhash::HashMap;

use crate::subscriptions::{Entry, Flags, State, Subscriber};

/// The alerts as the intake has announced them. Only live alerts are on offer.
#[derive(Default)]
pub struct ActiveAlerts {
    known: HashMap<AlertId, KnownAlert>,
    /// What latecomers get, and until when.
    offers: Vec<(Arc<PreparedAlert>, Time)>,
    newest: AlertId,
}

struct KnownAlert {
    alert: Arc<PreparedAlert>,
    added_at: Time,
    retired: bool,
    /// When it was superseded, if it is kept as a link of its chain.
    linked_at: Option<Time>,
}

impl ActiveAlerts {
    pub fn add(&mut self, now: Time, alert: Arc<PreparedAlert>) {
        self.newest = self.newest.max(alert.id);
        self.known
            .insert(alert.id, KnownAlert { alert, added_at: now, retired: false, linked_at: None });
    }

    pub fn added_at(&self, id: AlertId) -> Option<Time> {
        self.known.get(&id).map(|known| known.added_at)
    }

    pub fn newest(&self) -> AlertId {
        self.newest
    }

    /// Returns whether the alert was not on offer until now, and so has to be matched.
    pub fn offer(&mut self, now: Time, id: AlertId, until: Time) -> bool {
        let was_offered = self.offers(now).any(|alert| alert.id == id);
        self.offers.retain(|(alert, until)| alert.id != id && *until > now);
        let alert = self.live(id).filter(|_| until > now).cloned();
        let is_offered = alert.is_some();
        self.offers.extend(alert.map(|alert| (alert, until)));
        is_offered && !was_offered
    }

    pub fn retire(&mut self, id: AlertId) {
        self.offers.retain(|(alert, _)| alert.id != id);
        self.known.entry(id).and_modify(|known| known.retired = true);
    }

    pub fn link(&mut self, now: Time, id: AlertId) {
        self.known.entry(id).and_modify(|known| known.linked_at = Some(now));
    }

    pub fn linked_at(&self, id: AlertId) -> Option<Time> {
        self.known.get(&id)?.linked_at
    }

    pub fn is_link(&self, id: AlertId) -> bool {
        self.linked_at(id).is_some()
    }

    pub fn remove(&mut self, id: AlertId) {
        self.retire(id);
        self.known.remove(&id);
    }

    pub fn offers(&self, now: Time) -> impl Iterator<Item = &PreparedAlert> {
        self.offers.iter().filter(move |(_, until)| *until > now).map(|(alert, _)| &**alert)
    }

    pub fn all(&self) -> impl Iterator<Item = &PreparedAlert> {
        self.known.values().map(|known| &*known.alert)
    }

    /// Retired alerts too, since a retransmission must repeat its original.
    #[inline]
    pub fn get(&self, id: AlertId) -> Option<&PreparedAlert> {
        self.known.get(&id).map(|known| &*known.alert)
    }

    #[inline]
    pub fn live(&self, id: AlertId) -> Option<&Arc<PreparedAlert>> {
        self.known.get(&id).filter(|known| !known.retired).map(|known| &known.alert)
    }

    /// Like [`live`](Self::live), but for a relay also a link of a chain.
    #[inline]
    pub fn sendable(&self, id: AlertId, is_for_relay: bool) -> Option<&PreparedAlert> {
        let is_wanted =
            |known: &&KnownAlert| !known.retired || (is_for_relay && known.linked_at.is_some());
        self.known.get(&id).filter(is_wanted).map(|known| &*known.alert)
    }

    /// The alert of an entry that has been waiting, unless it was superseded or has expired.
    /// A link of a chain counts only `with_links`.
    #[inline]
    pub fn still_owed(
        &self,
        now: Time,
        subscriber: Subscriber,
        entry: Entry,
        with_links: bool,
    ) -> Option<&PreparedAlert> {
        let alert = self.sendable(entry.alert(), with_links)?;
        // It matched when it was entered, so the index is asked again only if an `info` has
        // expired.
        let none_expired = || alert.audiences.iter().all(|audience| audience.until > now);
        (entry.follows() || none_expired() || subscriber.matches(now, alert)).then_some(alert)
    }

    /// The subscriber's alerts in this state that may still be sent to it.
    #[inline]
    pub fn waiting(
        &self,
        now: Time,
        subscriber: Subscriber,
        state: State,
    ) -> impl Iterator<Item = &PreparedAlert> {
        let entries = subscriber.deliveries().with(state);
        entries.filter_map(move |entry| {
            self.deliverable(now, subscriber, entry, subscriber.is(Flags::RELAY))
        })
    }

    /// The entries of alerts in force that the subscriber has not confirmed.
    pub fn unconfirmed(&self, now: Time, subscriber: Subscriber) -> impl Iterator<Item = Entry> {
        let entries = subscriber.deliveries().open();
        entries.filter(move |&entry| self.deliverable(now, subscriber, entry, false).is_some())
    }

    #[inline]
    fn deliverable(
        &self,
        now: Time,
        subscriber: Subscriber,
        entry: Entry,
        with_links: bool,
    ) -> Option<&PreparedAlert> {
        self.still_owed(now, subscriber, entry, with_links)
            .filter(|alert| subscriber.may_read(&alert.readers))
    }
}
