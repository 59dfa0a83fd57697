//! The form in which an alert suits a subscriber's whole path: whole, in gzip, or a shorter copy.
//!
//! The largest that fits is chosen. What fits depends on the next proxy's limit, on whether the
//! last hop is UDP, and on what has failed for this subscriber. Each NOTIFY's outcome adjusts both
//! the proxy's limit and the subscriber's.

use capcast_model::alert::{AlertId, Bodies};
use capcast_model::limits::{DATAGRAM_BYTES, SHORTER_BODY_BYTES, UNFRAGMENTED_BYTES};
use capcast_model::time::Time;

use super::notify_body::NotifyBody;
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::{Failed, Hop};
use crate::subscriptions::{Entry, Flags, State, Subscription};

/// The headers of a NOTIFY have no more than this besides their dialog's text.
const FIXED_HEAD_BYTES: usize = 700;
/// A datagram that a proxy makes of our NOTIFY has that proxy's own headers too.
const RELAYED_DATAGRAM_BYTES: usize = DATAGRAM_BYTES - 1024;

/// At most the size of a NOTIFY with a body of so many bytes.
#[inline]
pub fn notify_bytes(subscription: &Subscription, body: usize) -> usize {
    FIXED_HEAD_BYTES + subscription.dialog().bytes() + body
}

/// Whether gzip is better than plain for a NOTIFY of this size that would fit either way.
#[inline]
fn prefers_gzip(subscription: &Subscription, hop: &Hop, bytes: usize) -> bool {
    subscription.accepts().gzip()
        && bytes > UNFRAGMENTED_BYTES
        && (subscription.is(Flags::LAST_HOP_UDP) || hop.is_strained())
}

/// Whether a body of so many bytes goes as it is, and tries no proxy's limit.
#[inline]
pub fn takes_whole(subscription: &Subscription, hop: &Hop, body: usize) -> bool {
    let bytes = notify_bytes(subscription, body);
    hop.share().is_none_or(|share| share.takes(bytes))
        && (bytes <= RELAYED_DATAGRAM_BYTES || !subscription.is(Flags::LAST_HOP_UDP))
        && !prefers_gzip(subscription, hop, bytes)
}

/// Chooses among an alert's bodies, for a NOTIFY of at most `ceiling` bytes.
pub fn choose_form(subscription: &mut Subscription, hop: &Hop, bodies: &Bodies, ceiling: usize) {
    let shortening = subscription.flags.number(Flags::SHORTENING);
    let most = shortening.checked_sub(1).map_or(usize::MAX, |at| SHORTER_BODY_BYTES[at]);
    for (copy, body) in bodies.all().enumerate() {
        let plain = notify_bytes(subscription, body.plain.len());
        let wants_gzip = subscription.accepts().gzip()
            && (plain > ceiling || prefers_gzip(subscription, hop, plain));
        let gzip = body.gzip.as_ref().filter(|_| wants_gzip);
        subscription.flags.set_number(Flags::COPY, copy);
        subscription.flags.set(Flags::GZIP, gzip.is_some());
        let length = gzip.unwrap_or(&body.plain).len();
        if length <= most && notify_bytes(subscription, length) <= ceiling {
            return;
        }
    }
}

/// The largest NOTIFY with this alert that is expected to reach the subscriber.
pub fn size_ceiling(now: Time, subscription: &Subscription, hop: &Hop, alert: AlertId) -> usize {
    let last_hop = subscription.is(Flags::LAST_HOP_UDP).then_some(RELAYED_DATAGRAM_BYTES);
    let share = hop.share();
    let limits = [
        last_hop,
        share.map(|share| share.given_limit()),
        share.and_then(|share| share.with_sizes(|sizes| sizes.limit(now, alert))),
    ];
    limits.into_iter().flatten().min().unwrap_or(usize::MAX)
}

fn bytes_in_flight(subscription: &Subscription, alerts: &ActiveAlerts) -> usize {
    notify_bytes(subscription, NotifyBody::of(subscription, alerts, None).body_bytes())
}

/// Whether the NOTIFY in flight is larger than its path has since turned out to take.
pub fn is_oversized(
    now: Time,
    subscription: &Subscription,
    hop: &Hop,
    alerts: &ActiveAlerts,
) -> bool {
    let first = subscription.deliveries.with(State::InFlight).next();
    first.is_some_and(|it| {
        bytes_in_flight(subscription, alerts) > size_ceiling(now, subscription, hop, it.alert())
    })
}

/// As the NOTIFY in flight is sent for the first time, or again on a new link.
pub fn note_size_sent(
    now: Time,
    subscription: &mut Subscription,
    hop: &Hop,
    alerts: &ActiveAlerts,
) {
    let Some(share) = hop.share() else { return };
    let bytes = bytes_in_flight(subscription, alerts);
    let is_trial = !share.takes(bytes);
    if is_trial {
        share.with_sizes(|sizes| sizes.note_trial(now, bytes));
    }
    subscription.flags.set(Flags::TRIAL, is_trial);
}

/// As it ends, with `None` for a 2xx.
pub fn note_size_outcome(
    now: Time,
    subscription: &Subscription,
    hop: &Hop,
    alerts: &ActiveAlerts,
    failed: Option<Failed>,
) {
    let Some(share) = hop.share().filter(|_| subscription.is(Flags::TRIAL)) else { return };
    let bytes = bytes_in_flight(subscription, alerts);
    match failed {
        None => share.with_sizes(|sizes| sizes.note_passed(now, bytes)),
        // Anyone can subscribe where a large alert is in force, and refuse it.
        Some(_) if subscription.deliveries.with(State::InFlight).any(Entry::is_latecomer) => {}
        Some(how) => share.with_sizes(|sizes| sizes.note_failed(now, bytes, how, alerts.newest())),
    }
}

/// Has the alerts in flight go in a smaller form next time, and tells whether there is one.
pub fn shorten(
    subscription: &mut Subscription,
    hop: &Hop,
    alerts: &ActiveAlerts,
    how: Failed,
) -> bool {
    let failed = NotifyBody::of(subscription, alerts, None).body_bytes();
    let has_smaller = subscription
        .deliveries
        .with(State::InFlight)
        .filter_map(|it| alerts.get(it.alert())?.bodies.shorter.last())
        .any(|copy| copy.plain.len() < failed);
    let step = match how {
        // A path that loses fragments loses them all.
        Failed::BySilence if subscription.gets_datagrams(hop) => Some(SHORTER_BODY_BYTES.len() - 1),
        _ => SHORTER_BODY_BYTES.iter().position(|&bytes| bytes < failed),
    };
    let is_further = |&step: &usize| step >= subscription.flags.number(Flags::SHORTENING);
    let Some(step) = step.filter(|step| has_smaller && is_further(step)) else { return false };
    subscription.flags.set_number(Flags::SHORTENING, step + 1);
    true
}
