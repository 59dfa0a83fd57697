//! One flow that NOTIFYs leave on, with the subscribers who wait for it.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use capcast_model::alert::Rank;
use capcast_model::flow::Flow;
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_protocol::sip::{LocalTarget, Value, via_start};

use super::answer_window::AnswerWindow;
use super::proxy::ProxyShare;
use super::ranked_queue::RankedQueue;
use crate::subscriptions::{Flags, Subscription};

/// A connection, a proxy's UDP address, or all other peers of one UDP address of ours.
pub struct Hop {
    flow: Flow,
    /// Our host and port, as this hop's peers reach us.
    host_port: String,
    pub via_start: String,
    /// For each channel, as `sip` and as `sips`.
    contacts: [[OnceCell<Box<str>>; 2]; 2],
    users: u32,
    pub waiting: RankedQueue,
    /// The lane of `Hops::ready` in which this hop waits.
    pub scheduled: Rank,
    /// While there is one, it is in `Hops::paused`.
    pub pause: Option<Pause>,
    is_down: bool,
    /// When it last went down. Nothing that was sent later can have been lost by that.
    pub down_at: Time,
    /// Bytes handed to a connection and not yet written.
    pub unwritten: usize,
    pub window: AnswerWindow,
    /// If a proxy is at the other end.
    pub share: Option<Box<ProxyShare>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pause {
    /// Our own socket has no room for more datagrams, or for their answers.
    ForSocket,
    /// The proxy has as much as it can take. A SUBSCRIBE that it passed on is still answered.
    ForProxy,
}

impl Hop {
    pub fn new(flow: &Flow, advertise: Option<&str>, answer_window: u32) -> Self {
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
    pub fn contact(&self, subscription: &Subscription) -> &str {
        let (channel, secure) = (subscription.channel(), subscription.is(Flags::SECURE));
        self.contacts[channel as usize][usize::from(secure)].get_or_init(|| {
            let (host_port, transport) = (&self.host_port, self.flow.transport());
            LocalTarget { secure, user: channel.user(), host_port, transport }.to_text().into()
        })
    }

    /// Whether something of this rank may be sent now.
    pub fn has_room(&self, rank: Rank) -> bool {
        let is_paused = match self.pause {
            Some(Pause::ForProxy) => rank > Rank::ANSWER,
            pause => pause.is_some(),
        };
        !self.is_down && !is_paused && self.unwritten < limits::LINK_WINDOW_BYTES
    }

    pub fn is_down(&self) -> bool {
        self.is_down
    }

    /// Whether it is a connection that nobody makes again once it has gone.
    pub fn cannot_be_dialled(&self) -> bool {
        matches!(&self.flow, Flow::Stream(link) if link.redial.get().is_none())
    }

    pub fn set_down(&mut self, is_down: bool) {
        self.keeping_count(|hop| hop.is_down = is_down);
    }

    pub fn set_share(&mut self, share: ProxyShare) {
        self.keeping_count(|hop| hop.share = Some(Box::new(share)));
    }

    pub fn add_user(&mut self) {
        self.keeping_count(|hop| hop.users += 1);
    }

    /// Tells whether that was the last.
    pub fn remove_user(&mut self) -> bool {
        self.keeping_count(|hop| hop.users -= 1);
        self.users == 0
    }

    /// Makes a change, and keeps the proxy's count of those who are cut off in step with it.
    fn keeping_count(&mut self, change: impl FnOnce(&mut Self)) {
        if let Some(share) = self.share.as_ref().filter(|_| self.is_down) {
            share.proxy.cut_off.fetch_sub(self.users as usize, Relaxed);
        }
        change(self);
        if let Some(share) = self.share.as_ref().filter(|_| self.is_down) {
            share.proxy.cut_off.fetch_add(self.users as usize, Relaxed);
        }
    }
}
