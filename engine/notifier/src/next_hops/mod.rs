//! The next hops of a shard's NOTIFYs: connections, UDP sockets and proxies.
//!
//! Each hop has its own queue of subscribers, so that a stuck one holds up no other. `turns`
//! decides which hop sends next. A proxy's hop sends only with credit from the limits that all
//! shards share, which are in `proxy`. A NOTIFY that is too large for a datagram may get a hop of
//! its own from `tcp_fallback`.

mod answer_window;
mod hop;
pub mod proxy;
mod ranked_queue;
mod tcp_fallback;
mod turns;

use std::net::SocketAddr;
use std::ops::Index;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use answer_window::AnswerWindow;
use capcast_model::alert::{AlertId, Rank};
use capcast_model::flow::{DatagramFlow, Flow, LinkId};
use capcast_model::time::Time;
use capcast_protocol::sip::{Address, Uri};
use foldhash::HashMap;
pub use hop::Hop;
use proxy::{COMMON_BYTES, ProxyName, ProxyShare};
pub use proxy::{Failed, Proxies, ProxyHealth};
use ranked_queue::RankedQueue;
use slab::Slab;
pub use tcp_fallback::Fallback;
use tcp_fallback::TcpFallbacks;

use crate::Settings;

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

/// The flows that this shard's NOTIFYs leave on.
///
/// A hop exists for exactly as long as it has a user. One that has someone waiting is in `ready`,
/// or else it is down, paused or full, and whatever ends that gives it a turn again.
pub struct NextHops {
    settings: Arc<Settings>,
    hops: Slab<Hop>,
    by_key: HashMap<Key, HopId>,
    /// Hops with someone waiting and room to send, in turn.
    ready: RankedQueue,
    paused: Vec<HopId>,
    /// Hops whose proxy has yet to hear what they have sent or been answered.
    unreported: Vec<HopId>,
    /// Datagrams that the driver has been given and has not sent yet.
    unsent_datagrams: usize,
    answer_window: u32,
    fallbacks: TcpFallbacks,
}

