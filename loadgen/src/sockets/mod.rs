//! The sockets by which the crowd reaches the server, with one implementation of [`Sockets`] for
//! UDP, one for connections, and one for a UDP proxy. People either share the links of a simulated
//! proxy, or have an IP address each. The rest of the crate sends by a person's number, and need
//! not know which socket that takes.

mod datagrams;
mod streams;
mod udp_proxy;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use capcast_client::Server;
use capcast_protocol::sip::{Message, Transport};
use mio::{Events, Poll};

use crate::Makeup;
use crate::process::raise_file_limit;

/// How the crowd reaches the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Access {
    /// Behind a few TCP proxy links. The server must list their address in trusted_proxies
    Proxy,
    /// Behind one UDP proxy, which the server must list in trusted_proxies
    UdpProxy,
    /// On UDP, from a loopback address each
    Udp,
    /// On a TCP connection each, from a loopback address each
    Tcp,
}

impl Access {
    pub(crate) fn is_proxied(self) -> bool {
        matches!(self, Self::Proxy | Self::UdpProxy)
    }

    pub(crate) fn is_udp(self) -> bool {
        matches!(self, Self::Udp | Self::UdpProxy)
    }

    /// Connections use TLS if the publisher's does.
    pub(crate) fn transport(self, server: &Server) -> Transport {
        match self {
            _ if self.is_udp() => Transport::Udp,
            _ if server.transport().is_secure() => Transport::Tls,
            _ => Transport::Tcp,
        }
    }
}

/// When the kernel received a message, in milliseconds that wrap around, if it was asked to say.
pub(crate) type Arrival = Option<NonZeroU32>;

/// Takes a message, and appends any response to the buffer.
pub(crate) type Receiver<'a> = dyn FnMut(&Message, Arrival, &mut Vec<u8>) + 'a;

pub(crate) trait Sockets {
    /// Where the server sees this person's messages come from.
    fn source(&self, person: u32) -> SocketAddr;

    fn send(&mut self, person: u32, bytes: &[u8]) -> Result<()>;

    /// Writes what is waiting, then reads some of what arrives within `timeout`.
    fn exchange(&mut self, timeout: Duration, receiver: &mut Receiver) -> Result<()>;
}

fn wait(poll: &mut Poll, events: &mut Events, timeout: Duration) -> io::Result<()> {
    match poll.poll(events, Some(timeout)) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
        polled => polled,
    }
}

pub(crate) fn open(named: &Server, makeup: Makeup) -> Result<Box<dyn Sockets>> {
    let Makeup { access, subscribers: people, proxy_links, first_address, .. } = makeup;
    let fits =
        |(transport, _): &(Transport, _)| transport.is_secure() == named.transport().is_secure();
    let addresses: Vec<_> =
        named.hops()?.into_iter().filter(fits).map(|(_, address)| address).collect();
    let server = *addresses
        .iter()
        .min_by_key(|address| address.is_ipv6())
        .context("the server's name has no address")?;
    ensure!(
        !access.is_udp() || !named.transport().is_secure(),
        "a crowd on UDP needs a udp: or tcp: server"
    );
    ensure!(
        access.is_proxied()
            || (server.is_ipv4() && server.ip().is_loopback() == first_address.is_loopback()),
        "a crowd with an address each lives on 127.0.0.0/8, so the server must listen there too"
    );
    ensure!(
        access.is_proxied() || people <= MOST_ADDRESSES,
        "loopback has room for {MOST_ADDRESSES} people"
    );
    let most_files = raise_file_limit()?;
    ensure!(
        access != Access::Tcp || u64::from(people) + 64 < most_files,
        "{people} connections need more than the {most_files} open files allowed; raise `ulimit -n`"
    );
    Ok(match access {
        Access::Proxy => {
            Box::new(streams::Streams::connect(named, server, (0..proxy_links).map(|_| None))?)
        }
        Access::Tcp => Box::new(streams::Streams::connect(
            named,
            server,
            (0..people).map(|n| Some(own_address(first_address, n))),
        )?),
        Access::UdpProxy => Box::new(udp_proxy::UdpProxy::connect(server)?),
        Access::Udp => {
            Box::new(datagrams::Datagrams::bind(server, first_address, makeup.checks_order)?)
        }
    })
}

const MOST_ADDRESSES: u32 = 16_000_000;

fn own_address(first: Ipv4Addr, person: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(first.to_bits() + person)
}
