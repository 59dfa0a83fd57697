//! Asking whether an alert is for one subscriber.
//!
//! The answer depends on more than the slot: the subscriber's place is in the index, and its
//! entitlements are in the policy. A [`Subscriber`] lends all that for reading.

use std::ops::Deref;

use capcast_indexer::Rect;
use capcast_model::alert::{AlertId, Audience, PreparedAlert, Readers};
use capcast_model::time::Time;

use super::Subscriptions;
use super::deliveries::Deliveries;
use super::flags::Flags;
use super::subscription::{Stage, Subscription};
use crate::slots::Slot;

/// A subscription that can be asked about its filters and entitlements.
#[derive(Clone, Copy)]
pub struct Subscriber<'a> {
    subscription: &'a Subscription,
    slot: Slot,
    all: &'a Subscriptions,
}

impl<'a> Subscriber<'a> {
    #[inline]
    pub(super) fn new(all: &'a Subscriptions, slot: Slot) -> Self {
        Self { subscription: &all[slot], slot, all }
    }

    #[inline]
    pub fn deliveries(self) -> &'a Deliveries {
        &self.subscription.deliveries
    }

    /// Whether it is on the alert's channel, and one unexpired `info` fits its area and services.
    pub fn matches(self, now: Time, alert: &PreparedAlert) -> bool {
        self.channel() == alert.channel
            && alert.audiences.iter().any(|audience| audience.until > now && self.fits(audience))
    }

    pub fn fits(self, audience: &Audience) -> bool {
        self.all.index_of(self.channel()).matches(
            self.slot,
            &audience.target,
            audience.services.bits(),
        )
    }

    /// A box for each of its places.
    pub fn bounds(self) -> impl Iterator<Item = Rect> {
        self.all.index_of(self.channel()).bounds(self.slot)
    }

    pub fn services(self) -> u16 {
        self.all.index_of(self.channel()).topics(self.slot)
    }

    /// Whatever services it asks for.
    pub fn is_in_area(self, audience: &Audience) -> bool {
        self.all.index_of(self.channel()).matches(self.slot, &audience.target, u16::MAX)
    }

    /// By the policy in force now, so a reload takes an entitlement away at once.
    #[inline]
    pub fn may_read(self, readers: &Readers) -> bool {
        matches!(readers, Readers::Everyone)
            || self.account().is_some_and(|name| {
                let policy = self.all.settings.policy.load();
                policy.accounts.get(&**name).is_some_and(|account| account.cover(readers))
            })
    }

    /// Whether it is a relay, and this an Update or Cancel that it gets whatever its filter.
    pub fn must_relay(self, alert: &PreparedAlert) -> bool {
        self.is(Flags::RELAY)
            && self.stage == Stage::Active
            && self.channel() == alert.channel
            && alert.heading.supersedes()
    }

    /// For a relay, the newest alert that was there before it subscribed.
    pub fn backlog_until(self) -> AlertId {
        self.all.relays.backlog_until(self.slot)
    }
}

impl Deref for Subscriber<'_> {
    type Target = Subscription;

    #[inline]
    fn deref(&self) -> &Subscription {
        self.subscription
    }
}
