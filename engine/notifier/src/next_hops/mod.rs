//! A shard's next hops, and whose turn it is.
//!
//! Each hop has its own queue of subscribers, so that a stuck one holds up no other. Hops that have
//! room take turns, the one with the gravest alert first. A proxy's hop sends only with credit from
//! the window that all its hops share.

mod answer_window;
mod hop;
mod proxy;
mod ranked_queue;
mod tcp_fallback;

use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use answer_window::AnswerWindow;
use capcast_model::alert::Rank;
use capcast_model::flow::{DatagramFlow, Flow, LinkId};
use capcast_model::limits;
use capcast_model::time::Time;
use foldhash::HashMap;
pub use hop::Hop;
use hop::Pause;
use proxy::COMMON_BYTES;
pub use proxy::{Failed, Outcome, Proxies, ProxyHealth, ProxyName, ProxyShare};
use ranked_queue::RankedQueue;
use slab::Slab;
pub use tcp_fallback::TcpFallbacks;

use crate::slots::Slot;
use crate::subscriptions::first_route;
use crate::{Notifier, Settings};

pub type HopId = u32;

/// A proxy's receive buffer is usually far smaller than ours.
const PROXY_ANSWER_WINDOW: u32 = 512;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Stream(LinkId),
    Datagram(DatagramFlow),
}

impl Key {
    fn of(flow: &Flow, is_proxy: bool) -> Self {
        match flow {
            Flow::Stream(link) => Self::Stream(link.id),
            Flow::Datagram(flow) => {
                let mut shared = *flow;
                if !is_proxy {
                    shared.ends.peer = flow.ends.local;
                }
                Self::Datagram(shared)
            }
        }
    }
}

pub struct Hops {
    settings: Arc<Settings>,
    hops: Slab<Hop>,
    by_key: HashMap<Key, HopId>,
    /// Hops with someone waiting and room to send, in turn.
    ready: RankedQueue,
    paused: Vec<HopId>,
    /// Hops whose proxy has yet to hear what they have sent or been answered.
    unreported: Vec<HopId>,
    pub unsent_datagrams: usize,
    answer_window: u32,
}

impl Hops {
    pub fn new(settings: Arc<Settings>, answer_window: u32) -> Self {
        let (hops, by_key, ready, paused, unreported) = Default::default();
        Self {
            settings,
            hops,
            by_key,
            ready,
            paused,
            unreported,
            unsent_datagrams: 0,
            answer_window,
        }
    }

    /// The hop for a dialog with this flow and route set, with one more user.
    pub fn acquire(&mut self, flow: &Flow, routes: &str) -> HopId {
        let (ends, is_routed) = (flow.ends(), !routes.is_empty());
        let is_proxy = ends.trusted || is_routed;
        let id = self.enter(flow, is_proxy);
        let is_listening = is_routed || flow.is_datagram();
        let is_named = |share: &ProxyShare| share.proxy.name.is_listening || !is_listening;
        if is_proxy && !self[id].share.as_deref().is_some_and(is_named) {
            // All of a proxy's connections have the port of its route in common.
            let route = first_route(routes).filter(|_| !flow.is_datagram());
            let port = route.map_or(ends.peer.port(), |route| {
                route.address.port.unwrap_or(flow.transport().default_port())
            });
            let address = SocketAddr::new(ends.peer.ip(), port);
            let name = ProxyName { address, is_listening, is_trusted: ends.trusted };
            let limit = given_limit(&self.settings, &self[id], name);
            let mut share =
                ProxyShare::new(self.settings.proxies.get(name), flow.is_datagram(), limit);
            if let Flow::Stream(link) = flow {
                link.is_routed.fetch_or(is_routed, Relaxed);
                share.is_dialled = link.is_dialled.load(Relaxed);
            }
            self[id].set_share(share);
        }
        id
    }

    /// The hop of a connection that stands in for the datagram hop `own`, with one more user.
    pub fn acquire_fallback(&mut self, flow: &Flow, own: HopId) -> HopId {
        let id = self.enter(flow, false);
        if let Some(share) = self[own].share.as_ref().filter(|_| self[id].share.is_none()) {
            let share = ProxyShare::new(Arc::clone(&share.proxy), false, share.given_limit);
            self[id].set_share(share);
        }
        id
    }

    fn enter(&mut self, flow: &Flow, is_proxy: bool) -> HopId {
        let id = *self.by_key.entry(Key::of(flow, is_proxy)).or_insert_with(|| {
            let window = if is_proxy { PROXY_ANSWER_WINDOW } else { self.answer_window };
            self.hops.insert(Hop::new(flow, self.settings.advertise.as_deref(), window)) as HopId
        });
        self[id].add_user();
        id
    }

    pub fn release(&mut self, id: HopId) {
        if self[id].remove_user() {
            let hop = self.hops.remove(id as usize);
            self.by_key.remove(&Key::of(hop.flow(), hop.share.is_some()));
            if hop.pause.is_some() {
                self.paused.retain(|&paused| paused != id);
            }
        }
    }

    pub fn follow_policy(&mut self) {
        for (_, hop) in &mut self.hops {
            let name = hop.share.as_ref().map(|share| share.proxy.name);
            let limit = name.map(|name| given_limit(&self.settings, hop, name));
            hop.share.iter_mut().zip(limit).for_each(|(share, limit)| share.given_limit = limit);
        }
    }

