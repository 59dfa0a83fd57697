//! NOTIFY transactions: when one begins, what it carries, and how it ends.
//!
//! A subscription has at most one NOTIFY in flight, so a transaction needs no storage of its own.
//! Its state is a few fields of the slot, and its Via branch leads the answer back there.
//!
//! `schedule` says what is next for a subscription. If that is a new NOTIFY, `selection` picks its
//! alerts and `form` their size, and `notify` writes it. It ends in `answer` or `failure`. The
//! usual case of each step has a quicker way, in `shortcuts`.

mod answer;
mod branch;
mod failure;
mod form;
mod notify;
mod notify_body;
mod resends;
mod schedule;
mod selection;
mod shortcuts;
mod timer_wheel;
mod wind_down;

pub use answer::{Answer, Ending};
use branch::BranchSigner;
use capcast_model::flow::ShardId;
use capcast_model::time::Time;
pub use failure::{Consequence, Failure, hasten_probe};
pub use form::is_oversized;
pub use notify::write_body;
use resends::Resends;
pub use schedule::Step;
use selection::select_alerts;
pub use shortcuts::queue_at_once;
use smallvec::SmallVec;
use timer_wheel::TimerWheel;
use wind_down::WindDown;

use crate::Settings;
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::NextHops;
use crate::recipients::Recipients;
use crate::slots::Slot;
use crate::subscriptions::{Flags, State, Subscription, Subscriptions};

/// The NOTIFYs that are in flight, and every subscription's timer.
///
/// `unanswered` counts the slots with [`Flags::CARRIES`], and a slot's `armed` names its entry in
/// `timers`. Transactions are begun and ended only here.
pub struct Transactions {
    signer: BranchSigner,
    timers: TimerWheel,
    resends: Resends,
    wind_down: WindDown,
    unanswered: usize,
    /// Since the statistics were last taken.
    retransmissions: u64,
    takes_shortcuts: bool,
    extreme_skips_wait: bool,
}

/// So many slots are fetched together when their timers fire.
pub const TIMERS_AT_ONCE: usize = 64;

/// The flags that last as long as one transaction.
const OF_TRANSACTION: Flags = Flags::IN_FLIGHT
    .union(Flags::CARRIES)
    .union(Flags::PENDING)
    .union(Flags::PROCEEDING)
    .union(Flags::DIALLING)
    .union(Flags::TRIAL)
    .union(Flags::GZIP)
    .union(Flags::SHORTENED)
    .union(Flags::COPY);

impl Transactions {
    pub fn new(shard: ShardId, settings: &Settings, branch_key: [u8; 16]) -> Self {
        Self {
            signer: BranchSigner::new((settings.node(), shard), branch_key),
            timers: TimerWheel::new(),
            resends: Resends::default(),
            wind_down: WindDown::default(),
            unanswered: 0,
            retransmissions: 0,
            takes_shortcuts: settings.takes_shortcuts,
            extreme_skips_wait: settings.extreme_skips_wait,
        }
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    pub fn take_retransmissions(&mut self) -> u64 {
        std::mem::take(&mut self.retransmissions)
    }

    pub fn resends(&mut self) -> &mut Resends {
        &mut self.resends
    }

    pub fn is_resending(&self) -> bool {
        !self.resends.is_empty()
    }

    /// Begins a subscription's next NOTIFY, with those of its alerts that may go in it.
    pub fn begin(
        &mut self,
        now: Time,
        slot: Slot,
        subscriptions: &mut Subscriptions,
        alerts: &ActiveAlerts,
        hops: &NextHops,
        recipients: &mut Recipients,
    ) {
        let subscription = &mut subscriptions[slot];
        let may_carry_alerts = may_carry_alerts(now, subscription);
        subscription.begin_notify(now);
        if subscription.is(Flags::FETCH) && !subscription.is(Flags::VERIFIED) {
            subscription.flags.insert(Flags::PENDING);
        } else {
            subscription.note_final_notify();
        }
        subscription.flags.remove(Flags::OWES_ANSWER | Flags::OWES_STOP_NOTICE | Flags::FETCH);
        subscription.flags.insert(Flags::IN_FLIGHT);
        if !may_carry_alerts {
            return;
        }
        subscription.count_against_rates(now);
        let selected = select_alerts(now, slot, subscriptions, alerts, hops);
        if !selected.is_empty() {
            subscriptions[slot].flags.insert(Flags::CARRIES);
            self.unanswered += 1;
        }
        selected.into_iter().for_each(|alert| recipients.send(subscriptions, slot, alert));
    }

    /// Ends the transaction, if there is one. Whatever is still in flight is owed again.
    #[inline]
    pub fn end(&mut self, subscription: &mut Subscription, hops: &mut NextHops) {
        subscription.deliveries.shift(State::InFlight, State::Owed);
        self.unanswered -= usize::from(subscription.is(Flags::CARRIES));
        subscription.flags.remove(OF_TRANSACTION);
        subscription.wait = 0;
        subscription.leave_fallback(hops);
    }

    #[inline(always)]
    pub fn set_timer(&mut self, now: Time, at: Time, slot: Slot, subscription: &mut Subscription) {
        self.timers.arm(now, at, slot, &mut subscription.armed);
    }

    #[inline]
    pub fn clear_timer(&mut self, slot: Slot, subscription: &mut Subscription) {
        self.timers.disarm(slot, &mut subscription.armed);
    }

    pub fn next_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    /// Some slots whose timers have fired, or `None` once no entry is due.
    pub fn fire_timers(
        &mut self,
        now: Time,
        subscriptions: &mut Subscriptions,
    ) -> Option<SmallVec<[Slot; TIMERS_AT_ONCE]>> {
        let due: SmallVec<[_; TIMERS_AT_ONCE]> =
            std::iter::from_fn(|| self.timers.pop(now)).take(TIMERS_AT_ONCE).collect();
        if due.is_empty() {
            return None;
        }
        due.iter().for_each(|&(slot, _)| subscriptions.table().prefetch(slot));
        // All are disarmed before any is set again, since the wheel has moved on past them.
        let disarm = |(slot, mark): (Slot, u32)| {
            let armed = &mut subscriptions[slot].armed;
            (*armed == mark && std::mem::take(armed) != 0).then_some(slot)
        };
        Some(due.into_iter().filter_map(disarm).collect())
    }
}

/// Only a subscriber who is known to be there is sent alerts.
fn may_carry_alerts(now: Time, subscription: &Subscription) -> bool {
    // A stop notice alone is not exempt from pacing, as an answer to a SUBSCRIBE is.
    let is_paced = subscription.is(Flags::OWES_STOP_NOTICE)
        && !subscription.is(Flags::OWES_ANSWER)
        && subscription.paced_until() > now;
    subscription.is(Flags::VERIFIED) && !subscription.is(Flags::UNREACHABLE) && !is_paced
}