impl NextHops {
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
            fallbacks: TcpFallbacks::default(),
        }
    }

    /// The hop for a dialog with this flow and route set, with one more user.
    pub fn acquire(&mut self, flow: &Flow, routes: &str) -> HopId {
        let (ends, is_routed) = (flow.ends(), !routes.is_empty());
        let is_proxy = ends.trusted || is_routed;
        let id = self.enter(flow, is_proxy);
        let hop = &mut self.hops[id as usize];
        let is_listening = is_routed || flow.is_datagram();
        let is_named = |share: &ProxyShare| share.proxy().name().is_listening || !is_listening;
        if is_proxy && !hop.share().is_some_and(is_named) {
            // All of a proxy's connections have the port of its route in common.
            let route = first_route(routes).filter(|_| !flow.is_datagram());
            let address = route
                .map_or(SocketAddr::new(ends.peer.ip(), ends.peer.port()), |route| {
                    listening_address(flow, &route)
                });
            let name = ProxyName { address, is_listening, is_trusted: ends.trusted };
            let mut is_dialled = false;
            if let Flow::Stream(link) = flow {
                link.is_routed.fetch_or(is_routed, Relaxed);
                is_dialled = link.is_dialled.load(Relaxed);
            }
            let (proxy, limit) =
                (self.settings.proxies.get(name), given_limit(&self.settings, hop, name));
            hop.set_share(ProxyShare::new(proxy, flow.is_datagram(), is_dialled, limit));
        }
        id
    }

    fn enter(&mut self, flow: &Flow, is_proxy: bool) -> HopId {
        let id = *self.by_key.entry(Key::of(flow, is_proxy)).or_insert_with(|| {
            let window =
                self.answer_window.min(if is_proxy { PROXY_ANSWER_WINDOW } else { u32::MAX });
            self.hops.insert(Hop::new(flow, self.settings.advertise.as_deref(), window)) as HopId
        });
        self.hops[id as usize].add_user();
        id
    }

    pub fn release(&mut self, id: HopId) {
        if self.hops[id as usize].remove_user() {
            let hop = self.hops.remove(id as usize);
            self.by_key.remove(&Key::of(hop.flow(), hop.share().is_some()));
            if hop.pause.is_some() {
                self.paused.retain(|&paused| paused != id);
            }
        }
    }

    /// Takes up the limits for proxies that a reload has set.
    pub fn follow_policy(&mut self) {
        for (_, hop) in &mut self.hops {
            let limit = hop.share().map(|it| given_limit(&self.settings, hop, it.proxy().name()));
            if let Some((share, limit)) = hop.share_mut().zip(limit) {
                share.set_given_limit(limit);
            }
        }
    }

    pub fn of_link(&self, link: LinkId) -> Option<HopId> {
        self.by_key.get(&Key::Stream(link)).copied()
    }

    /// For the hop of a restored subscription, whose connection may be gone or not yet back.
    pub fn set_down(&mut self, id: HopId, is_down: bool) {
        self.hops[id as usize].set_down(is_down);
    }

    /// `dropped_at` is when the other end closed it, which may show a limit on sizes.
    pub fn link_down(
        &mut self,
        now: Time,
        link: LinkId,
        dropped_at: Option<Time>,
        newest: AlertId,
    ) {
        let Some(id) = self.of_link(link) else { return };
        let hop = &mut self.hops[id as usize];
        hop.set_down(true);
        hop.down_at = now;
        if let Some((share, at)) = hop.share().zip(dropped_at).filter(|_| !hop.cannot_be_dialled())
        {
            share.dropped(at, newest);
        }
    }

    /// Gives the time at which the link went down, if anyone here uses it.
    pub fn link_up(&mut self, link: LinkId) -> Option<Time> {
        let id = self.of_link(link)?;
        let hop = &mut self.hops[id as usize];
        hop.set_down(false);
        hop.share_mut().into_iter().for_each(ProxyShare::redialled);
        self.schedule(id);
        Some(self[id].down_at)
    }

    /// Whether nothing of rank `worst` or better waits for a hop that is up.
    pub fn are_drained(&self, worst: Rank) -> bool {
        self.hops.iter().all(|(_, hop)| hop.is_down() || hop.waiting.best() > worst)
    }

    /// Whether the connections that a stop loses for good have nothing more to write.
    pub fn have_written_stop_notices(&self) -> bool {
        let is_busy = |hop: &Hop| hop.unwritten > 0 || hop.waiting.best() != Rank::NONE;
        !self.hops.iter().any(|(_, hop)| hop.is_lost_by_stop() && is_busy(hop))
    }

    pub fn next_timeout(&self, now: Time) -> Option<Time> {
        let resume = (!self.paused.is_empty()).then(|| AnswerWindow::next_epoch(now));
        resume.into_iter().chain(self.fallbacks.round_ends()).min()
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.hops.is_empty()
    }
}

/// A link that cannot be dialled is not risked to find out what its proxy takes.
fn given_limit(settings: &Settings, hop: &Hop, name: ProxyName) -> usize {
    let assumed =
        if name.is_listening && hop.cannot_be_dialled() { COMMON_BYTES } else { usize::MAX };
    settings.proxies.message_limit(name.address.ip()).unwrap_or(assumed)
}

impl Index<HopId> for NextHops {
    type Output = Hop;

    #[inline]
    fn index(&self, id: HopId) -> &Hop {
        &self.hops[id as usize]
    }
}

/// The proxy that a dialog with this route set leads to.
pub fn first_route(routes: &str) -> Option<Uri<'_>> {
    Address::first_of(routes)?.sip_uri()
}

/// Where the proxy at the other end of `flow` takes connections. Only the port comes from its
/// route, so that a request cannot make us dial any address but the one that it came from.
pub fn listening_address(flow: &Flow, route: &Uri) -> SocketAddr {
    let port = route.address.port.unwrap_or(flow.transport().default_port());
    SocketAddr::new(flow.ends().peer.ip(), port)
}
