//! The usual way of an alert: to a subscriber with nothing else going on, who answers 200.
//!
//! Each method does what the general steps would, without working out what those are, and leaves
//! any other case to them. The simulator checks that both ways send the same bytes.

use capcast_model::alert::{PreparedAlert, Rank, Readers};
use capcast_model::limits;
use capcast_model::time::Time;

use super::wind_down::WindDown;
use crate::outgoing::Outgoing;
use crate::sip_timers::{T1, TRANSACTION_TIMEOUT};
use crate::slots::Slot;
use crate::subscriptions::{Flags, GAP, Stage, State, Subscription};
use crate::{Notifier, Settings};

/// The general steps reckon with a few bytes more than a NOTIFY has.
const SURELY_UNFRAGMENTED_BYTES: usize = limits::UNFRAGMENTED_BYTES - 4;
const AWAITING: Flags = Flags::IN_FLIGHT.union(Flags::CARRIES);
/// These have no say in when an alert is sent.
const IMMATERIAL: Flags = Flags::DRILLS
    .union(Flags::SECURE)
    .union(Flags::STRICT_ROUTING)
    .union(Flags::STORED)
    .union(Flags::CHANGED)
    .union(Flags::UNSTORED)
    .union(Flags::LAST_HOP_UDP)
    .union(Flags::NO_TCP);

impl Subscription {
    #[inline]
    fn is_ordinary(&self, flags: Flags) -> bool {
        self.flags.difference(IMMATERIAL) == flags | Flags::VERIFIED
            && self.stage() == Stage::Active
            && !self.has_extras()
            && !self.is_on_fallback()
    }

    #[inline]
    fn is_ready(&self, now: Time) -> bool {
        self.is_ordinary(Flags::empty()) && self.wait == 0 && self.paced_until() <= now
    }
}

/// Whether the alert is for anyone who is owed it, with no further look at them.
#[inline]
pub fn is_plain(
    now: Time,
    alert: &PreparedAlert,
    settings: &Settings,
    wind_down: &WindDown,
) -> bool {
    settings.takes_shortcuts
        && !wind_down.is_suspended
        && matches!(alert.readers, Readers::Everyone)
        && alert.audiences.iter().all(|audience| audience.until > now)
}

impl Notifier {
    /// For `settle`, just after a [plain](is_plain) alert was entered as owed.
    #[inline]
    pub(crate) fn queue_at_once(&mut self, now: Time, slot: Slot, rank: Rank) -> bool {
        let subscription = &mut self.subscriptions[slot];
        let is_usual = subscription.is_ready(now)
            && !subscription.is_queued()
            && subscription.deliveries.only_open().is_some();
        if is_usual {
            subscription.enqueue(slot, rank, &mut self.hops);
        }
        is_usual
    }

    /// For `take_steps`: whether a NOTIFY was written, or `None` if nothing was done.
    #[inline(always)]
    pub(crate) fn send_at_once(
        &mut self,
        now: Time,
        slot: Slot,
        out: &mut Outgoing,
    ) -> Option<bool> {
        let subscription = &mut self.subscriptions[slot];
        let owed =
            subscription.deliveries.only_open().filter(|entry| entry.state() == State::Owed)?;
        let alert = self.alerts.live(owed.alert())?;
        if !subscription.is_ready(now)
            || !is_plain(now, alert, &self.settings, &self.wind_down)
            || !subscription
                .takes_whole(&self.hops[subscription.hop()], alert.bodies.whole.plain.len())
        {
            return None;
        }
        subscription.flags.insert(AWAITING);
        subscription.begin_notify(now);
        self.wind_down.in_flight += 1;
        self.recipients.send(&mut self.subscriptions, slot, alert);
        let subscription = &mut self.subscriptions[slot];
        let (hop, body, start) =
            (&self.hops[subscription.hop()], &alert.bodies.whole, out.buffer().len());
        let lines = &body.lines[usize::from(subscription.accepts().media_type())];
        let is_datagram = hop.flow().is_datagram();
        subscription.write_head(self.signer.branch(slot, subscription), [hop; 2], out.buffer());
        let size = out.buffer().len() - start + lines.len() + body.plain.len();
        let is_written = if is_datagram && size > SURELY_UNFRAGMENTED_BYTES {
            self.finish_notify(now, slot, start, out)
        } else {
            out.buffer().extend_from_slice(lines);
            out.push_body(&body.plain);
            self.hops.note_sent(now, subscription.hop(), size, subscription.is_suspect());
            subscription.pace_until(now + GAP);
            subscription.wait = if is_datagram { T1 } else { TRANSACTION_TIMEOUT } as u32;
            subscription.transmissions = 1;
            self.recipients.note_sent(now);
            self.wind_down.last_sent_at = now;
            true
        };
        self.storage.log().reserve_cseqs(slot, &mut self.subscriptions[slot]);
        let subscription = &mut self.subscriptions[slot];
        if subscription.is_ordinary(AWAITING) {
            self.wheel.arm(now, now + subscription.wait.into(), slot, &mut subscription.armed);
        } else {
            self.settle(now, slot);
        }
        Some(is_written)
    }

    /// For `succeed` and `settle`.
    #[inline]
    pub(crate) fn succeed_at_once(&mut self, slot: Slot) -> bool {
        let subscription = &mut self.subscriptions[slot];
        let is_usual = self.settings.takes_shortcuts && subscription.is_ordinary(AWAITING);
        let Some(entry) = subscription
            .deliveries
            .only_open()
            .filter(|entry| is_usual && entry.state() == State::InFlight)
        else {
            return false;
        };
        self.recipients.confirm_last(slot, subscription, entry);
        subscription.flags.remove(AWAITING);
        (subscription.failures, subscription.failed_probes, subscription.wait) = (0, 0, 0);
        self.wind_down.in_flight -= 1;

        self.wheel.disarm(slot, &mut subscription.armed);
        true
    }
}
