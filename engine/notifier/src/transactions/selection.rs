//! Which of a subscriber's alerts go in its next NOTIFY.
//!
//! The gravest always goes. Others join it as parts if the subscriber accepts that, nothing has
//! failed lately, and they fit the path together.

use std::cmp::Reverse;

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::limits;
use capcast_model::time::Time;

use super::form::{choose_form, notify_bytes, size_ceiling};
use super::notify_body::{Alerts, PART_BYTES, in_order};
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::{Hop, NextHops};
use crate::slots::Slot;
use crate::subscriptions::{Flags, State, Subscription, Subscriptions};

/// Picks the alerts for a new NOTIFY. If that is a single one, it also chooses its form.
#[inline]
pub fn select_alerts<'a>(
    now: Time,
    slot: Slot,
    subscriptions: &mut Subscriptions,
    alerts: &'a ActiveAlerts,
    hops: &NextHops,
) -> Alerts<'a> {
    // What has failed is tried again when nothing else is owed. No link may overtake it either.
    if alerts
        .waiting(now, subscriptions.subscriber(slot), State::Owed)
        .all(|(_, it)| alerts.is_link(it.id))
    {
        subscriptions[slot].deliveries.shift(State::SetAside, State::Owed);
    }
    let subscriber = subscriptions.subscriber(slot);
    // Where there are more than one NOTIFY can hold, the most urgent come first. A relay's order differs.
    let most = if subscriber.is(Flags::RELAY) { usize::MAX } else { limits::MULTIPART_ALERTS };
    let waiting = alerts.waiting(now, subscriber, State::Owed).take(most);
    let mut selected = in_order(&subscriber, alerts, waiting);
    if subscriber.is(Flags::RELAY) {
        put_backlog_last(subscriber.backlog_until(), alerts, &mut selected);
    }
    let Some(first) = selected.first() else { return selected };
    let hop = &hops[subscriber.hop()];
    let ceiling = size_ceiling(now, &subscriber, hop, first.id);
    let sharing = count_sharing(&subscriber, hop, ceiling, &selected, alerts);
    selected.truncate(sharing);
    if let [only] = selected[..] {
        choose_form(&mut subscriptions[slot], hop, &only.bodies, ceiling);
    }
    selected
}

/// How many of the first of `sorted` may share a NOTIFY of at most `ceiling` bytes; at least one.
fn count_sharing(
    subscription: &Subscription,
    hop: &Hop,
    ceiling: usize,
    sorted: &[&PreparedAlert],
    alerts: &ActiveAlerts,
) -> usize {
    // After a failure they go singly, so that one troublesome alert takes no others with it.
    let has_failed = subscription.failures > 0 || subscription.flags.intersects(Flags::SHORTENING);
    if has_failed || !subscription.accepts().multipart() {
        return 1;
    }
    let room = match subscription.gets_datagrams(hop) {
        true => limits::MULTIPART_DATAGRAM_BYTES,
        false => limits::MULTIPART_STREAM_BYTES,
    };
    let room = room.min(ceiling.saturating_sub(notify_bytes(subscription, PART_BYTES)));
    // Links go in NOTIFYs of their own, which are marked.
    let (are_links, mut bytes) = (alerts.is_link(sorted[0].id), 0);
    let fitting = sorted.iter().take(limits::MULTIPART_ALERTS).take_while(|alert| {
        bytes += PART_BYTES + alert.bodies.whole.plain.len();
        bytes <= room && alerts.is_link(alert.id) == are_links
    });
    fitting.count().max(1)
}

/// What a relay has to catch up on may be a day's messages. So that goes after what is new, the
/// latest first. Links stay last.
fn put_backlog_last(until: AlertId, alerts: &ActiveAlerts, sorted: &mut [&PreparedAlert]) {
    sorted.sort_by_key(|alert| {
        let is_link = alerts.is_link(alert.id);
        (is_link, (is_link || alert.id <= until).then_some(Reverse(alert.id)))
    });
}
