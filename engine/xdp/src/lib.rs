//! Sends datagrams and takes their answers through AF_XDP, which goes round the kernel's UDP stack.
//!
//! An [`Interface`] has a small program that diverts SIP responses, and a [`Queue`] for each shard.
//! Everything else stays with the ordinary sockets: requests, other traffic, and each datagram that
//! cannot simply be put on this wire. So the kernel still resolves neighbours and makes fragments.

mod frame;
mod kernel;
mod netlink;
mod program;
mod queue;
mod routes;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use kernel::bpf::Attachment;
pub use queue::Queue;
use routes::LiveRoutes;

/// Each adds a few comparisons for every packet that is not ours.
const MOST_ADDRESSES: usize = 64;

pub struct Interface {
    index: u32,
    attachment: Arc<Attachment>,
    routes: LiveRoutes,
}

impl Interface {
    /// For the UDP `listeners`, on the first so many `queues`. The program stays attached for as
    /// long as any of those does.
    pub fn attach(name: &str, listeners: &[SocketAddr], queues: u32) -> Result<Self> {
        let index = nix::net::if_::if_nametoindex(name).context("there is no such interface")?;
        let addresses = expand(listeners).context("cannot list this machine's addresses")?;
        ensure!(!addresses.is_empty(), "there is no UDP listener");
        ensure!(
            addresses.len() <= MOST_ADDRESSES,
            "the listeners have more than {MOST_ADDRESSES} addresses"
        );
        let routes = routes::watch(index)?;
        let program = |map| program::diverting(&addresses, map);
        let attachment = Attachment::new(index, queues, program)
            .map_err(|error| explain("load its program", error))?;
        Ok(Self { index, attachment: Arc::new(attachment), routes })
    }

    pub fn queue(&self, number: u32) -> Result<Queue> {
        let queue = Queue::open((self.index, number), &self.attachment, &self.routes);
        queue.map_err(|error| explain(&format!("open queue {number}"), error))
    }
}

/// A listener on every address gives those that the machine has now.
fn expand(listeners: &[SocketAddr]) -> nix::Result<Vec<SocketAddr>> {
    let ip = |address: nix::sys::socket::SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|it| IpAddr::V4(it.ip()));
        v4.or_else(|| address.as_sockaddr_in6().map(|it| IpAddr::V6(it.ip())))
    };
    let own: Vec<_> = nix::ifaddrs::getifaddrs()?.filter_map(|it| ip(it.address?)).collect();
    let mut addresses = Vec::new();
    for &listener in listeners {
        let alike = own.iter().filter(|ip| ip.is_ipv4() == listener.is_ipv4());
        match listener.ip().is_unspecified() {
            true => addresses.extend(alike.map(|&ip| SocketAddr::new(ip, listener.port()))),
            false => addresses.push(listener),
        }
    }
    Ok(addresses)
}

fn explain(step: &str, error: std::io::Error) -> anyhow::Error {
    let remedy = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => "; it needs CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW",
        Some(libc::ENOBUFS | libc::ENOMEM) => "; it needs 16 MiB of locked memory for each shard",
        Some(libc::EBUSY | libc::EEXIST) => "; another program has XDP on this interface",
        Some(libc::EAFNOSUPPORT) => "; this kernel has no CONFIG_XDP_SOCKETS",
        Some(libc::EINVAL) => {
            "; the interface may have too few queues (`ethtool -l`), or too large an MTU"
        }
        _ => "",
    };
    anyhow!("cannot {step}: {error}{remedy}")
}
