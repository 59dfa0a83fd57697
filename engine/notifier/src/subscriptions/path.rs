//! The way back to a subscriber: the flow that its NOTIFYs take, and its place in that hop's queue.
//!
//! The flow is that of its latest SUBSCRIBE. A subscription holds one use of that flow's hop, and
//! one of another hop while its NOTIFY has fallen back to TCP.

use std::net::SocketAddr;

use capcast_model::alert::Rank;
use capcast_model::flow::{Flow, Redial};
use capcast_model::time::Time;
use capcast_protocol::sip::{Address, Message, Name, Request, Transport, Uri, Via};

use super::Subscriptions;
use super::dialog::Fields;
use super::flags::Flags;
use super::subscribe::Arrival;
use super::subscription::Subscription;
use super::table::Peer;
use crate::next_hops::{Fallback, HopId, NextHops, first_route, listening_address};
use crate::slots::Slot;

/// The flow for NOTIFYs, if that is not the one that the request came on.
///
/// Some phones send from one port and listen on another. One that asks for no `rport` has said so,
/// and is taken at its word for the port, but never for the address.
pub fn notify_flow(flow: &Flow, request: &Request) -> Option<Flow> {
    let Flow::Datagram(mut datagram) = *flow else { return None };
    if request.via.wants_rport() {
        return None;
    }
    let (message, source) = (request.message, datagram.ends.peer);
    let is_direct =
        message.get(Name::RecordRoute).is_none() && message.list(Name::Via).count() == 1;
    let contact = message.get(Name::Contact).and_then(|text| Address::first_of(text)?.sip_uri());
    let named = contact.filter(|uri| is_direct && uri.address.ip() == Some(source.ip()));
    let listening = named.map_or(request.via.sent_by, |uri| uri.address).at(source.ip());
    datagram.ends.peer.set_port(listening.port());
    Some(Flow::Datagram(datagram))
}

/// Whether a proxy stands in between, and will send the subscriber datagrams.
///
/// The Contact's `transport` decides. Without one a proxy may still reuse the connection that the
/// SUBSCRIBE came on, which the subscriber's own Via names.
pub fn is_last_hop_udp(dialog: Fields, subscribe: Option<&Message>) -> bool {
    let own_via = subscribe.and_then(|message| message.list(Name::Via).skip(1).last());
    if own_via.is_none() && dialog.routes.text.is_empty() {
        return false;
    }
    let Ok(contact) = Uri::parse(dialog.remote_target) else { return false };
    let by_via = || own_via.and_then(Via::parse).map(|via| via.transport());
    let named = contact.params.get("transport").or_else(by_via);
    !contact.secure && named.is_none_or(|name| Transport::parse(name) == Some(Transport::Udp))
}

impl Subscription {
    #[inline]
    pub fn is_queued(&self) -> bool {
        self.queued != Rank::NONE
    }

    /// Queues it at its next hop, unless it waits there with a rank that is as good.
    #[inline]
    pub fn enqueue(&mut self, slot: Slot, rank: Rank, hops: &mut NextHops) {
        if rank < self.queued {
            self.queued = rank;
            hops.enqueue(self.via, rank, slot);
        }
    }

    /// Takes an entry from a hop's queue, and tells whether it counts. Entries are never taken
    /// out early, so one is stale if the subscriber has since changed its hop or its rank.
    #[inline]
    pub fn dequeue(&mut self, entry: (HopId, Rank)) -> bool {
        let counts = (self.via, self.queued) == entry;
        if counts {
            self.queued = Rank::NONE;
        }
        counts
    }

    /// Whether the NOTIFY in flight goes over TCP in place of UDP.
    #[inline]
    pub fn is_on_fallback(&self) -> bool {
        self.via != self.hop
    }

    #[inline]
    pub fn leave_fallback(&mut self, hops: &mut NextHops) {
        if self.is_on_fallback() {
            hops.release(self.via);
            (self.via, self.queued) = (self.hop, Rank::NONE);
        }
    }

    /// The same transaction goes on over UDP.
    pub fn return_to_udp(&mut self, hops: &mut NextHops) {
        self.leave_fallback(hops);
        self.flags.insert(Flags::NO_TCP);
        (self.transmissions, self.wait) = (0, 0);
    }
}

impl Subscriptions {
    /// Where a subscriber's messages come from.
    #[inline]
    pub fn peer(&self, slot: Slot, hops: &NextHops) -> SocketAddr {
        let ends = hops[self.table[slot].hop].flow().ends();
        if ends.trusted { ends.peer } else { self.table.peer(slot).address() }
    }

    pub fn is_on(&self, slot: Slot, flow: &Flow, hops: &NextHops) -> bool {
        hops[self.table[slot].hop].carries(flow)
            && Peer::from(self.peer(slot, hops)) == Peer::from(flow.ends().peer)
    }

    /// Tries to get the NOTIFY in flight onto a connection. If not, it must go as a datagram now.
    pub fn fall_back_to_tcp(&mut self, now: Time, slot: Slot, hops: &mut NextHops) -> bool {
        let peer = self.peer(slot, hops);
        let subscription = &mut self.table[slot];
        match hops.fall_back(now, subscription.hop, peer, slot) {
            Fallback::Open(hop) => subscription.via = hop,
            Fallback::Dialling => subscription.flags.insert(Flags::DIALLING),
            Fallback::Unavailable => return false,
        }
        true
    }

    /// Has its NOTIFYs take the flow of this request. None may be in flight.
    pub fn move_to_flow(&mut self, arrival: Arrival, slot: Slot, hops: &mut NextHops) {
        let old_hop = self.table[slot].hop;
        self.join_flow(arrival, slot, hops);
        hops.release(old_hop);
    }

    pub(super) fn join_flow(&mut self, arrival: Arrival, slot: Slot, hops: &mut NextHops) {
        let Arrival { flow, request, .. } = arrival;
        let fields = self.table[slot].dialog.fields();
        note_redial(flow, fields.routes.text);
        let is_proxied = flow.ends().trusted
            || !fields.routes.text.is_empty()
            || request.message.list(Name::Via).nth(1).is_some();
        let is_last_hop_udp = is_last_hop_udp(fields, Some(request.message));
        let hop = hops.acquire(flow, fields.routes.text);
        self.set_hop(slot, hop, flow, flow.ends().peer);

        let subscription = &mut self.table[slot];
        subscription.credit = 0;
        subscription.flags.remove(Flags::NO_TCP | Flags::SHORTENING);
        subscription.flags.set(Flags::LAST_HOP_UDP, is_last_hop_udp);
        // Only a connection straight from the subscriber shows by itself that they are there.
        subscription.flags.set(Flags::VERIFIED, !flow.is_datagram() && !is_proxied);
    }

    /// Untrusted peers may share a hop, so each one's address is kept beside its slot.
    pub(super) fn set_hop(&mut self, slot: Slot, hop: HopId, flow: &Flow, peer: SocketAddr) {
        let subscription = &mut self.table[slot];
        (subscription.hop, subscription.via, subscription.queued) = (hop, hop, Rank::NONE);
        if !flow.ends().trusted {
            self.table.set_peer(slot, peer.into());
        }
    }
}

/// A trusted proxy's first route tells where it can be dialled if its connection drops.
fn note_redial(flow: &Flow, routes: &str) {
    if let Flow::Stream(link) = flow
        && link.ends.trusted
        && !link.transport.is_websocket()
        && link.redial.get().is_none()
        && let Some(route) = first_route(routes)
    {
        let address = listening_address(flow, &route);
        link.redial.get_or_init(|| Redial { address, host: route.address.host.to_owned() });
    }
}
