//! SUBSCRIBE: new subscriptions, refreshes, fetches and their retransmissions.
//!
//! No server transaction is stored. The dialog's last CSeq and branch show a retransmission, and
//! its response is written again.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;

use capcast_model::alert::{Channel, Rank};
use capcast_model::flow::{Flow, Redial};
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{CUT_OFF, NOT_STORED, Outcome, Reply};
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::{CATCH_UP, Defect, Method, Name, Request};

use super::deliveries::Reason;
use super::dialog::Fields;
use super::filters::Filters;
use super::pacing::RateControl;
use super::path::{is_last_hop_udp, notify_flow};
use super::subscription::{Flags, Peer, Stage};
use super::terms::{Terms, route_set};
use crate::Notifier;
use crate::next_hops::{first_route, listening_address};
use crate::slots::Slot;
use crate::storage::Waiting;

/// A request, with all that came with it.
#[derive(Clone, Copy)]
struct Arrival<'r, 'a> {
    now: Time,
    /// The one that it came on.
    source: &'r Flow,
    /// The one that NOTIFYs are to take.
    flow: &'r Flow,
    request: &'r Request<'r, 'a>,
    tag: Tag,
    account: Option<&'r Arc<str>>,
}

/// The slot of an accepted SUBSCRIBE, and warnings for its response.
type Accepted = Result<(Slot, Kind, Vec<String>), Refusal>;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    New,
    Refresh,
    /// A retransmission.
    Copy,
}

impl Notifier {
    /// Takes a SUBSCRIBE or CANCEL whose dialog has this `tag`, and appends its response to `out`.
    /// A response that has to wait for the disk comes from [`poll_response`](Self::poll_response).
    pub fn handle_request(
        &mut self,
        now: Time,
        flow: &Flow,
        request: &Request,
        (tag, account): (Tag, Option<&Arc<str>>),
        out: &mut Vec<u8>,
    ) {
        let onward = notify_flow(flow, request);
        let (source, onward) = (flow, onward.as_ref().unwrap_or(flow));
        let arrival = Arrival { now, source, flow: onward, request, tag, account };
        let known = self.table.find(tag, request.call_id, request.sender_tag());
        let reply: Reply = match request.method {
            Method::Cancel if known.is_some_and(|slot| self.is_latest(slot, request)) => {
                Outcome::Cancelled.into()
            }
            Method::Cancel => Refusal::NoTransaction.into(),
            _ => match self.subscribe(arrival, known) {
                // The original's response is on its way.
                Ok((slot, Kind::Copy, _)) if self.table[slot].is(Flags::UNSTORED) => return,
                Ok((slot, kind, warnings)) => {
                    return self.confirm(arrival, (slot, kind), warnings, out);
                }
                Err(refusal) => refusal.into(),
            },
        };
        reply.refusal().inspect(|refusal| self.statistics.count_refusal(refusal));
        reply.write(out, request.message, flow, tag);
    }

    fn subscribe(&mut self, arrival: Arrival, known: Option<Slot>) -> Accepted {
        let Arrival { flow, request, tag, account, .. } = arrival;
        let in_dialog = request.to.tag().is_some();
        if request.to.tag().is_some_and(|given| known.is_none() || Tag::parse(given) != Some(tag)) {
            return Err(Refusal::NoSubscription);
        }
        let Some(slot) = known else { return self.create(arrival, None) };
        let (stage, last_cseq) = (self.table[slot].stage, self.table[slot].remote_cseq);
        match in_dialog {
            _ if self.is_latest(slot, request) => Ok((slot, Kind::Copy, Vec::new())),
            _ if self.table[slot].account() != account && stage == Stage::Active => {
                Err(Refusal::NoSubscription)
            }
            true if self.table[slot].is(Flags::SECURE) && !flow.is_protected() => {
                Err(Refusal::Downgrade)
            }
            true if stage != Stage::Active => Err(Refusal::NoSubscription),
            false if request.cseq == last_cseq => Err(Refusal::Merged),
            _ if request.cseq <= last_cseq => Err(Refusal::OutOfOrder),
            true => self.refresh(arrival, slot),
            false => self.create(arrival, Some(slot)),
        }
    }

    fn is_latest(&self, slot: Slot, request: &Request) -> bool {
        (self.table[slot].remote_cseq, self.table[slot].remote_branch)
            == (request.cseq, branch_hash(request))
    }

