//! Turning queued subscribers into NOTIFYs.
//!
//! A NOTIFY is not kept. It is written from its subscription's slot, and written again, the same
//! to the byte, for each retransmission.

use capcast_model::alert::Rank;
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::{Name, Notify, SubscriptionState, Writer};

use super::branch::Branch;
use super::notify_body::NotifyBody;
use crate::Notifier;
use crate::next_hops::{Hop, HopId};
use crate::outgoing::Outgoing;
use crate::sip_timers::{T1, T2, TRANSACTION_TIMEOUT};
use crate::slots::Slot;
use crate::subscriptions::{Entry, Flags, GAP, RateControl, Stage, State, Subscription};

/// How long a NOTIFY on a connection may go unanswered before UDP is tried, and how much longer for
/// its size: whatever took the connection may not speak SIP.
const FALLBACK_TIMEOUT: u64 = 2 * SECOND;
const FALLBACK_BYTES_PER_MILLISECOND: usize = 256;

impl Notifier {
    /// Deals with one queue entry, and tells whether that wrote a NOTIFY.
    #[inline]
    pub(crate) fn serve(
        &mut self,
        now: Time,
        slot: Slot,
        entry: (HopId, Rank),
        out: &mut Outgoing,
    ) -> bool {
        if !self.subscriptions[slot].dequeue(entry) {
            return false;
        }
        self.send_at_once(now, slot, out)
            .unwrap_or_else(|| self.take_steps(now, slot, entry.0, out))
    }

    #[inline(never)]
    fn take_steps(&mut self, now: Time, slot: Slot, hop: HopId, out: &mut Outgoing) -> bool {
        if self.step_until_sending(now, slot).is_none() {
            return false;
        }
        let is_written = self.subscriptions[slot].via() == hop && {
            if !self.subscriptions[slot].is(Flags::IN_FLIGHT) {
                self.begin_transaction(now, slot);
            }
            self.transmit(now, slot, out)
        };
        self.settle(now, slot);
        is_written
    }

    fn begin_transaction(&mut self, now: Time, slot: Slot) {
        let subscription = &mut self.subscriptions[slot];
        let is_verified = subscription.is(Flags::VERIFIED);
        // A recall alone is not exempt from pacing, as an answer to a SUBSCRIBE is.
        let is_paced = subscription.is(Flags::OWES_STOP_NOTICE)
            && !subscription.is(Flags::OWES_ANSWER)
            && subscription.paced_until() > now;
        let may_carry_alerts = is_verified && !subscription.is(Flags::UNREACHABLE) && !is_paced;
        subscription.begin_notify(now);
        if subscription.is(Flags::FETCH) && !is_verified {
            subscription.flags.insert(Flags::PENDING);
        } else {
            subscription.note_final_notify();
        }
        subscription.flags.remove(Flags::OWES_ANSWER | Flags::OWES_STOP_NOTICE | Flags::FETCH);
        subscription.flags.insert(Flags::IN_FLIGHT);
        if may_carry_alerts {
            subscription.count_against_rates(now);
            self.load(now, slot);
        }
        self.storage.log().reserve_cseqs(slot, &mut self.subscriptions[slot]);
    }

    /// Writes the NOTIFY in flight, unless it takes a connection or its address has not paid for it.
    fn transmit(&mut self, now: Time, slot: Slot, out: &mut Outgoing) -> bool {
        let (subscription, start) = (&self.subscriptions[slot], out.buffer().len());
        let hops = [subscription.via(), subscription.hop()].map(|hop| &self.hops[hop]);
        subscription.write_head(self.signer.branch(slot, subscription), hops, out.buffer());
        let is_link = |entry: Entry| self.alerts.is_link(entry.alert());
        if subscription.is(Flags::RELAY | Flags::CARRIES)
            && subscription.deliveries.with(State::InFlight).all(is_link)
        {
            Writer::resume(out.buffer()).header(Name::Superseded, "true");
        }
        self.finish_notify(now, slot, start, out)
    }

