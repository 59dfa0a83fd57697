//! What happens next to one subscription. After any change to it, [`Notifier::settle`] works that
//! out from its state alone, and queues it or sets its timer.

use capcast_model::alert::Rank;
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use smallvec::SmallVec;

use super::failure::Failure;
use crate::Notifier;
use crate::sip_timers::TRANSACTION_TIMEOUT;
use crate::slots::Slot;
use crate::subscriptions::{Flags, Stage, State};

const TIMERS_PER_CALL: usize = 4096;
const TIMERS_AT_ONCE: usize = 64;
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

impl Notifier {
    /// Takes every step that is due short of sending, and gives the rank if sending is next.
    #[inline]
    pub(crate) fn step_until_sending(&mut self, now: Time, slot: Slot) -> Option<Rank> {
        loop {
            match self.next_step(now, slot) {
                Step::Rest => {
                    self.wheel.disarm(slot, &mut self.subscriptions[slot].armed);
                    return None;
                }
                Step::WakeAt(at) => {
                    self.wheel.arm(now, at, slot, &mut self.subscriptions[slot].armed);
                    return None;
                }
                Step::Send(rank) => return Some(rank),
                Step::Fail(failure) => self.fail(now, slot, failure),
                Step::Abandon => self.end_transaction(slot),
                Step::ReturnToUdp => self.subscriptions[slot].return_to_udp(&mut self.hops),
                Step::Close => self.close(now, slot),
            }
        }
    }

    pub(crate) fn fire_timers(&mut self, now: Time) {
        for _ in 0..TIMERS_PER_CALL / TIMERS_AT_ONCE {
            let due: SmallVec<[_; TIMERS_AT_ONCE]> =
                std::iter::from_fn(|| self.wheel.pop(now)).take(TIMERS_AT_ONCE).collect();
            if due.is_empty() {
                return;
            }
            due.iter().for_each(|&(slot, _)| self.subscriptions.table().prefetch(slot));
            // All are disarmed first, since the wheel has moved on past them.
            let is_armed = |&(slot, mark): &(Slot, u32)| {
                self.subscriptions[slot].armed == mark
                    && std::mem::take(&mut self.subscriptions[slot].armed) != 0
            };
            let due: SmallVec<[_; TIMERS_AT_ONCE]> = due.into_iter().filter(is_armed).collect();
            due.into_iter().for_each(|(slot, _)| self.settle(now, slot));
        }
    }

    #[inline]
    fn next_step(&self, now: Time, slot: Slot) -> Step {
        let subscription = &self.subscriptions[slot];
        match subscription.stage() {
            Stage::Vacant | Stage::Closed => Step::Rest,
            _ if subscription.is(Flags::HELD_BACK) => Step::Rest,
            _ if subscription.is(Flags::IN_FLIGHT) => self.step_in_flight(now, slot),
            Stage::Ended => Step::Close,
            _ if subscription.is(Flags::OWES_ANSWER) => Step::Send(Rank::ANSWER),
            Stage::Ending => Step::Send(self.best_waiting(now, slot)),
            Stage::Active if subscription.is(Flags::OWES_STOP_NOTICE) => Step::Send(Rank::ANSWER),
            Stage::Active if self.wind_down.is_suspended => Step::Rest,
            Stage::Active => self.step_when_idle(now, slot),
        }
    }