    /// `replaced` is a subscription with the same Call-ID and tag, whose client is starting over.
    fn create(&mut self, arrival: Arrival, replaced: Option<Slot>) -> Accepted {
        let Arrival { now, flow, request, tag, account, .. } = arrival;
        self.check_room(now, flow)?;
        let (mut terms, routes) =
            (Terms::read(request.message, &self.settings)?, route_set(request.message)?);
        let (filters, warnings) = self.change_filters(flow, Filters::default(), &mut terms)?;
        let dialog = self.dialogs.make(Fields {
            remote_target: terms.remote_target.ok_or(Defect::Missing(Name::Contact))?,
            routes: &routes,
            local_uri: request.to.uri,
            remote_uri: ["", request.from.uri],
            remote_tag: request.sender_tag(),
            call_id: request.call_id,
            event_id: terms.event.id,
            filter_id: filters.plain_id().unwrap_or_default(),
        })?;
        self.count_against_quota(flow)?;

        let local_cseq = replaced.map_or(0, |slot| self.table[slot].local_cseq);
        replaced.into_iter().for_each(|slot| self.release(slot));
        let slot = self.table.occupy(tag);
        let subscription = &mut self.table[slot];
        (subscription.dialog, subscription.local_cseq) = (dialog, local_cseq);
        subscription.flags.set(Flags::DRILLS, Channel::of(&request.uri) == Channel::Drills);
        let is_strict = first_route(&routes).is_some_and(|route| route.params.get("lr").is_none());
        subscription.flags.set(Flags::STRICT_ROUTING, is_strict);
        subscription.flags.set(Flags::FETCH, terms.expires == 0);
        subscription.flags.set(Flags::STORED, terms.expires > 0);
        self.subscription_log.subscriptions += usize::from(terms.expires > 0);
        subscription.flags.set(Flags::SECURE, request.uri.secure);
        subscription.change_extras(|extras| extras.account = account.cloned());
        self.set_unproven(slot, flow.can_amplify());
        self.join_flow(arrival, slot);
        let is_relay = request.message.list(Name::Supported).any(|tag| tag == CATCH_UP);
        if is_relay && !flow.is_datagram() && terms.expires > 0 {
            self.admit_relay(slot);
        }
        self.install(now, slot, filters, Reason::Latecomer);
        self.catch_up(slot);
        self.renew(arrival, slot, &terms);
        Ok((slot, Kind::New, warnings))
    }

    /// A refresh that is refused changes nothing (RFC 3261 §12.2.2).
    fn refresh(&mut self, arrival: Arrival, slot: Slot) -> Accepted {
        let Arrival { now, flow, request, .. } = arrival;
        let mut terms = Terms::read(request.message, &self.settings)?;
        let old = self.table[slot].dialog.fields();
        if terms.event.id != old.event_id {
            return Err(Refusal::SecondSubscription);
        }
        let (filters, warnings) = match terms.filters.is_empty() {
            true => (None, Vec::new()),
            false => self
                .change_filters(flow, self.filters(slot), &mut terms)
                .map(|(new, said)| (Some(new), said))?,
        };
        let remote_target = terms.remote_target.unwrap_or(old.remote_target);
        let filter_id =
            filters.as_ref().map_or(old.filter_id, |new| new.plain_id().unwrap_or_default());
        let dialog = self.dialogs.make(Fields { remote_target, filter_id, ..old })?;
        if remote_target != old.remote_target || !self.is_on(slot, flow) {
            self.move_to_flow(arrival, slot)?;
        }

        let subscription = &mut self.table[slot];
        subscription.dialog = dialog;
        // A refresh shows that the subscriber is there, so everything is tried afresh.
        subscription.try_afresh();
        filters.into_iter().for_each(|filters| self.install(now, slot, filters, Reason::Latecomer));
        self.renew(arrival, slot, &terms);
        Ok((slot, Kind::Refresh, warnings))
    }

    fn renew(&mut self, Arrival { now, request, .. }: Arrival, slot: Slot, terms: &Terms) {
        let (subscription, lifetime) = (&mut self.table[slot], u64::from(terms.expires) * SECOND);
        (subscription.remote_cseq, subscription.remote_branch) =
            (request.cseq, branch_hash(request));
        subscription.accepts = terms.accepts;

        subscription.change_extras(|extras| {
            extras.rates =
                RateControl::agree(extras.rates.take(), terms.event.rates, lifetime, now);
        });
        if terms.expires == 0 {
            self.begin_ending(now, slot)
        } else {
            self.set_deadline(slot, now + lifetime)
        }
    }

