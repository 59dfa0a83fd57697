//! A SIP server as a user names it, and the addresses that the name stands for. Each address with
//! its transport is called a hop. Without a port, the domain's NAPTR and SRV records choose the
//! hops (RFC 3263); with one, or with no such records, the host's own addresses are used.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;
use std::{fmt, io};

use capcast_protocol::sip::{HostPort, Transport, Uri};
use capcast_trust::{Trust, tls};
use rustls::{ClientConfig, ClientConnection};

use crate::dns::{Dns, Hop, is_in_dns};
use crate::{Error, TRANSACTION_TIMEOUT, lookups};

/// Written `[udp:|tcp:|tls:]host[:port]`. What is left out comes from the DNS, or else is TCP and
/// the usual port.
#[derive(Clone, Debug)]
pub struct Server {
    transport: Option<Transport>,
    /// An IPv6 address keeps its brackets.
    pub host: String,
    port: Option<u16>,
    /// For TLS. Without it, the system's authorities are trusted and no certificate is presented.
    pub tls: Option<Arc<ClientConfig>>,
    pub dns: Dns,
}

impl Server {
    pub fn at(transport: Transport, address: std::net::SocketAddr) -> Self {
        format!("{}:{address}", transport.lower()).parse().expect("an address is a server")
    }

    /// The one behind a `sip:` or `sips:` URI, unless its transport is not one of ours.
    pub fn of_uri(uri: &Uri) -> Option<Self> {
        let transport = match uri.params.get("transport").map(Transport::parse) {
            Some(None | Some(Transport::Ws | Transport::Wss)) => return None,
            _ if uri.secure => Some(Transport::Tls),
            named => named.flatten(),
        };
        Some(Self::new(transport, uri.address))
    }

    pub(crate) fn new(transport: Option<Transport>, HostPort { host, port }: HostPort) -> Self {
        Self { transport, host: host.to_owned(), port, tls: None, dns: Dns::default() }
    }

    /// Unless the DNS offers another. Few alerts fit a datagram, so the default is not SIP's UDP.
    pub fn transport(&self) -> Transport {
        self.transport.unwrap_or(Transport::Tcp)
    }

    /// Where to try, in order (RFC 3263 §4).
    pub fn hops(&self) -> io::Result<Vec<Hop>> {
        self.hops_by(Instant::now() + TRANSACTION_TIMEOUT)
    }

    pub(crate) fn hops_by(&self, deadline: Instant) -> io::Result<Vec<Hop>> {
        if (HostPort { host: &self.host, port: None }).ip().is_some() {
            return self.look_up();
        }
        let Self { transport, host, port, dns, .. } = self;
        let (key, server) = (format!("{transport:?} {host} {port:?} {dns:?}"), self.clone());
        lookups::find((key, host), deadline, move || server.look_up())
    }

    fn look_up(&self) -> io::Result<Vec<Hop>> {
        let has_records = self.port.is_none() && is_in_dns(&self.host);
        let mut hops =
            if has_records { self.dns.sip_hops(&self.host, self.transport) } else { Vec::new() };
        if hops.is_empty() {
            let (transport, port) =
                (self.transport(), self.port.unwrap_or(self.transport().default_port()));
            hops.extend(
                self.dns
                    .addresses(&self.host, port)?
                    .into_iter()
                    .map(|address| (transport, address)),
            );
        }
        if hops.is_empty() { Err(io::Error::other("the name has no address")) } else { Ok(hops) }
    }

    /// The same, and then over UDP if nobody has chosen a transport: an answering point that is
    /// named by its address alone may listen on nothing else (RFC 3261 §18.1.1).
    pub(crate) fn hops_or_udp(&self, deadline: Instant) -> io::Result<Vec<Hop>> {
        let mut hops = self.hops_by(deadline)?;
        let plain = hops
            .iter()
            .filter(|(transport, _)| self.transport.is_none() && *transport == Transport::Tcp);
        let more: Vec<_> = plain
            .map(|&(_, address)| (Transport::Udp, address))
            .filter(|hop| !hops.contains(hop))
            .collect();
        hops.extend(more);
        Ok(hops)
    }

    pub(crate) fn unreachable(&self, error: io::Error) -> Error {
        Error::Unreachable(self.to_string(), error)
    }

    /// A TLS session to run over a new connection, if `transport` is TLS. The certificate must be
    /// for the name that the user gave, whatever the DNS made of that.
    pub fn session(&self, transport: Transport) -> io::Result<Option<ClientConnection>> {
        let config = match &self.tls {
            _ if !transport.is_secure() => return Ok(None),
            Some(config) => Arc::clone(config),
            None => tls::client(&Trust::default(), None).map_err(io::Error::other)?,
        };
        tls::connect(&config, &self.host).map(Some)
    }
}

impl FromStr for Server {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let prefixed = text
            .split_once(':')
            .and_then(|(name, rest)| Some((Some(Transport::parse(name)?), rest)));
        let (transport, rest) = prefixed.unwrap_or((None, text));
        let address =
            HostPort::parse(rest).filter(|_| !transport.is_some_and(Transport::is_websocket));
        let address =
            address.ok_or("write it like tls:alerts.example, tcp:192.0.2.1:5060 or udp:[::1]")?;
        Ok(Self::new(transport, address))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            None if is_in_dns(&self.host) => {
                self.transport
                    .iter()
                    .try_for_each(|transport| write!(formatter, "{}:", transport.lower()))?;
                formatter.write_str(&self.host)
            }
            port => {
                let port = port.unwrap_or(self.transport().default_port());
                write!(formatter, "{}:{}:{port}", self.transport().lower(), self.host)
            }
        }
    }
}