    pub fn of_link(&self, link: LinkId) -> Option<HopId> {
        self.by_key.get(&Key::Stream(link)).copied()
    }

    pub fn get_mut(&mut self, id: HopId) -> Option<&mut Hop> {
        self.hops.get_mut(id as usize)
    }

    #[inline]
    pub fn enqueue(&mut self, id: HopId, rank: Rank, slot: Slot) {
        self[id].waiting.push(rank, slot);
        if rank < self[id].scheduled && self[id].has_room(rank) {
            self.schedule(id);
        }
    }

    /// Gives a hop a turn, if it still exists and has use for one.
    pub fn schedule(&mut self, id: HopId) {
        let Some(hop) = self.hops.get_mut(id as usize) else { return };
        let best = hop.waiting.best();
        if best < hop.scheduled && hop.has_room(best) {
            hop.scheduled = best;
            self.ready.push(best, id);
        }
    }

    /// The next hop that may send something of rank `worst` or better.
    pub fn next_turn(&mut self, now: Time, worst: Rank) -> Option<HopId> {
        loop {
            let (rank, id) = self.ready.pop(worst)?;
            let Some(hop) = self.hops.get_mut(id as usize).filter(|hop| hop.scheduled == rank)
            else {
                continue;
            };
            hop.scheduled = Rank::NONE;
            if !hop.has_room(rank) {
                continue;
            }
            match reason_to_pause(hop, now, rank, self.unsent_datagrams) {
                None => return Some(id),
                pause => self
                    .paused
                    .extend(std::mem::replace(&mut hop.pause, pause).is_none().then_some(id)),
            }
        }
    }

    pub fn resume_paused(&mut self, now: Time) {
        for at in (0..self.paused.len()).rev() {
            let (id, unsent) = (self.paused[at], self.unsent_datagrams);
            let hop = &mut self[id];
            let rank = hop.waiting.best();
            hop.pause = if hop.is_down() { None } else { reason_to_pause(hop, now, rank, unsent) };
            if hop.pause.is_none() {
                self.paused.swap_remove(at);
            }
            self.schedule(id);
        }
    }

    /// Has a proxy's hop note something, and sees to it that this is reported.
    #[inline]
    pub fn note(&mut self, id: HopId, note: impl FnOnce(&mut ProxyShare) -> bool) {
        if self.hops[id as usize].share.as_deref_mut().is_some_and(note) {
            self.unreported.push(id);
        }
    }

    pub fn report(&mut self, now: Time) {
        for id in self.unreported.drain(..) {
            let share = self.hops.get_mut(id as usize).and_then(|hop| hop.share.as_mut());
            share.into_iter().for_each(|share| share.report(now));
        }
    }

    /// Whether nothing of rank `worst` or better waits for a hop that is up.
    pub fn are_drained(&self, worst: Rank) -> bool {
        self.hops.iter().all(|(_, hop)| hop.is_down() || hop.waiting.best() > worst)
    }

    /// Whether the connections that a stop loses for good have nothing more to write.
    pub fn have_written_stop_notices(&self) -> bool {
        let is_busy = |hop: &Hop| hop.unwritten > 0 || hop.waiting.best() != Rank::NONE;
        !self.hops.iter().any(|(_, hop)| hop.cannot_be_dialled() && !hop.is_down() && is_busy(hop))
    }

    pub fn next_resume(&self, now: Time) -> Option<Time> {
        (!self.paused.is_empty()).then(|| AnswerWindow::next_epoch(now))
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.hops.is_empty()
    }
}

/// What keeps a hop from sending something of this rank. It takes credit if it needs that.
#[inline]
fn reason_to_pause(hop: &mut Hop, now: Time, rank: Rank, unsent_datagrams: usize) -> Option<Pause> {
    let is_datagram = hop.flow().is_datagram();
    if is_datagram && (unsent_datagrams >= limits::UNSENT_DATAGRAMS || !hop.window.is_open(now)) {
        return Some(Pause::ForSocket);
    }
    let share = hop.share.as_mut().filter(|_| rank != Rank::ANSWER && rank != Rank::NONE)?;
    (!share.has_credit() && !share.renew(now, rank)).then_some(Pause::ForProxy)
}

/// A link that cannot be dialled is not risked to find out what its proxy takes.
fn given_limit(settings: &Settings, hop: &Hop, name: ProxyName) -> usize {
    let assumed =
        if name.is_listening && hop.cannot_be_dialled() { COMMON_BYTES } else { usize::MAX };
    settings.proxies.message_limit(name.address.ip()).unwrap_or(assumed)
}

impl Notifier {
    /// Where a subscriber's messages come from.
    #[inline]
    pub(crate) fn peer(&self, slot: Slot) -> SocketAddr {
        let ends = self.hops[self.table[slot].hop].flow().ends();
        if ends.trusted { ends.peer } else { self.table.peer(slot).address() }
    }
}

impl Index<HopId> for Hops {
    type Output = Hop;

    #[inline]
    fn index(&self, id: HopId) -> &Hop {
        &self.hops[id as usize]
    }
}

impl IndexMut<HopId> for Hops {
    #[inline]
    fn index_mut(&mut self, id: HopId) -> &mut Hop {
        &mut self.hops[id as usize]
    }
}
