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

use super::proxy::ProxyShare;
use super::{HopId, NextHops};
use crate::slots::Slot;

const ROUND: u64 = SECOND;
/// How long an open connection is kept after its last use.
const KEPT: u64 = 10 * SECOND;

/// The connections to subscribers' UDP addresses. A round is under way as long as there is any.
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

/// Whether a NOTIFY can go over TCP.
pub enum Fallback {
    /// On this hop, which has one more user.
    Open(HopId),
    /// Perhaps. Its slot is given back when that is known.
    Dialling,
    Unavailable,
}

impl TcpFallbacks {
    pub fn round_ends(&self) -> Option<Time> {
        self.round_ends
    }

    /// Asks for a connection, unless this round is full.
    fn dial(&mut self, now: Time, ends: Ends, slot: Slot) -> Fallback {
        if self.attempts >= limits::TCP_FALLBACK_ATTEMPTS {
            return Fallback::Unavailable;
        }
        self.attempts += 1;
        self.round_ends.get_or_insert(now + ROUND);
        self.requests.push_back(ends);
        self.by_peer.insert(ends.peer, Connection::Dialling(vec![slot]));
        Fallback::Dialling
    }
}

impl NextHops {
    /// Looks for a connection to `peer`, who is otherwise sent datagrams on the hop `own`.
    pub fn fall_back(&mut self, now: Time, own: HopId, peer: SocketAddr, slot: Slot) -> Fallback {
        let mut flow = self[own].flow().clone();
        flow.turn_to(peer);
        match self.fallbacks.by_peer.get_mut(&flow.ends().peer) {
            None => self.fallbacks.dial(now, *flow.ends(), slot),
            Some(Connection::Refused) => Fallback::Unavailable,
            Some(Connection::Dialling(waiting)) => {
                waiting.push(slot);
                Fallback::Dialling
            }
            Some(Connection::Open { link, used_at }) => {
                *used_at = now;
                let flow = Flow::Stream(Arc::clone(link));
                let id = self.enter(&flow, false);
                let share = self[own].share().filter(|_| self[id].share().is_none());
                if let Some(share) = share.map(ProxyShare::for_fallback) {
                    self.hops[id as usize].set_share(share);
                }
                Fallback::Open(id)
            }
        }
    }

    pub fn next_dial(&mut self) -> Option<Ends> {
        self.fallbacks.requests.pop_front()
    }

    /// Takes the outcome of an attempt, and gives the slots that waited for it.
    pub fn dialled(&mut self, now: Time, peer: SocketAddr, link: Option<Arc<Link>>) -> Vec<Slot> {
        let TcpFallbacks { by_peer, open, .. } = &mut self.fallbacks;
        let Some(Connection::Dialling(waiting)) = by_peer.get_mut(&peer) else { return Vec::new() };
        let waiting = std::mem::take(waiting);
        open.extend(link.as_ref().map(|link| (link.id, peer)));
        let outcome =
            link.map_or(Connection::Refused, |link| Connection::Open { link, used_at: now });
        by_peer.insert(peer, outcome);
        waiting
    }

    /// Ends the round if it is due, and gives the slots whose attempts have come to nothing.
    pub fn end_fallback_round(&mut self, now: Time) -> Vec<Slot> {
        let TcpFallbacks { by_peer, open, round_ends, attempts, .. } = &mut self.fallbacks;
        let mut failed = Vec::new();
        if round_ends.is_some_and(|end| now >= end) {
            by_peer.retain(|_, connection| match connection {
                Connection::Open { used_at, .. } => now < *used_at + KEPT,
                Connection::Refused => false,
                Connection::Dialling(waiting) => {
                    failed.append(waiting);
                    false
                }
            });
            open.retain(|_, peer| by_peer.contains_key(peer));
            (*round_ends, *attempts) = ((!by_peer.is_empty()).then_some(now + ROUND), 0);
        }
        failed
    }

    /// If this link was a fallback, gives its hop and the slots that were queued there.
    pub fn close_fallback(&mut self, link: LinkId) -> Option<(HopId, Vec<Slot>)> {
        let peer = self.fallbacks.open.remove(&link)?;
        self.fallbacks.by_peer.insert(peer, Connection::Refused);
        let id = self.of_link(link)?;
        let queue = &mut self.hops[id as usize].waiting;
        Some((id, std::iter::from_fn(|| queue.pop(Rank::NONE)).map(|(_, slot)| slot).collect()))
    }
}
