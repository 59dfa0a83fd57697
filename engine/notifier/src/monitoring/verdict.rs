//! Why one subscriber has an alert, is still waiting for it, or does not get it.
//!
//! No reasons are recorded on a NOTIFY's way. They are worked out from the subscription's state
//! when someone asks, and the first that applies is given.

use capcast_model::alert::{Audience, PreparedAlert};
use capcast_model::delivery::Verdict;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::cap::MessageType;

use crate::active_alerts::ActiveAlerts;
use crate::next_hops::NextHops;
use crate::subscriptions::{Entry, Flags, Stage, State, Subscriber, Subscription};

/// After this long, someone who waits for an answer or for a busy proxy is overdue.
const OVERDUE: u64 = 10 * SECOND;
/// And after this long, someone who only waits for their turn.
const OVERDUE_IN_QUEUE: u64 = 30 * SECOND;

pub fn verdict_on(
    now: Time,
    subscriber: Subscriber,
    alert: &PreparedAlert,
    alerts: &ActiveAlerts,
    hops: &NextHops,
) -> Verdict {
    let entry = subscriber.deliveries.get(alert.id);
    let is_owed = entry.is_some_and(|it| alerts.still_owed(now, subscriber, it, false).is_some());
    match entry.map(Entry::state) {
        Some(State::Acknowledged) => Verdict::Confirmed,
        Some(State::InFlight) if !is_owed => Verdict::Unanswered,
        _ if subscriber.stage() != Stage::Active => Verdict::Leaving,
        Some(state) if is_owed => why_it_waits(now, &subscriber, state, hops),
        _ => why_it_is_not_due(now, subscriber, alert, alerts),
    }
}

/// For an alert in this state, which the subscriber is owed.
pub fn why_it_waits(
    now: Time,
    subscription: &Subscription,
    state: State,
    hops: &NextHops,
) -> Verdict {
    let own_rate = subscription.rates().map_or(now, |rates| rates.earliest());
    let hop = &hops[subscription.via()];

    match () {
        () if hop.is_down() => Verdict::Disconnected,
        () if !subscription.is(Flags::VERIFIED) => Verdict::Unverified,
        () if subscription.is(Flags::UNREACHABLE) => Verdict::Unreachable,
        () if state == State::SetAside => Verdict::Refused,
        () if state == State::InFlight && subscription.transmissions > 0 => Verdict::Unanswered,
        () if subscription.paced_until().max(own_rate) > now => Verdict::Paced,
        () if subscription.is(Flags::IN_FLIGHT) && subscription.transmissions > 0 => {
            Verdict::Unanswered
        }
        () if hop.is_busy() => Verdict::ProxyBusy,
        () => Verdict::Queued,
    }
}

/// Whether something has failed for a subscriber who waits for this reason, or it has waited too
/// long.
pub fn is_overdue(
    now: Time,
    subscription: &Subscription,
    entry: Entry,
    reason: Verdict,
    alerts: &ActiveAlerts,
) -> bool {
    let age = || alerts.added_at(entry.alert()).map_or(0, |at| now - at);
    match reason {
        Verdict::Disconnected | Verdict::Unreachable | Verdict::Refused => true,
        _ if subscription.is_suspect() => true,
        Verdict::Unanswered | Verdict::Unverified => {
            subscription.is(Flags::IN_FLIGHT) && now - subscription.sent_at() >= OVERDUE
        }
        Verdict::ProxyBusy => age() >= OVERDUE,
        Verdict::Queued => age() >= OVERDUE_IN_QUEUE && !entry.is_latecomer(),
        _ => false,
    }
}

fn why_it_is_not_due(
    now: Time,
    subscriber: Subscriber,
    alert: &PreparedAlert,
    alerts: &ActiveAlerts,
) -> Verdict {
    let is_in = |audience: &Audience| subscriber.is_in_area(audience);
    let fits = |audience: &Audience| subscriber.fits(audience);
    let audiences = || alert.audiences.iter();
    match () {
        () if subscriber.channel() != alert.channel => Verdict::OtherChannel,
        () if !subscriber.may_read(&alert.readers) => Verdict::NotEntitled,
        () if alerts.live(alert.id).is_none() => Verdict::Retired,
        () if alert.audiences.is_empty() && alert.heading.message_type != MessageType::Alert => {
            Verdict::NotInChain
        }
        () if audiences().all(|audience| audience.until <= now) => Verdict::Expired,
        () if !audiences().any(is_in) => Verdict::OutsideArea,
        () if !audiences().any(fits) => Verdict::OtherServices,
        () if !audiences().any(|audience| audience.until > now && fits(audience)) => {
            Verdict::Expired
        }
        () => Verdict::Withdrawn,
    }
}
