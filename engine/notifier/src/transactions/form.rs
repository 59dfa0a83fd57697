//! The form in which an alert suits a subscriber's whole path: whole, in gzip, or a shorter copy.
//!
//! The largest that fits is chosen. What fits depends on the next proxy's limit, on whether the last
//! hop is UDP, and on what has failed for this subscriber. Each NOTIFY's fate teaches both the
//! proxy's limit and the subscriber's.

use capcast_model::alert::{AlertId, Bodies};
use capcast_model::limits::{DATAGRAM_BYTES, SHORTER_BODY_BYTES, UNFRAGMENTED_BYTES};
use capcast_model::time::Time;

use super::failure::Failure;
use super::notify_body::NotifyBody;
use crate::Notifier;
use crate::next_hops::{Failed, Hop};
use crate::slots::Slot;
use crate::subscriptions::{Entry, Flags, State, Subscription};

/// The headers of a NOTIFY have no more than this besides their dialog's text.
const FIXED_HEAD_BYTES: usize = 700;
/// A datagram that a proxy makes of our NOTIFY has that proxy's own headers too.
const RELAYED_DATAGRAM_BYTES: usize = DATAGRAM_BYTES - 1024;

impl Subscription {
    /// At most the size of a NOTIFY with a body of so many bytes.
    #[inline]
    pub fn notify_bytes(&self, body: usize) -> usize {
        FIXED_HEAD_BYTES + self.dialog().bytes() + body
    }

    /// Whether gzip is better than plain for a NOTIFY of this size that would fit either way.
    #[inline]
    fn prefers_gzip(&self, hop: &Hop, bytes: usize) -> bool {
        let is_strained = || hop.is_strained();
        self.accepts().gzip()
            && bytes > UNFRAGMENTED_BYTES
            && (self.is(Flags::LAST_HOP_UDP) || is_strained())
    }

    /// Whether a body of so many bytes goes as it is, and tries no proxy's limit.
    #[inline]
    pub fn takes_whole(&self, hop: &Hop, body: usize) -> bool {
        let bytes = self.notify_bytes(body);
        hop.share().is_none_or(|share| share.takes(bytes))
            && (bytes <= RELAYED_DATAGRAM_BYTES || !self.is(Flags::LAST_HOP_UDP))
            && !self.prefers_gzip(hop, bytes)
    }

    /// Chooses among an alert's bodies, for a NOTIFY of at most `ceiling` bytes.
    pub fn choose_form(&mut self, hop: &Hop, bodies: &Bodies, ceiling: usize) {
        let shortening = self.flags.number(Flags::SHORTENING);
        let most = shortening.checked_sub(1).map_or(usize::MAX, |at| SHORTER_BODY_BYTES[at]);
        for (copy, body) in bodies.all().enumerate() {
            let plain = self.notify_bytes(body.plain.len());
            let wants_gzip =
                self.accepts().gzip() && (plain > ceiling || self.prefers_gzip(hop, plain));
            let gzip = body.gzip.as_ref().filter(|_| wants_gzip);
            self.flags.set_number(Flags::COPY, copy);
            self.flags.set(Flags::GZIP, gzip.is_some());
            let length = gzip.unwrap_or(&body.plain).len();
            if length <= most && self.notify_bytes(length) <= ceiling {
                return;
            }
        }
    }
}

impl Notifier {
    /// The largest NOTIFY with this alert that is expected to reach the subscriber.
    pub(crate) fn ceiling(&self, now: Time, slot: Slot, alert: AlertId) -> usize {
        let subscription = &self.subscriptions[slot];
        let last_hop = subscription.is(Flags::LAST_HOP_UDP).then_some(RELAYED_DATAGRAM_BYTES);
        let share = self.hops[subscription.hop()].share();
        let limits = [
            last_hop,
            share.map(|share| share.given_limit()),
            share.and_then(|share| share.with_sizes(|sizes| sizes.limit(now, alert))),
        ];
        limits.into_iter().flatten().min().unwrap_or(usize::MAX)
    }

    fn bytes_in_flight(&self, slot: Slot) -> usize {
        let subscription = &self.subscriptions[slot];
        subscription.notify_bytes(NotifyBody::of(subscription, &self.alerts, None).body_bytes())
    }

    /// Whether the NOTIFY in flight is larger than its path has since turned out to take.
    pub(crate) fn is_oversized(&self, now: Time, slot: Slot) -> bool {
        let first = self.subscriptions[slot].deliveries.with(State::InFlight).next();
        first.is_some_and(|it| self.bytes_in_flight(slot) > self.ceiling(now, slot, it.alert()))
    }

    /// As the NOTIFY in flight is sent for the first time, or again on a new link.
    pub(crate) fn note_size_sent(&mut self, now: Time, slot: Slot) {
        let subscription = &self.subscriptions[slot];
        let Some(share) = self.hops[subscription.hop()].share() else { return };
        let bytes = self.bytes_in_flight(slot);
        let is_trial = !share.takes(bytes);
        if is_trial {
            share.with_sizes(|sizes| sizes.note_trial(now, bytes));
        }
        self.subscriptions[slot].flags.set(Flags::TRIAL, is_trial);
    }

    /// As it ends, with `None` for a 2xx.
    pub(crate) fn note_size_outcome(&self, now: Time, slot: Slot, failure: Option<Failure>) {
        let subscription = &self.subscriptions[slot];
        let share = self.hops[subscription.hop()].share();
        let Some(share) = share.filter(|_| subscription.is(Flags::TRIAL)) else { return };
        let bytes = self.bytes_in_flight(slot);
        let failed = match failure {
            None => return share.with_sizes(|sizes| sizes.note_passed(now, bytes)),
            // Anyone can subscribe where a large alert is in force, and refuse it.
            Some(_) if subscription.deliveries.with(State::InFlight).any(Entry::is_latecomer) => {
                return;
            }
            Some(failure) if failure.is_for_size() => Failed::AsTooLarge,
            Some(Failure::Silence | Failure::Overtaken) => Failed::BySilence,
            Some(Failure::Refused { .. }) => Failed::Otherwise,
        };
        share.with_sizes(|sizes| sizes.note_failed(now, bytes, failed, self.alerts.newest()));
    }

    /// Has the alerts in flight go in a smaller form next time, and tells whether there is one.
    pub(crate) fn shorten(&mut self, slot: Slot, failure: Failure) -> bool {
        let subscription = &self.subscriptions[slot];
        let failed = NotifyBody::of(subscription, &self.alerts, None).body_bytes();
        let alerts = subscription.deliveries.with(State::InFlight);
        let has_smaller = alerts
            .filter_map(|it| self.alerts.get(it.alert())?.bodies.shorter.last())
            .any(|copy| copy.plain.len() < failed);
        let is_datagram = subscription.gets_datagrams(&self.hops[subscription.hop()]);
        // A path that loses fragments loses them all.
        let step = match failure {
            Failure::Silence | Failure::Overtaken if is_datagram => {
                Some(SHORTER_BODY_BYTES.len() - 1)
            }
            _ => SHORTER_BODY_BYTES.iter().position(|&bytes| bytes < failed),
        };
        let is_further = |&step: &usize| step >= subscription.flags.number(Flags::SHORTENING);
        let Some(step) = step.filter(|step| has_smaller && is_further(step)) else { return false };
        self.subscriptions[slot].flags.set_number(Flags::SHORTENING, step + 1);
        true
    }
}
