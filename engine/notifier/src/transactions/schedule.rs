//! What happens next to one subscription.
//!
//! That follows from its state and the time alone, whatever event came last. So no event has to
//! know what else is going on: a timer that fires early, or a queue entry that is stale, just leads
//! to the same step again. Nothing here changes anything.

use capcast_model::alert::Rank;
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};

use super::Transactions;
use super::failure::Failure;
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::NextHops;
use crate::sip_timers::TRANSACTION_TIMEOUT;
use crate::subscriptions::{Flags, Stage, State, Subscriber, Subscription};

/// How long an earlier NOTIFY may hold up the one that answers a SUBSCRIBE.
const ANSWER_WAIT: u64 = 4 * SECOND;
/// The same for the one that tells of a stop.
const STOP_NOTICE_WAIT: u64 = SECOND;
/// How long a NOTIFY that may have been lost for its size may hold up another alert.
const LARGE_NOTIFY_WAIT: u64 = 8 * SECOND;
/// So many probes go as soon as the alerts that wait for them would. Later ones go last.
const URGENT_PROBES: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Rest,
    WakeAt(Time),
    /// A new NOTIFY, or again the one in flight.
    Send(Rank),
    Fail(Failure),
    /// Drop the NOTIFY in flight. Its alerts are owed again.
    Abandon,
    ReturnToUdp,
    Close,
}

impl Transactions {
    #[inline]
    pub fn next_step(
        &self,
        now: Time,
        subscriber: Subscriber,
        alerts: &ActiveAlerts,
        hops: &NextHops,
    ) -> Step {
        match subscriber.stage() {
            Stage::Vacant | Stage::Closed => Step::Rest,
            _ if subscriber.is(Flags::HELD_BACK) => Step::Rest,
            _ if subscriber.is(Flags::IN_FLIGHT) => step_in_flight(now, subscriber, alerts, hops),
            Stage::Ended => Step::Close,
            _ if subscriber.is(Flags::OWES_ANSWER) => Step::Send(Rank::ANSWER),
            Stage::Ending => Step::Send(best_waiting(now, subscriber, alerts)),
            Stage::Active if subscriber.is(Flags::OWES_STOP_NOTICE) => Step::Send(Rank::ANSWER),
            Stage::Active if self.wind_down.is_suspended() => Step::Rest,
            Stage::Active => self.step_when_idle(now, subscriber, alerts),
        }
    }

    /// With nothing in flight, in this order: a probe, owed alerts, failed ones, a heartbeat.
    #[inline]
    fn step_when_idle(&self, now: Time, subscriber: Subscriber, alerts: &ActiveAlerts) -> Step {
        let rates = subscriber.rates();
        let held_until =
            if subscriber.wait > 0 { subscriber.sent_at() + subscriber.wait.into() } else { now };
        let paced = |rank| {
            let skips_gap = self.extreme_skips_wait && rank == Rank::EXTREME_IMMEDIATE;
            let paced_until = if skips_gap { now } else { subscriber.paced_until() };
            paced_until.max(rates.map_or(now, |rates| rates.earliest()))
        };
        let needs_probe = !subscriber.is(Flags::VERIFIED) || subscriber.is(Flags::UNREACHABLE);
        let (rank, due) = if needs_probe && subscriber.failed_probes < URGENT_PROBES {
            (best_waiting(now, subscriber, alerts), held_until)
        } else if needs_probe {
            (Rank::UPKEEP, held_until)
        } else if let Some(rank) = best_rank(now, subscriber, alerts, State::Owed) {
            (rank, paced(rank))
        } else if let Some(rank) = best_rank(now, subscriber, alerts, State::SetAside) {
            (rank, paced(rank).max(held_until))
        } else if let Some(due) = rates.and_then(|rates| rates.heartbeat(subscriber.sent_at())) {
            (Rank::UPKEEP, due.max(held_until))
        } else {
            return Step::Rest;
        };
        if now >= due { Step::Send(rank) } else { Step::WakeAt(due) }
    }
}

fn step_in_flight(
    now: Time,
    subscriber: Subscriber,
    alerts: &ActiveAlerts,
    hops: &NextHops,
) -> Step {
    let (wait, then) = match () {
        () if subscriber.is(Flags::OWES_ANSWER) => (ANSWER_WAIT, Step::Abandon),
        () if subscriber.is(Flags::OWES_STOP_NOTICE) => (STOP_NOTICE_WAIT, Step::Abandon),
        () if holds_up_another(now, subscriber, alerts, hops) => {
            (LARGE_NOTIFY_WAIT, Step::Fail(Failure::Overtaken))
        }
        () => (TRANSACTION_TIMEOUT, Step::Fail(Failure::Silence)),
    };
    let (give_up_at, send_at) =
        (subscriber.sent_at() + wait, subscriber.sent_at() + subscriber.wait.into());
    // One that has yet to leave, as behind a busy proxy, has not been met with silence.
    let is_unsent = subscriber.transmissions == 0
        && subscriber.is(Flags::VERIFIED)
        && !subscriber.flags.intersects(Flags::DIALLING | Flags::OWES_ANSWER);
    if now >= give_up_at && !is_unsent {
        return then;
    }
    if subscriber.is(Flags::DIALLING) {
        return Step::WakeAt(give_up_at);
    }
    if now < send_at {
        return Step::WakeAt(send_at.min(give_up_at));
    }
    if subscriber.is_on_fallback() && subscriber.transmissions > 0 {
        return Step::ReturnToUdp;
    }
    send_again(&subscriber, alerts, is_unsent)
}

/// A retransmission repeats even a retired alert. A NOTIFY that has never left is made anew
/// instead.
fn send_again(subscription: &Subscription, alerts: &ActiveAlerts, is_unsent: bool) -> Step {
    let mut best = Rank::UPKEEP;
    for entry in subscription.deliveries.with(State::InFlight) {
        let is_retired = is_unsent && alerts.live(entry.alert()).is_none();
        if is_retired || alerts.get(entry.alert()).is_none() {
            return Step::Abandon;
        }
        best = best.min(entry.rank());
    }
    Step::Send(if subscription.is(Flags::VERIFIED) { best } else { Rank::ANSWER })
}

/// Whether the NOTIFY in flight may have been lost for its size, where another could pass.
fn holds_up_another(
    now: Time,
    subscriber: Subscriber,
    alerts: &ActiveAlerts,
    hops: &NextHops,
) -> bool {
    let mut in_flight =
        (subscriber.deliveries.with(State::InFlight)).filter_map(|entry| alerts.get(entry.alert()));
    let is_direct_stream = !hops[subscriber.hop()].flow().is_datagram()
        && subscriber.dialog().fields().routes.text.is_empty();
    subscriber.stage() == Stage::Active
        && !is_direct_stream
        && best_rank(now, subscriber, alerts, State::Owed).is_some()
        && in_flight.any(|alert| alert.bodies.whole.plain.len() > limits::UNFRAGMENTED_BYTES)
}

#[inline]
fn best_rank(
    now: Time,
    subscriber: Subscriber,
    alerts: &ActiveAlerts,
    state: State,
) -> Option<Rank> {
    let mut ranks = alerts.waiting(now, subscriber, state).map(|(rank, _)| rank);
    if subscriber.deliveries.is_sorted() { ranks.next() } else { ranks.min() }
}

fn best_waiting(now: Time, subscriber: Subscriber, alerts: &ActiveAlerts) -> Rank {
    let ranks =
        [State::Owed, State::SetAside].map(|state| best_rank(now, subscriber, alerts, state));
    ranks.into_iter().flatten().min().unwrap_or(Rank::UPKEEP)
}