    /// Finishes the NOTIFY whose head begins at `start`, or takes that back.
    pub(crate) fn finish_notify(
        &mut self,
        now: Time,
        slot: Slot,
        start: usize,
        out: &mut Outgoing,
    ) -> bool {
        let (subscription, head) = (&self.subscriptions[slot], out.buffer().len() - start);
        let flow = self.hops[subscription.via()].flow();
        let body = NotifyBody::of(subscription, &self.alerts, flow.is_datagram().then_some(head));
        let (size, has_alerts) = (head + body.size(), !body.is_empty());
        let is_shortened = body.is_shortened() || subscription.flags.intersects(Flags::COPY);

        let wants_tcp = flow.is_datagram()
            && has_alerts
            && (size > limits::UNFRAGMENTED_BYTES || body.is_shortened())
            && subscription.transmissions == 0
            && !subscription.is(Flags::NO_TCP);
        let price = if flow.can_amplify() && !subscription.is(Flags::VERIFIED) { size } else { 0 };
        let is_paid = price <= subscription.credit.into();
        if is_paid && !wants_tcp {
            body.write(out);
        }
        drop(body);
        if wants_tcp {
            if self.subscriptions.fall_back_to_tcp(now, slot, &mut self.hops) {
                out.buffer().truncate(start);
                return false;
            }
            NotifyBody::of(&self.subscriptions[slot], &self.alerts, Some(head)).write(out);
        }
        if is_paid {
            self.subscriptions[slot].credit -= price as u16;
        } else {
            out.buffer().truncate(start);
        }
        self.subscriptions[slot].flags.set(Flags::SHORTENED, is_shortened);
        if has_alerts && self.subscriptions[slot].transmissions == 0 {
            self.note_size_sent(now, slot);
        }
        self.note_transmission(now, slot, size, has_alerts);
        is_paid
    }

    #[inline(always)]
    fn note_transmission(&mut self, now: Time, slot: Slot, size: usize, has_alerts: bool) {
        let subscription = &mut self.subscriptions[slot];
        let hop = &self.hops[subscription.via()];
        if subscription.transmissions == 0 {
            subscription.set_sent_at(now);
            if has_alerts {
                subscription.pace_until(now + GAP);
                self.recipients.note_sent(now);
                self.wind_down.last_sent_at = now;
            }
        } else {
            self.monitoring.statistics().retransmissions += 1;
        }
        let interval = if subscription.is_on_fallback() {
            FALLBACK_TIMEOUT + (size / FALLBACK_BYTES_PER_MILLISECOND) as u64
        } else if !hop.flow().is_datagram() {
            TRANSACTION_TIMEOUT
        } else if subscription.is(Flags::PROCEEDING) {
            T2
        } else {
            T2.min(T1 << subscription.transmissions.min(3))
        };
        match subscription.transmissions {
            // Forged SUBSCRIBEs are never answered, and must not close the window on alerts.
            _ if !subscription.is(Flags::VERIFIED) => {}
            0 => self.hops.note_sent(now, subscription.via(), size, subscription.is_suspect()),
            _ => self.hops.note_retransmitted(now, subscription.via(), size),
        }
        subscription.wait = (now - subscription.sent_at() + interval) as u32;
        subscription.transmissions = subscription.transmissions.saturating_add(1);
    }
}

impl Subscription {
    /// Of the NOTIFY in flight, which goes over `via`.
    #[inline(always)]
    pub fn write_head(&self, branch: Branch, [via, hop]: [&Hop; 2], out: &mut Vec<u8>) {
        let (fields, expires) = (self.dialog().fields(), Some(self.announced));
        let notify = Notify {
            remote_target: fields.remote_target,
            routes: fields.routes,
            strict_routing: self.is(Flags::STRICT_ROUTING),
            via_start: via.via_start(),
            wants_rport: via.flow().is_datagram(),
            branch: branch.text(),
            local_uri: fields.local_uri,
            local_tag: self.tag().text(),
            remote_uri: fields.remote_uri,
            remote_tag: fields.remote_tag,
            call_id: fields.call_id,
            cseq: self.local_cseq,
            contact: self.contact(hop),
            event_id: fields.event_id,
            state: match self.stage() {
                Stage::Ended => {
                    SubscriptionState::Terminated { reason: Some("timeout"), retry_after: None }
                }
                _ if self.is(Flags::PENDING) => SubscriptionState::Pending { expires },
                _ => SubscriptionState::Active { expires },
            },
            rates: self.rates().map(RateControl::rates).unwrap_or_default(),
        };
        notify.write(out);
    }
}
