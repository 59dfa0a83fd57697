//! The usual way of an alert: to a subscriber with nothing else going on, who answers 200.
//!
//! Each function does what the general steps would, without working out what those are, and leaves
//! any other case to them. The simulator checks that both ways send the same bytes.

use capcast_model::alert::{Body, PreparedAlert, Rank, Readers};
use capcast_model::limits;
use capcast_model::time::Time;

use super::Transactions;
use super::form::takes_whole;
use super::notify::write_headers;
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::NextHops;
use crate::outgoing::Outgoing;
use crate::recipients::Recipients;
use crate::sip_timers::{T1, TRANSACTION_TIMEOUT};
use crate::slots::Slot;
use crate::subscriptions::{Flags, Stage, State, Subscription};

/// The general steps reckon with a few bytes more than a NOTIFY has.
const SURELY_UNFRAGMENTED_BYTES: usize = limits::UNFRAGMENTED_BYTES - 4;
const AWAITING: Flags = Flags::IN_FLIGHT.union(Flags::CARRIES);
/// These have no say in when an alert is sent.
const IGNORED: Flags = Flags::DRILLS
    .union(Flags::SECURE)
    .union(Flags::STRICT_ROUTING)
    .union(Flags::STORED)
    .union(Flags::CHANGED)
    .union(Flags::UNSTORED)
    .union(Flags::LAST_HOP_UDP)
    .union(Flags::NO_TCP);

impl Transactions {
    /// Whether the alert is for anyone who is owed it, with no further look at them.
    #[inline]
    pub fn is_plain(&self, now: Time, alert: &PreparedAlert) -> bool {
        self.takes_shortcuts
            && !self.wind_down.is_suspended()
            && matches!(alert.readers, Readers::Everyone)
            && alert.audiences.iter().all(|audience| audience.until > now)
    }

    /// For [`begin`](Self::begin). Gives the NOTIFY's one alert, which the caller puts in flight.
    #[inline(always)]
    pub fn begin_at_once<'a>(
        &mut self,
        now: Time,
        subscription: &mut Subscription,
        alerts: &'a ActiveAlerts,
        hops: &NextHops,
    ) -> Option<&'a PreparedAlert> {
        let owed = subscription.deliveries.only_open().filter(|it| it.state() == State::Owed)?;
        let alert = alerts.live_for_all(owed.alert())?;
        if !is_ready(subscription, now)
            || !self.is_plain(now, alert)
            || !takes_whole(subscription, &hops[subscription.hop()], alert.bodies.whole.plain.len())
        {
            return None;
        }
        subscription.flags.insert(AWAITING);
        subscription.begin_notify(now);
        self.unanswered += 1;
        Some(alert)
    }

    /// Writes that NOTIFY and counts it as sent. If it may be too large for a datagram, this only
    /// writes its head, and gives `false`.
    #[inline(always)]
    pub fn write_at_once(
        &mut self,
        now: Time,
        slot: Slot,
        subscription: &mut Subscription,
        body: &Body,
        hops: &mut NextHops,
        out: &mut Outgoing,
    ) -> bool {
        let (hop, start) = (&hops[subscription.hop()], out.buffer().len());
        let lines = &body.lines[usize::from(subscription.accepts().media_type())];
        let is_datagram = hop.flow().is_datagram();
        write_headers(subscription, self.signer.branch(slot, subscription), [hop; 2], out.buffer());
        let size = out.buffer().len() - start + lines.len() + body.plain.len();
        if is_datagram && size > SURELY_UNFRAGMENTED_BYTES {
            return false;
        }
        out.buffer().extend_from_slice(lines);
        out.push_body(&body.plain);
        hops.note_sent(now, subscription.hop(), size, subscription.is_suspect());
        self.note_alerts_sent(now, subscription);
        subscription.wait = if is_datagram { T1 } else { TRANSACTION_TIMEOUT } as u32;
        subscription.transmissions = 1;
        true
    }

    /// For the step after that NOTIFY, which is to wait for its answer.
    #[inline(always)]
    pub fn wait_at_once(&mut self, now: Time, slot: Slot, subscription: &mut Subscription) -> bool {
        let is_usual = is_ordinary(subscription, AWAITING);
        if is_usual {
            self.set_timer(now, now + subscription.wait.into(), slot, subscription);
        }
        is_usual
    }

    /// For [`succeed`](Self::succeed) and the step after it, which is to rest.
    #[inline(always)]
    pub fn succeed_at_once(
        &mut self,
        slot: Slot,
        subscription: &mut Subscription,
        recipients: &mut Recipients,
    ) -> bool {
        let is_usual = self.takes_shortcuts && is_ordinary(subscription, AWAITING);
        let only = subscription.deliveries.only_open();
        let Some(entry) = only.filter(|it| is_usual && it.state() == State::InFlight) else {
            return false;
        };
        recipients.confirm_last(slot, subscription, entry);
        subscription.flags.remove(AWAITING);
        (subscription.failures, subscription.failed_probes, subscription.wait) = (0, 0, 0);
        self.unanswered -= 1;
        self.clear_timer(slot, subscription);
        true
    }
}

/// For the step just after a [plain](Transactions::is_plain) alert was entered as owed.
#[inline]
pub fn queue_at_once(
    now: Time,
    slot: Slot,
    subscription: &mut Subscription,
    rank: Rank,
    hops: &mut NextHops,
) -> bool {
    let is_usual = is_ready(subscription, now)
        && !subscription.is_queued()
        && subscription.deliveries.only_open().is_some();
    if is_usual {
        subscription.enqueue(slot, rank, hops);
    }
    is_usual
}

#[inline]
fn is_ordinary(subscription: &Subscription, flags: Flags) -> bool {
    subscription.flags.difference(IGNORED) == flags | Flags::VERIFIED
        && subscription.stage() == Stage::Active
        && !subscription.has_extras()
        && !subscription.is_on_fallback()
}

#[inline]
fn is_ready(subscription: &Subscription, now: Time) -> bool {
    is_ordinary(subscription, Flags::empty())
        && subscription.wait == 0
        && subscription.paced_until() <= now
}
