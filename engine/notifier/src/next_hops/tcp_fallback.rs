//! Sending a NOTIFY that is too large for UDP over TCP, to the same verified address.
//!
//! Most such addresses take no connections, and a NAT does not say so. So attempts are made in
//! rounds of one second with one deadline, and whoever finds a round full gets fragments at once.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use capcast_model::alert::Rank;
use capcast_model::flow::{Ends, Flow, Link, LinkId};
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use foldhash::HashMap;

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::Flags;

const ROUND: u64 = SECOND;
/// How long an open connection is kept after its last use.
const KEPT: u64 = 10 * SECOND;

#[derive(Default)]
pub struct TcpFallbacks {
    by_peer: HashMap<SocketAddr, Connection>,
    open: HashMap<LinkId, SocketAddr>,
    requests: VecDeque<Ends>,
    round_ends: Option<Time>,
    attempts: usize,
}

enum Connection {
    Dialling(Vec<Slot>),
    Open { link: Arc<Link>, used_at: Time },
    Refused,
}

impl TcpFallbacks {
    pub fn next(&self) -> Option<Time> {
        self.round_ends
    }
}

impl Notifier {
    /// A connection to make, whose outcome goes to [`handle_dialled`](Self::handle_dialled).
    pub fn poll_dial(&mut self) -> Option<Ends> {
        self.fallbacks.requests.pop_front()
    }

    pub fn handle_dialled(&mut self, now: Time, peer: SocketAddr, link: Option<Arc<Link>>) {
        let Some(connection @ Connection::Dialling(_)) = self.fallbacks.by_peer.get_mut(&peer)
        else {
            return;
        };
        self.fallbacks.open.extend(link.as_ref().map(|link| (link.id, peer)));
        let outcome =
            link.map_or(Connection::Refused, |link| Connection::Open { link, used_at: now });
        let is_refused = matches!(outcome, Connection::Refused);
        let Connection::Dialling(waiting) = std::mem::replace(connection, outcome) else { return };
        for slot in waiting {
            let subscription = &mut self.table[slot];
            if subscription.is(Flags::DIALLING) {
                subscription.flags.remove(Flags::DIALLING);
                subscription.flags.set(Flags::NO_TCP, is_refused);
                self.settle(now, slot);
            }
        }
    }

    /// Tries to get the NOTIFY in flight onto a connection. If not, it must go as a datagram now.
    pub(crate) fn fall_back_to_tcp(&mut self, now: Time, slot: Slot) -> bool {
        let mut flow = self.hops[self.table[slot].hop].flow().clone();
        flow.turn_to(self.peer(slot));
        let ends = *flow.ends();
        let (subscription, fallbacks) = (&mut self.table[slot], &mut self.fallbacks);
        match fallbacks.by_peer.get_mut(&ends.peer) {
            Some(Connection::Refused) => return false,
            Some(Connection::Open { link, used_at }) => {
                *used_at = now;
                let flow = Flow::Stream(Arc::clone(link));
                subscription.via = self.hops.acquire_fallback(&flow, subscription.hop);
                return true;
            }
            Some(Connection::Dialling(waiting)) => waiting.push(slot),
            None if fallbacks.attempts >= limits::DETOUR_ATTEMPTS => return false,
            None => {
                fallbacks.attempts += 1;
                fallbacks.round_ends.get_or_insert(now + ROUND);
                fallbacks.requests.push_back(ends);
                fallbacks.by_peer.insert(ends.peer, Connection::Dialling(vec![slot]));
            }
        }
        subscription.flags.insert(Flags::DIALLING);
        true
    }

    pub(crate) fn end_fallback_round(&mut self, now: Time) {
        if self.fallbacks.round_ends.is_none_or(|end| now < end) {
            return;
        }
        let is_dialling = |(peer, connection): (&SocketAddr, &Connection)| {
            matches!(connection, Connection::Dialling(_)).then_some(*peer)
        };
        for peer in self.fallbacks.by_peer.iter().filter_map(is_dialling).collect::<Vec<_>>() {
            self.handle_dialled(now, peer, None);
        }
        let TcpFallbacks { by_peer, open, round_ends, attempts, .. } = &mut self.fallbacks;
        by_peer.retain(
            |_, connection| matches!(connection, Connection::Open { used_at, .. } if now < *used_at + KEPT),
        );
        open.retain(|_, peer| by_peer.contains_key(peer));
        (*round_ends, *attempts) = ((!by_peer.is_empty()).then_some(now + ROUND), 0);
    }

    /// Whoever was queued for this connection goes back to UDP.
    pub(crate) fn close_fallback(&mut self, now: Time, link: LinkId) {
        let Some(peer) = self.fallbacks.open.remove(&link) else { return };
        self.fallbacks.by_peer.insert(peer, Connection::Refused);
        let Some(hop) = self.hops.of_link(link) else { return };
        let queued: Vec<_> =
            std::iter::from_fn(|| self.hops[hop].waiting.pop(Rank::NONE)).collect();
        for (_, slot) in queued {
            if self.table[slot].via == hop && self.table[slot].hop != hop {
                self.return_to_udp(slot);
                self.settle(now, slot);
            }
        }
    }

    /// The same transaction goes on over UDP.
    pub(crate) fn return_to_udp(&mut self, slot: Slot) {
        self.leave_fallback(slot);
        let subscription = &mut self.table[slot];
        subscription.flags.insert(Flags::NO_TCP);
        (subscription.transmissions, subscription.wait) = (0, 0);
    }

    #[inline]
    pub(crate) fn leave_fallback(&mut self, slot: Slot) {
        let subscription = &mut self.table[slot];
        if subscription.via != subscription.hop {
            self.hops.release(subscription.via);
            (subscription.via, subscription.queued) = (subscription.hop, Rank::NONE);
        }
    }
}
