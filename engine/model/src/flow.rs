//! The paths that messages arrive on, and that responses and NOTIFYs go back over.
//!
//! A flow (RFC 5626) is either a pair of UDP addresses or a connection. These types only describe
//! it: the sockets belong to the shards.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use capcast_protocol::sip::Transport;

pub type ShardId = u16;

#[derive(Clone, Debug)]
pub enum Flow {
    Datagram(DatagramFlow),
    Stream(Arc<Link>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DatagramFlow {
    /// Which UDP listener. Every shard has a socket for each.
    pub listener: u16,
    pub ends: Ends,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ends {
    /// The address that the peer reached, even where the listener takes any.
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// Whether the peer is one of `trusted_proxies`, or has shown a proxy's certificate.
    pub trusted: bool,
}

/// A connection. One shard reads and writes it, but subscriptions on any shard may use it; each
/// such shard holds a reference, which is how the owner knows that it is in use.
#[derive(Debug)]
pub struct Link {
    pub id: LinkId,
    pub ends: Ends,
    pub transport: Transport,
    /// The chain that a TLS client presented, in DER, its own certificate first. Nobody has
    /// vouched for it.
    pub certificates: Vec<Vec<u8>>,
    /// Where a trusted proxy is dialled when the connection drops. The link keeps its id.
    pub redial: OnceLock<Redial>,
    /// Whether it has carried a dialog with a route set, which makes it a proxy's.
    pub is_routed: AtomicBool,
    /// Whether we have had to open it ourselves.
    pub is_dialled: AtomicBool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Redial {
    pub address: SocketAddr,
    /// The name that its certificate must have, over TLS.
    pub host: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId {
    pub shard: ShardId,
    pub index: u32,
    /// Tells apart the links that have had this index.
    pub serial: u32,
}

impl Link {
    pub fn new(id: LinkId, ends: Ends, transport: Transport) -> Arc<Self> {
        let (certificates, redial, is_routed, is_dialled) = Default::default();
        Arc::new(Self { id, ends, transport, certificates, redial, is_routed, is_dialled })
    }
}

impl Flow {
    pub fn ends(&self) -> &Ends {
        match self {
            Self::Datagram(flow) => &flow.ends,
            Self::Stream(link) => &link.ends,
        }
    }

    /// Has datagrams go to another peer. In place, which keeps the scope of a link-local address.
    #[inline]
    pub fn turn_to(&mut self, peer: SocketAddr) {
        if let Self::Datagram(datagram) = self {
            datagram.ends.peer.set_ip(peer.ip());
            datagram.ends.peer.set_port(peer.port());
        }
    }

    pub fn transport(&self) -> Transport {
        match self {
            Self::Datagram(_) => Transport::Udp,
            Self::Stream(link) => link.transport,
        }
    }

    pub fn is_datagram(&self) -> bool {
        matches!(self, Self::Datagram(_))
    }

    /// Over TLS, or from a trusted proxy, which may have ended TLS for us.
    pub fn is_protected(&self) -> bool {
        self.ends().trusted || self.transport().is_secure()
    }

    /// Whether the source may be forged, so that what we send could hit a stranger.
    pub fn can_amplify(&self) -> bool {
        self.is_datagram() && !self.ends().trusted
    }
}
