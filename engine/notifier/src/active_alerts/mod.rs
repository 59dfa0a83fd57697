//! The alerts that a shard knows, and which of them may still be sent.
//!
//! An alert is live until it is superseded or stopped. It is then retired, but stays known while a
//! NOTIFY in flight may have to repeat it. A retired Update may also be kept as a link, which only
//! relays are sent. For part of its life an alert is on offer, and goes to newcomers too.

mod offers;

use std::sync::Arc;

use capcast_indexer::{Rect, TargetIndex};
use capcast_model::alert::{AlertId, Followers, PreparedAlert, Rank};
use capcast_model::time::Time;
use foldhash::HashMap;
use offers::Offers;
pub use offers::Position;
use smallvec::SmallVec;

use crate::subscriptions::{Entry, Flags, State, Subscriber};

/// An index is of no use for a place that has more alerts than this near it.
const MOST_NEAR: usize = 256;

/// The alerts as the intake has announced them. Only live alerts are on offer or have followers.
#[derive(Default)]
pub struct ActiveAlerts {
    known: HashMap<AlertId, KnownAlert>,
    /// All that are known, for each channel.
    indexes: [TargetIndex; 2],
    /// Also those whose offer has lapsed by itself.
    offers: Offers,
    newest: AlertId,
}

struct KnownAlert {
    alert: Arc<PreparedAlert>,
    added_at: Time,
    retired: bool,
    /// When it was superseded, if it is kept as a link of its chain.
    linked_at: Option<Time>,
    offered_until: Time,
    followers: Arc<[Followers]>,
    /// It is a Cancel, and an Update that goes on may stand for some of its followers.
    is_partial: bool,
}

impl ActiveAlerts {
    pub fn add(&mut self, now: Time, alert: Arc<PreparedAlert>) {
        self.newest = self.newest.max(alert.id);
        self.indexes[alert.channel as usize].insert(alert.id, alert.bounds());
        let known = KnownAlert {
            alert,
            added_at: now,
            retired: false,
            linked_at: None,
            offered_until: Time::default(),
            followers: Arc::default(),
            is_partial: false,
        };
        self.known.insert(known.alert.id, known);
    }

    /// Returns whether the alert is on offer, and so has to be matched again.
    pub fn widen(&mut self, now: Time, alert: &Arc<PreparedAlert>) -> bool {
        let Some(known) = self.known.get_mut(&alert.id) else { return false };
        let index = &mut self.indexes[alert.channel as usize];
        index.remove(alert.id, known.alert.bounds());
        index.insert(alert.id, alert.bounds());
        self.offers.remove(&known.alert);
        known.alert = Arc::clone(alert);
        let until = std::mem::take(&mut known.offered_until);
        self.offer(now, alert.id, until)
    }

    pub fn added_at(&self, id: AlertId) -> Option<Time> {
        self.known.get(&id).map(|known| known.added_at)
    }

    pub fn newest(&self) -> AlertId {
        self.newest
    }

    /// Returns whether the alert was not on offer until now, and so has to be matched.
    pub fn offer(&mut self, now: Time, id: AlertId, until: Time) -> bool {
        let Some(known) = self.known.get_mut(&id).filter(|known| !known.retired) else {
            return false;
        };
        let was_offered = std::mem::replace(&mut known.offered_until, until) > now;
        match until > now {
            true => self.offers.insert(&known.alert),
            false => self.offers.remove(&known.alert),
        }
        until > now && !was_offered
    }

    /// Gives those that it had before.
    pub fn set_followers(&mut self, id: AlertId, followers: &Arc<[Followers]>) -> Arc<[Followers]> {
        let Some(known) = self.known.get_mut(&id).filter(|known| !known.retired) else {
            return Arc::default();
        };
        known.is_partial = followers.iter().any(|some| !some.standing.is_empty());
        std::mem::replace(&mut known.followers, Arc::clone(followers))
    }

    pub fn followers(&self, id: AlertId) -> &[Followers] {
        self.known.get(&id).map_or(&[], |known| &known.followers)
    }

    /// Whether it is a Cancel that some of its followers may be spared.
    #[inline]
    pub fn is_partial(&self, id: AlertId) -> bool {
        self.known.get(&id).is_some_and(|known| known.is_partial)
    }

    /// The highest that it has for anyone.
    pub fn best_rank(&self, alert: &PreparedAlert) -> Rank {
        self.followers(alert.id).iter().map(|some| some.rank).fold(alert.rank, Rank::min)
    }

    pub fn retire(&mut self, id: AlertId) {
        let Some(known) = self.known.get_mut(&id) else { return };
        self.offers.remove(&known.alert);
        (known.retired, known.offered_until) = (true, Time::default());
        (known.followers, known.is_partial) = (Arc::default(), false);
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
        if let Some(KnownAlert { alert, .. }) = self.known.remove(&id) {
            self.indexes[alert.channel as usize].remove(id, alert.bounds());
        }
    }

    pub fn has_offers(&self) -> bool {
        !self.offers.is_empty()
    }

    pub fn offered(&self, now: Time, id: AlertId) -> Option<&PreparedAlert> {
        self.known.get(&id).filter(|known| known.offered_until > now).map(|known| &*known.alert)
    }

    /// All known alerts that the subscriber may match, or `None` if there may be many.
    pub fn near(&self, subscriber: Subscriber) -> Option<SmallVec<[AlertId; 8]>> {
        let (index, mut near) = (&self.indexes[subscriber.channel() as usize], SmallVec::new());
        for bounds in subscriber.bounds() {
            if bounds == Rect::EVERYWHERE {
                return None;
            }
            near.extend(index.near(bounds).take(MOST_NEAR + 1));
            if near.len() > MOST_NEAR {
                return None;
            }
        }
        near.sort_unstable();
        near.dedup();
        Some(near)
    }

    /// The same however many there are.
    pub fn all_near(&self, subscriber: Subscriber) -> impl Iterator<Item = &PreparedAlert> {
        let near = self.near(subscriber).unwrap_or_else(|| self.known.keys().copied().collect());
        near.into_iter().filter_map(|id| self.get(id))
    }

    /// The offers from `first` on that the subscriber may match, the most urgent first.
    pub fn offers_from(
        &self,
        first: Position,
        subscriber: Subscriber,
    ) -> impl Iterator<Item = Position> + use<'_> {
        let bounds = subscriber.bounds().fold(Rect::EMPTY, Rect::union);
        self.offers.from(first, (subscriber.channel(), subscriber.services()), bounds)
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

    /// Like [`live`](Self::live), unless each subscriber needs a second look before it is sent.
    #[inline]
    pub fn live_for_all(&self, id: AlertId) -> Option<&PreparedAlert> {
        let is_wanted = |known: &&KnownAlert| !known.retired && !known.is_partial;
        self.known.get(&id).filter(is_wanted).map(|known| &*known.alert)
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

    /// The subscriber's alerts in this state that may still be sent to it, with their ranks.
    #[inline]
    pub fn waiting(
        &self,
        now: Time,
        subscriber: Subscriber,
        state: State,
    ) -> impl Iterator<Item = (Rank, &PreparedAlert)> {
        let entries = subscriber.deliveries().with(state);
        entries.filter_map(move |entry| {
            let alert = self.deliverable(now, subscriber, entry, subscriber.is(Flags::RELAY))?;
            Some((entry.rank(), alert))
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