    /// Writes the 200. What it leaves of the request's allowance pays for NOTIFYs.
    fn confirm(
        &mut self,
        arrival: Arrival,
        (slot, kind): (Slot, Kind),
        mut warnings: Vec<String>,
        out: &mut Vec<u8>,
    ) {
        let Arrival { now, source: flow, request, tag, .. } = arrival;
        // A refresh is never refused for the disk's sake, nor held up by one that has stalled.
        let is_stalled = kind == Kind::Refresh && self.pending_writes.is_overloaded();
        warnings.extend(is_stalled.then(|| NOT_STORED.to_owned()));
        let is_cut_off =
            self.settings.cluster.as_ref().is_some_and(|presence| !presence.is_connected());
        warnings.extend(is_cut_off.then(|| CUT_OFF.to_owned()));
        let (subscription, start) = (&self.table[slot], out.len());
        let contact = subscription.contact(&self.hops[subscription.hop]);
        let outcome = Outcome::Subscribed {
            expires: subscription.expires(now),
            contact,
            is_relay: subscription.is(Flags::RELAY),
        };
        let written = Reply { outcome, warnings }.write(out, request.message, flow, tag);
        if flow.is_datagram() && self.is_on(slot, arrival.flow) {
            let earned =
                (limits::AMPLIFICATION * request.message.bytes().len()).saturating_sub(written);
            let subscription = &mut self.table[slot];
            subscription.credit =
                subscription.credit.saturating_add(earned.try_into().unwrap_or(u16::MAX));
            // A repeated SUBSCRIBE earns a repeated NOTIFY.
            if subscription.is(Flags::IN_FLIGHT) && !subscription.is(Flags::VERIFIED) {
                subscription.wait = 0;
            }
        }
        if kind == Kind::Copy {
            return self.settle(now, slot);
        }
        self.mark_changed(slot);
        let (subscription, is_new) = (&mut self.table[slot], kind == Kind::New);
        if is_stalled || (is_new && !subscription.is(Flags::STORED)) {
            subscription.flags.remove(Flags::UNSTORED | Flags::HELD_BACK);
            subscription.flags.insert(Flags::OWES_ANSWER);
            return self.settle(now, slot);
        }
        // Alerts for a subscriber who has merely refreshed do not wait for the disk.
        let is_held_back =
            is_new || !subscription.is(Flags::VERIFIED) || subscription.stage != Stage::Active;
        subscription.flags.insert(if is_held_back {
            Flags::UNSTORED | Flags::HELD_BACK
        } else {
            Flags::UNSTORED
        });
        let (generation, flow, response) =
            (subscription.generation, flow.clone(), out.split_off(start));
        let (cseq, port) = (request.cseq, request.via.response_address(flow.ends().peer).port());
        self.pending_writes.hold(Waiting { slot, generation, cseq, is_new, flow, port, response });
    }

    fn is_on(&self, slot: Slot, flow: &Flow) -> bool {
        self.hops[self.table[slot].hop].carries(flow)
            && Peer::from(self.peer(slot)) == Peer::from(flow.ends().peer)
    }

    fn count_against_quota(&self, flow: &Flow) -> Result<(), Refusal> {
        let ends = flow.ends();
        let admitted = ends.trusted || self.settings.quotas.subscriptions.acquire(ends.peer.ip());
        if admitted { Ok(()) } else { Err(Refusal::TooManySubscriptions) }
    }

    fn move_to_flow(&mut self, arrival: Arrival, slot: Slot) -> Result<(), Refusal> {
        // Another port of the same address takes no more of its quota, even if that is full.
        let (old, new) = (&self.table[slot], arrival.flow.ends());
        if (self.peer(slot).ip(), self.hops[old.hop].flow().ends().trusted)
            != (new.peer.ip(), new.trusted)
        {
            self.count_against_quota(arrival.flow)?;
            self.leave_quota(slot);
        }
        self.end_transaction(slot);
        let old_hop = self.table[slot].hop;
        self.join_flow(arrival, slot);
        self.hops.release(old_hop);
        Ok(())
    }

    /// Only a connection straight from the subscriber shows by itself that they are there.
    fn join_flow(&mut self, Arrival { flow, request, .. }: Arrival, slot: Slot) {
        let subscription = &mut self.table[slot];
        let routes = subscription.dialog.fields().routes;
        if let Flow::Stream(link) = flow
            && link.ends.trusted
            && !link.transport.is_websocket()
            && link.redial.get().is_none()
            && let Some(route) = first_route(routes)
        {
            let address = listening_address(flow, &route);
            link.redial.get_or_init(|| Redial { address, host: route.address.host.to_owned() });
        }
        let is_proxied = flow.ends().trusted
            || !routes.is_empty()
            || request.message.list(Name::Via).nth(1).is_some();
        let is_last_hop_udp = is_last_hop_udp(subscription.dialog.fields(), Some(request.message));
        subscription.hop = self.hops.acquire(flow, routes);
        (subscription.via, subscription.queued) = (subscription.hop, Rank::NONE);
        subscription.credit = 0;
        subscription.flags.remove(Flags::NO_TCP | Flags::SHORTENING);
        subscription.flags.set(Flags::LAST_HOP_UDP, is_last_hop_udp);
        subscription.flags.set(Flags::VERIFIED, !flow.is_datagram() && !is_proxied);
        if !flow.ends().trusted {
            self.table.set_peer(slot, flow.ends().peer.into());
        }
    }
}

fn branch_hash(request: &Request) -> u32 {
    foldhash::fast::FixedState::default().hash_one(request.branch()) as u32
}

impl Notifier {
    /// Where a subscriber's messages come from.
    #[inline]
    pub(crate) fn peer(&self, slot: Slot) -> SocketAddr {
        let ends = self.hops[self.table[slot].hop].flow().ends();
        if ends.trusted { ends.peer } else { self.table.peer(slot).address() }
    }
}
