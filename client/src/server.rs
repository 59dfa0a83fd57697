//! A SIP server as a user names it, and the addresses that the name stands for. Each address with
//! its transport is called a hop. Without a port, the domain's NAPTR and SRV records choose the
//! hops (RFC 3263); with one, or with no such records, the host's own addresses are used.

use std::io::ErrorKind;
use std::str::FromStr;
use std::sync::Arc;
use std::thread::Builder;
use std::time::{Duration, Instant};
use std::{fmt, io};

use capcast_protocol::sip::{HostPort, Transport, Uri};
use capcast_trust::{Trust, tls};
use rustls::{ClientConfig, ClientConnection};

use crate::dns::{Dns, Hop, SipRecords, TIMEOUT, is_in_dns};
use crate::lookups::Found;
use crate::{Error, TRANSACTION_TIMEOUT, lookups};

const MOST_HOPS: usize = 16;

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
        self.find_hops(deadline, false)
    }

    /// The same, and then over UDP if nobody has chosen a transport: an answering point that is
    /// named by its address alone may listen on nothing else (RFC 3261 §18.1.1).
    pub(crate) fn hops_or_udp(&self, deadline: Instant) -> io::Result<Vec<Hop>> {
        self.find_hops(deadline, self.transport.is_none())
    }

    fn find_hops(&self, deadline: Instant, or_udp: bool) -> io::Result<Vec<Hop>> {
        if self.port.is_some() || !is_in_dns(&self.host) {
            let hops = self.hops_at(self.own_target(self.transport()), deadline)?;
            return Ok(if or_udp { with_udp(hops) } else { hops });
        }
        // The records get a quarter of the time, and the addresses another. The rest is for the server.
        let share = TIMEOUT.min(deadline.saturating_duration_since(Instant::now()) / 4);
        let Self { transport, host, dns, .. } = self;
        let (key, server) = (format!("{transport:?} {host} {or_udp} {dns:?}"), self.clone());
        lookups::find((key, host), deadline, move || server.follow_records(share, or_udp))
    }

    fn follow_records(&self, share: Duration, or_udp: bool) -> Found<Vec<Hop>> {
        let SipRecords { mut targets, refused, has_failed } =
            self.dns.sip_records(&self.host, self.transport, Instant::now() + share);
        let or_udp = or_udp && !refused.contains(&Transport::Udp);
        if targets.is_empty() {
            let mut usual = [self.transport()].into_iter().chain(or_udp.then_some(Transport::Udp));
            match usual.find(|transport| !refused.contains(transport)) {
                Some(transport) => targets.push(self.own_target(transport)),
                None => {
                    return Found::Absence(
                        "its SRV record says that it has no such service".into(),
                    );
                }
            }
        }
        // With nothing else to try, there is no reason to leave off waiting for the only one.
        let deadline = Instant::now() + if targets.len() > 1 { share } else { TRANSACTION_TIMEOUT };
        let outcomes: Vec<_> = std::thread::scope(|scope| {
            let start =
                |target| Builder::new().spawn_scoped(scope, move || self.hops_at(target, deadline));
            let threads: Vec<_> = targets.into_iter().map(start).collect();
            threads.into_iter().map(|it| it?.join().expect("a lookup does not panic")).collect()
        });
        let failures = || outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        let is_sure = !has_failed && failures().all(|error| error.kind() == ErrorKind::NotFound);
        let hops: Vec<_> = outcomes.iter().flatten().flatten().copied().take(MOST_HOPS).collect();
        let hops = if or_udp { with_udp(hops) } else { hops };
        match (failures().next().filter(|_| hops.is_empty()), is_sure) {
            (None, true) => Found::Answer(hops),
            (None, false) => Found::Guess(hops),
            (Some(error), true) => Found::Absence(error.to_string()),
            (Some(error), false) => Found::Failure(error.to_string()),
        }
    }

    fn own_target(&self, transport: Transport) -> (Transport, String, u16) {
        (transport, self.host.clone(), self.port.unwrap_or(transport.default_port()))
    }

    fn hops_at(
        &self,
        (transport, host, port): (Transport, String, u16),
        deadline: Instant,
    ) -> io::Result<Vec<Hop>> {
        let addresses = self.dns.addresses(&host, port, deadline)?;
        Ok(addresses.into_iter().map(|address| (transport, address)).collect())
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

fn with_udp(mut hops: Vec<Hop>) -> Vec<Hop> {
    let plain = hops.iter().filter(|(transport, _)| *transport == Transport::Tcp);
    let more = plain.map(|&(_, address)| (Transport::Udp, address));
    let more: Vec<_> = more.filter(|hop| !hops.contains(hop)).collect();
    hops.extend(more);
    hops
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
