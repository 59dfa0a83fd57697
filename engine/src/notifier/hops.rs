//! Next hops, each with its own queue of subscribers, so that a stuck one holds up no other.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};

use capcast_protocol::sip::{LocalTarget, Value, via_start};
use foldhash::HashMap;
use slab::Slab;

use super::Notifier;
use super::lanes::Lanes;
use super::subscription::{Flags, Subscription};
use super::table::Slot;
use super::window::AnswerWindow;
use crate::bulletin::Rank;
use crate::clock::Time;
use crate::flow::{DatagramFlow, Flow, LinkId};
use crate::limits;

pub type HopId = u32;

/// A proxy's receive buffer is usually far smaller than ours.
const PROXY_ANSWER_WINDOW: u32 = 512;

/// A connection, a trusted proxy's UDP address, or all other peers of one UDP address of ours.
pub struct Hop {
    flow: Flow,
    /// Our host and port, as this hop's peers reach us.
    host_port: String,
    pub via_start: String,
    /// For each channel, as `sip` and as `sips`.
    contacts: [[OnceCell<Box<str>>; 2]; 2],
    users: u32,
    pub waiting: Lanes,
    /// The lane of `Hops::ready` in which this hop waits.
    scheduled: Rank,
    /// Whether it is in `Hops::paused`.
    paused: bool,
    pub is_down: bool,
    /// Bytes handed to a connection and not yet written.
    pub unwritten: usize,
    pub window: AnswerWindow,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Stream(LinkId),
    Datagram(DatagramFlow),
}

impl Key {
    fn of(flow: &Flow) -> Self {
        match flow {
            Flow::Stream(link) => Self::Stream(link.id),
            Flow::Datagram(flow) => {
                let mut shared = *flow;
                if !flow.ends.trusted {
                    shared.ends.peer = flow.ends.local;
                }
                Self::Datagram(shared)
            }
        }
    }
}

impl Hop {
    /// Where this hop is shared, the peer in this flow is just any of its users.
    pub fn flow(&self) -> &Flow {
        &self.flow
    }

    pub fn carries(&self, flow: &Flow) -> bool {
        Key::of(&self.flow) == Key::of(flow)
    }

    #[inline]
    pub fn contact(&self, subscription: &Subscription) -> &str {
        let (channel, secure) = (subscription.channel(), subscription.is(Flags::SECURE));
        self.contacts[channel as usize][usize::from(secure)].get_or_init(|| {
            let (host_port, transport) = (&self.host_port, self.flow.transport());
            LocalTarget { secure, user: channel.user(), host_port, transport }.to_text().into()
        })
    }

    pub fn has_room(&self) -> bool {
        !self.is_down && !self.paused && self.unwritten < limits::LINK_WINDOW_BYTES
    }
}

pub struct Hops {
    hops: Slab<Hop>,
    by_key: HashMap<Key, HopId>,
    /// Hops with someone waiting and room to send, in turn.
    ready: Lanes,
    /// Datagram hops that wait for answers or for the kernel.
    paused: Vec<HopId>,
    pub unsent_datagrams: usize,
    advertise: Option<String>,
    answer_window: u32,
}

impl Hops {
    pub fn new(advertise: Option<String>, answer_window: u32) -> Self {
        let (hops, by_key, ready, paused) = Default::default();
        Self { hops, by_key, ready, paused, unsent_datagrams: 0, advertise, answer_window }
    }

    /// The hop for `flow`, with one more user.
    pub fn acquire(&mut self, flow: &Flow) -> HopId {
        let id = *self.by_key.entry(Key::of(flow)).or_insert_with(|| {
            let window = if flow.ends().trusted { PROXY_ANSWER_WINDOW } else { self.answer_window };
            let local = SocketAddr::new(flow.ends().local.ip(), flow.ends().local.port());
            let host_port = self.advertise.clone().unwrap_or_else(|| local.to_string());
            self.hops.insert(Hop {
                flow: flow.clone(),
                via_start: via_start(flow.transport(), &host_port),
                host_port,
                contacts: Default::default(),
                users: 0,
                waiting: Lanes::default(),
                scheduled: Rank::NONE,
                paused: false,
                is_down: false,
                unwritten: 0,
                window: AnswerWindow::new(window),
            }) as HopId
        });
        self[id].users += 1;
        id
    }

    pub fn release(&mut self, id: HopId) {
        self[id].users -= 1;
        if self[id].users == 0 {
            let hop = self.hops.remove(id as usize);
            self.by_key.remove(&Key::of(&hop.flow));
            self.paused.retain(|&paused| paused != id);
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
        if rank < self[id].scheduled {
            self.schedule(id);
        }
    }

    /// Gives a hop a turn, if it still exists and has use for one.
    pub fn schedule(&mut self, id: HopId) {
        let Some(hop) = self.hops.get_mut(id as usize).filter(|hop| hop.has_room()) else { return };
        let best = hop.waiting.best();
        if best < hop.scheduled {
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
            let is_held =
                self.unsent_datagrams >= limits::UNSENT_DATAGRAMS || !hop.window.is_open(now);
            if hop.flow.is_datagram() && is_held {
                hop.paused = true;
                self.paused.push(id);
            } else if hop.has_room() {
                return Some(id);
            }
        }
    }

    pub fn resume_paused(&mut self, now: Time) {
        for at in (0..self.paused.len()).rev() {
            let id = self.paused[at];
            if self.unsent_datagrams < limits::UNSENT_DATAGRAMS && self[id].window.is_open(now) {
                self.paused.swap_remove(at);
                self[id].paused = false;
                self.schedule(id);
            }
        }
    }

    /// Whether no alert waits for a hop that is up.
    pub fn are_drained(&self) -> bool {
        self.hops.iter().all(|(_, hop)| hop.is_down || hop.waiting.best() > Rank::LEAST_ALERT)
    }

    pub fn next_resume(&self, now: Time) -> Option<Time> {
        (!self.paused.is_empty()).then(|| AnswerWindow::next_epoch(now))
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.hops.is_empty()
    }
}

impl Notifier {
    /// Where a subscriber's messages come from.
    #[inline]
    pub(super) fn peer(&self, slot: Slot) -> SocketAddr {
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