    fn step_in_flight(&self, now: Time, slot: Slot) -> Step {
        let subscription = &self.subscriptions[slot];
        let (wait, then) = match () {
            () if subscription.is(Flags::OWES_ANSWER) => (ANSWER_WAIT, Step::Abandon),
            () if subscription.is(Flags::OWES_STOP_NOTICE) => (STOP_NOTICE_WAIT, Step::Abandon),
            () if self.holds_up_another(now, slot) => {
                (LARGE_NOTIFY_WAIT, Step::Fail(Failure::Overtaken))
            }
            () => (TRANSACTION_TIMEOUT, Step::Fail(Failure::Silence)),
        };
        let (give_up_at, send_at) =
            (subscription.sent_at() + wait, subscription.sent_at() + subscription.wait.into());
        // One that has yet to leave, as behind a busy proxy, has not been met with silence.
        let is_unsent = subscription.transmissions == 0
            && subscription.is(Flags::VERIFIED)
            && !subscription.flags.intersects(Flags::DIALLING | Flags::OWES_ANSWER);
        if now >= give_up_at && !is_unsent {
            return then;
        }
        if subscription.is(Flags::DIALLING) {
            return Step::WakeAt(give_up_at);
        }
        if now < send_at {
            return Step::WakeAt(send_at.min(give_up_at));
        }
        if subscription.is_on_fallback() && subscription.transmissions > 0 {
            return Step::ReturnToUdp;
        }
        let mut best = Rank::UPKEEP;
        for entry in subscription.deliveries.with(State::InFlight) {
            let is_retired = is_unsent && self.alerts.live(entry.alert()).is_none();
            let Some(alert) = self.alerts.get(entry.alert()).filter(|_| !is_retired) else {
                return Step::Abandon;
            };
            best = best.min(alert.rank);
        }
        Step::Send(if subscription.is(Flags::VERIFIED) { best } else { Rank::ANSWER })
    }

    /// Whether the NOTIFY in flight may have been lost for its size, where another could pass.
    fn holds_up_another(&self, now: Time, slot: Slot) -> bool {
        let subscription = &self.subscriptions[slot];
        let mut alerts = (subscription.deliveries.with(State::InFlight))
            .filter_map(|entry| self.alerts.get(entry.alert()));
        let is_direct_stream = !self.hops[subscription.hop()].flow().is_datagram()
            && subscription.dialog().fields().routes.is_empty();
        subscription.stage() == Stage::Active
            && !is_direct_stream
            && self.best(now, slot, State::Owed).is_some()
            && alerts.any(|alert| alert.bodies.whole.plain.len() > limits::UNFRAGMENTED_BYTES)
    }

    #[inline]
    fn step_when_idle(&self, now: Time, slot: Slot) -> Step {
        let subscription = &self.subscriptions[slot];
        let rates = subscription.rates();
        let held_until = if subscription.wait > 0 {
            subscription.sent_at() + subscription.wait.into()
        } else {
            now
        };
        let paced = |rank| {
            let skips_gap = self.settings.extreme_skips_wait && rank == Rank::EXTREME_IMMEDIATE;
            let paced_until = if skips_gap { now } else { subscription.paced_until() };
            paced_until.max(rates.map_or(now, |rates| rates.earliest()))
        };
        let needs_probe = !subscription.is(Flags::VERIFIED) || subscription.is(Flags::UNREACHABLE);
        let (rank, due) = if needs_probe && subscription.failed_probes < URGENT_PROBES {
            (self.best_waiting(now, slot), held_until)
        } else if needs_probe {
            (Rank::UPKEEP, held_until)
        } else if let Some(rank) = self.best(now, slot, State::Owed) {
            (rank, paced(rank))
        } else if let Some(rank) = self.best(now, slot, State::SetAside) {
            (rank, paced(rank).max(held_until))
        } else if let Some(due) = rates.and_then(|rates| rates.heartbeat(subscription.sent_at())) {
            (Rank::UPKEEP, due.max(held_until))
        } else {
            return Step::Rest;
        };
        if now >= due { Step::Send(rank) } else { Step::WakeAt(due) }
    }

    #[inline]
    fn best(&self, now: Time, slot: Slot, state: State) -> Option<Rank> {
        self.alerts
            .waiting(now, self.subscriptions.subscriber(slot), state)
            .map(|alert| alert.rank)
            .min()
    }

    fn best_waiting(&self, now: Time, slot: Slot) -> Rank {
        let ranks = [State::Owed, State::SetAside].map(|state| self.best(now, slot, state));
        ranks.into_iter().flatten().min().unwrap_or(Rank::UPKEEP)
    }
}
