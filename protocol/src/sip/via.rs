//! Parses the Via header, and names the transports that SIP runs over. The top Via also decides
//! where the response to a datagram goes. Only the port is taken from it: the response always goes
//! to the IP address that the request came from.

use std::net::SocketAddr;

use super::syntax::{is_token, split_at_byte};
use super::{HostPort, Params};

/// How every RFC 3261 branch begins.
pub const BRANCH_COOKIE: &str = "z9hG4bK";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    /// WebSocket (RFC 7118), and the same over TLS.
    Ws,
    Wss,
}

impl Transport {
    pub const ALL: [Self; 5] = [Self::Udp, Self::Tcp, Self::Tls, Self::Ws, Self::Wss];

    /// As in Via.
    pub fn upper(self) -> &'static str {
        ["UDP", "TCP", "TLS", "WS", "WSS"][self as usize]
    }

    pub fn lower(self) -> &'static str {
        ["udp", "tcp", "tls", "ws", "wss"][self as usize]
    }

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| name.eq_ignore_ascii_case(known.lower()))
    }

    pub fn is_secure(self) -> bool {
        matches!(self, Self::Tls | Self::Wss)
    }

    pub fn is_websocket(self) -> bool {
        matches!(self, Self::Ws | Self::Wss)
    }

    pub fn default_port(self) -> u16 {
        [5060, 5060, 5061, 80, 443][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Via<'a> {
    /// Everything before the parameters.
    pub head: &'a str,
    pub sent_by: HostPort<'a>,
    pub params: Params<'a>,
}

impl<'a> Via<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (head, params) = Params::split_off(text);
        let (protocol, rest) = split_at_byte(head, b'/')?;
        let (version, rest) = split_at_byte(rest, b'/')?;
        let (protocol, version, rest) =
            (protocol.trim_ascii(), version.trim_ascii(), rest.trim_ascii());
        let (transport, sent_by) =
            rest.split_at(rest.bytes().position(|byte| byte.is_ascii_whitespace())?);
        let sent_by = sent_by.trim_ascii_start();
        // RFC 8876's own example has a scheme here.
        let sent_by =
            HostPort::parse(sent_by).or_else(|| HostPort::parse(sent_by.strip_prefix("sip:")?))?;
        ([protocol, version, transport].into_iter().all(is_token) && params.are_well_formed())
            .then_some(Self { head, sent_by, params })
    }

    pub fn transport(&self) -> &'a str {
        let rest = self.head.splitn(3, '/').nth(2).unwrap_or_default();
        rest.split_ascii_whitespace().next().unwrap_or_default()
    }

    pub fn wants_rport(&self) -> bool {
        self.params.get("rport").is_some()
    }

    /// Where the response to a datagram from `source` goes (RFC 3261 §18.2.2, RFC 3581).
    /// `maddr` is ignored, since it would let a sender aim our responses anywhere.
    pub fn response_address(&self, source: SocketAddr) -> SocketAddr {
        let mut address = source;
        if !self.wants_rport() {
            address.set_port(self.sent_by.at(source.ip()).port());
        }
        address
    }
}
