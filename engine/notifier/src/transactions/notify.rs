//! Writing the NOTIFY in flight.
//!
//! A NOTIFY is not kept. It is written from its subscription's slot, and written again, the same
//! to the byte, for each retransmission.

use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::{Name, Notify, SubscriptionState, Writer};

use super::Transactions;
use super::branch::Branch;
use super::form::note_size_sent;
use super::notify_body::NotifyBody;
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::{Hop, NextHops};
use crate::outgoing::Outgoing;
use crate::recipients::Recipients;
use crate::sip_timers::{T1, T2, TRANSACTION_TIMEOUT};
use crate::slots::Slot;
use crate::subscriptions::{
    Entry, Flags, GAP, RateControl, Stage, State, Subscription, Subscriptions,
};

/// How long a NOTIFY that fell back to TCP may go unanswered before UDP is tried, and how much
/// longer for its size: whatever took the connection may not speak SIP.
const FALLBACK_TIMEOUT: u64 = 2 * SECOND;
const FALLBACK_BYTES_PER_MILLISECOND: usize = 256;

/// One sending of the NOTIFY in flight.
#[derive(Clone, Copy)]
pub struct Transmission {
    size: usize,
    has_alerts: bool,
    /// If its address has not paid for it, it is treated as sent and lost.
    pub is_written: bool,
}

impl Transactions {
    /// Writes the NOTIFY in flight, up to the headers that describe its body.
    pub fn write_head(
        &self,
        slot: Slot,
        subscription: &Subscription,
        alerts: &ActiveAlerts,
        hops: &NextHops,
        out: &mut Vec<u8>,
    ) {
        let hops = [subscription.via(), subscription.hop()].map(|hop| &hops[hop]);
        write_headers(subscription, self.signer.branch(slot, subscription), hops, out);
        let is_link = |entry: Entry| alerts.is_link(entry.alert());
        if subscription.is(Flags::RELAY | Flags::CARRIES)
            && subscription.deliveries.with(State::InFlight).all(is_link)
        {
            Writer::resume(out).header(Name::Superseded, "true");
        }
    }

    /// Counts a transmission, and sets how long to wait for its answer.
    #[inline(always)]
    pub fn note_transmission(
        &mut self,
        now: Time,
        subscription: &mut Subscription,
        Transmission { size, has_alerts, .. }: Transmission,
        hops: &mut NextHops,
        recipients: &mut Recipients,
    ) {
        if subscription.transmissions == 0 {
            subscription.set_sent_at(now);
            if has_alerts {
                self.note_alerts_sent(now, subscription);
                recipients.note_sent(now);
            }
        } else {
            self.retransmissions += 1;
        }
        let interval = retransmission_interval(subscription, &hops[subscription.via()], size);
        match subscription.transmissions {
            // Forged SUBSCRIBEs are never answered, and must not close the window on alerts.
            _ if !subscription.is(Flags::VERIFIED) => {}
            0 => hops.note_sent(now, subscription.via(), size, subscription.is_suspect()),
            _ => hops.note_retransmitted(now, subscription.via(), size),
        }
        subscription.wait = (now - subscription.sent_at() + interval) as u32;
        subscription.transmissions = subscription.transmissions.saturating_add(1);
    }

    #[inline(always)]
    pub(super) fn note_alerts_sent(&mut self, now: Time, subscription: &mut Subscription) {
        subscription.pace_until(now + GAP);
        self.wind_down.note_sent(now);
    }
}

/// Finishes the NOTIFY whose head begins at `start`. If it is to go over TCP instead, this takes
/// the head back and gives `None`.
pub fn write_body(
    now: Time,
    slot: Slot,
    start: usize,
    subscriptions: &mut Subscriptions,
    alerts: &ActiveAlerts,
    hops: &mut NextHops,
    out: &mut Outgoing,
) -> Option<Transmission> {
    let (subscription, head) = (&subscriptions[slot], out.buffer().len() - start);
    let flow = hops[subscription.via()].flow();
    let body = NotifyBody::of(subscription, alerts, flow.is_datagram().then_some(head));
    let (size, has_alerts) = (head + body.size(), !body.is_empty());
    let is_first_with_alerts = has_alerts && subscription.transmissions == 0;
    let price = if flow.can_amplify() && !subscription.is(Flags::VERIFIED) { size } else { 0 };

    let is_too_large =
        flow.is_datagram() && (size > limits::UNFRAGMENTED_BYTES || body.is_shortened());
    let wants_tcp = is_too_large && is_first_with_alerts && !subscription.is(Flags::NO_TCP);
    if wants_tcp && subscriptions.fall_back_to_tcp(now, slot, hops) {
        out.buffer().truncate(start);
        return None;
    }
    let subscription = &mut subscriptions[slot];
    let is_written = price <= subscription.credit.into();
    if is_written {
        subscription.credit -= price as u16;
        body.write(out);
    } else {
        out.buffer().truncate(start);
    }
    let is_shortened = body.is_shortened() || subscription.flags.intersects(Flags::COPY);
    subscription.flags.set(Flags::SHORTENED, is_shortened);
    if is_first_with_alerts {
        note_size_sent(now, subscription, &hops[subscription.hop()], alerts);
    }
    Some(Transmission { size, has_alerts, is_written })
}

/// Over a connection there is no retransmission, so this is the time until it is given up.
#[inline(always)]
fn retransmission_interval(subscription: &Subscription, via: &Hop, size: usize) -> u64 {
    if subscription.is_on_fallback() {
        FALLBACK_TIMEOUT + (size / FALLBACK_BYTES_PER_MILLISECOND) as u64
    } else if !via.flow().is_datagram() {
        TRANSACTION_TIMEOUT
    } else if subscription.is(Flags::PROCEEDING) {
        T2
    } else {
        T2.min(T1 << subscription.transmissions.min(3))
    }
}

/// Of the NOTIFY in flight, which goes over `via`.
// Inlined among a caller's branches, its copies count as rare and are each left a call.
#[inline(never)]
pub fn write_headers(
    subscription: &Subscription,
    branch: Branch,
    [via, hop]: [&Hop; 2],
    out: &mut Vec<u8>,
) {
    let (fields, expires) = (subscription.dialog().fields(), Some(subscription.announced));
    let notify = Notify {
        remote_target: fields.remote_target,
        routes: fields.routes,
        strict_routing: subscription.is(Flags::STRICT_ROUTING),
        via_start: via.via_start(),
        wants_rport: via.flow().is_datagram(),
        branch: branch.text(),
        local_uri: fields.local_uri,
        local_tag: subscription.tag().text(),
        remote_uri: fields.remote_uri,
        remote_tag: fields.remote_tag,
        call_id: fields.call_id,
        cseq: subscription.local_cseq,
        contact: subscription.contact(hop),
        event_id: fields.event_id,
        state: match subscription.stage() {
            Stage::Ended => {
                SubscriptionState::Terminated { reason: Some("timeout"), retry_after: None }
            }
            _ if subscription.is(Flags::PENDING) => SubscriptionState::Pending { expires },
            _ => SubscriptionState::Active { expires },
        },
        rates: subscription.rates().map(RateControl::rates).unwrap_or_default(),
    };
    notify.write(out);
}
