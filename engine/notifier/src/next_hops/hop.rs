//! One flow that NOTIFYs leave on, with the subscribers who wait for it.
//!
//! The Via and Contact are the same for all of a hop's subscribers, so they are written once and
//! kept here. Other parts can only read a hop; all changes go through
//! [`NextHops`](super::NextHops).

use std::cell::OnceCell;
use std::net::SocketAddr;

use capcast_model::alert::{Channel, Rank};
use capcast_model::flow::Flow;
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_protocol::sip::{LocalTarget, Value, via_start};

use super::answer_window::AnswerWindow;
use super::proxy::ProxyShare;
use super::ranked_queue::RankedQueue;

/// A connection, a proxy's UDP address, or all other peers of one UDP address of ours.
pub struct Hop {
    flow: Flow,
    /// Our host and port, as this hop's peers reach us.
    host_port: String,
    via_start: String,
    /// For each channel, as `sip` and as `sips`.
    contacts: [[OnceCell<Box<str>>; 2]; 2],
    users: u32,
    pub(super) waiting: RankedQueue,
    /// The rank with which this hop waits in `NextHops::ready`.
    pub(super) scheduled: Rank,
    /// While there is one, it is in `NextHops::paused`.
    pub(super) pause: Option<Pause>,
    is_down: bool,
    /// When it last went down. Nothing that was sent later can have been lost by that.
    pub(super) down_at: Time,
    /// Bytes handed to a connection and not yet written.
    pub(super) unwritten: usize,
    pub(super) window: AnswerWindow,
    /// If a proxy is at the other end.
    share: Option<Box<ProxyShare>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pause {
    /// Our own socket has no room for more datagrams, or for their answers.
    ForSocket,
    /// The proxy has as much as it can take. A SUBSCRIBE that it passed on is still answered.
    ForProxy,
}

impl Hop {
    pub(super) fn new(flow: &Flow, advertise: Option<&str>, answer_window: u32) -> Self {
        let local = SocketAddr::new(flow.ends().local.ip(), flow.ends().local.port());
        let host_port = advertise.map_or_else(|| local.to_string(), String::from);
        Self {
            flow: flow.clone(),
            via_start: via_start(flow.transport(), &host_port),
            host_port,
            contacts: Default::default(),
            users: 0,
            waiting: RankedQueue::default(),
            scheduled: Rank::NONE,
            pause: None,
            is_down: false,
            down_at: Time::default(),
            unwritten: 0,
            window: AnswerWindow::new(answer_window),
            share: None,
        }
    }

    /// Where this hop is shared, the peer in this flow is just any of its users.
    pub fn flow(&self) -> &Flow {
        &self.flow
    }

    /// Whether `flow` is this connection, or comes to the same UDP address of ours.
    pub fn carries(&self, flow: &Flow) -> bool {
        match (&self.flow, flow) {
            (Flow::Stream(own), Flow::Stream(other)) => own.id == other.id,
            (Flow::Datagram(own), Flow::Datagram(other)) => {
                (own.listener, own.ends.local) == (other.listener, other.ends.local)
            }
            _ => false,
        }
    }

    #[inline]
    pub fn via_start(&self) -> &str {
        &self.via_start
    }

    /// Our Contact for a dialog on this channel.
    #[inline]
    pub fn contact(&self, channel: Channel, secure: bool) -> &str {
        self.contacts[channel as usize][usize::from(secure)].get_or_init(|| {
            let (host_port, transport) = (&self.host_port, self.flow.transport());
            LocalTarget { secure, user: channel.user(), host_port, transport }.to_text().into()
        })
    }

    /// Whether something of this rank may be sent now.
    pub(super) fn has_room(&self, rank: Rank) -> bool {
        let is_paused = match self.pause {
            Some(Pause::ForProxy) => rank > Rank::ANSWER,
            pause => pause.is_some(),
        };
        !self.is_down && !is_paused && self.unwritten < limits::LINK_WINDOW_BYTES
    }

    /// This shard's use of the proxy at the other end, if there is one.
    #[inline]
    pub fn share(&self) -> Option<&ProxyShare> {
        self.share.as_deref()
    }

    #[inline]
    pub(super) fn share_mut(&mut self) -> Option<&mut ProxyShare> {
        self.share.as_deref_mut()
    }

    /// Whether it leads to a proxy that has lately shown signs of overload.
    #[inline]
    pub fn is_strained(&self) -> bool {
        self.share().is_some_and(ProxyShare::is_strained)
    }

    /// Whether alerts may be waiting because its proxy can take no more.
    pub fn is_busy(&self) -> bool {
        self.is_strained() || (self.share.is_some() && !self.has_room(Rank::LEAST_ALERT))
    }

    /// Whether it is an open connection that a stop would lose for good.
    pub fn is_lost_by_stop(&self) -> bool {
        self.cannot_be_dialled() && !self.is_down
    }

    pub fn is_down(&self) -> bool {
        self.is_down
    }

    /// Whether it is a connection that nobody makes again once it has gone.
    pub fn cannot_be_dialled(&self) -> bool {
        matches!(&self.flow, Flow::Stream(link) if link.redial.get().is_none())
    }

    /// Counts a datagram against the window of answers. A connection needs none.
    #[inline]
    pub(super) fn await_answer(&mut self) {
        if self.flow.is_datagram() {
            self.window.sent();
        }
    }

    pub(super) fn set_down(&mut self, is_down: bool) {
        if self.is_down != is_down {
            self.keeping_count(|hop| hop.is_down = is_down);
        }
    }

    pub(super) fn set_share(&mut self, share: ProxyShare) {
        self.keeping_count(|hop| hop.share = Some(Box::new(share)));
    }

    pub(super) fn add_user(&mut self) {
        self.users += 1;
        if let Some(share) = self.share.as_ref().filter(|_| self.is_down) {
            share.proxy().add_cut_off(1);
        }
    }

    /// Tells whether that was the last.
    pub(super) fn remove_user(&mut self) -> bool {
        self.keeping_count(|hop| hop.users -= 1);
        self.users == 0
    }

    /// Makes a change, and keeps the proxy's count of those who are cut off in step with it.
    fn keeping_count(&mut self, change: impl FnOnce(&mut Self)) {
        if let Some(share) = self.share.as_ref().filter(|_| self.is_down) {
            share.proxy().remove_cut_off(self.users as usize);
        }
        change(self);
        if let Some(share) = self.share.as_ref().filter(|_| self.is_down) {
            share.proxy().add_cut_off(self.users as usize);
        }
    }
}
