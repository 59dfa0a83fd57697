//! The next hop for each destination, as the kernel's tables have it.
//!
//! A thread reads those again whenever they change. Only the plain case has a next hop here: one
//! route by this interface, to a neighbour whose address is known. The kernel does the rest itself.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use foldhash::HashMap;

use crate::frame::Mac;
use crate::netlink::{Changes, Entry, attribute, dump, number};

/// Between two readings of the tables, however often they change.
const PAUSE: Duration = Duration::from_millis(20);
/// For IPv4 and IPv6: their number, and how many rules a machine without policy routing has.
const FAMILIES: [(i32, usize); 2] = [(libc::AF_INET, 3), (libc::AF_INET6, 2)];
const UNRESOLVED: u16 = libc::NUD_INCOMPLETE | libc::NUD_FAILED;
const RTAX_MTU: u16 = 2;

pub type LiveRoutes = Arc<ArcSwap<Routes>>;

#[derive(Default)]
pub struct Routes {
    pub own_mac: Mac,
    /// For IPv4 and IPv6, in the order in which they are tried.
    tables: [Vec<Prefixes>; 2],
    neighbours: HashMap<IpAddr, Mac>,
}

/// The routes of one table whose prefixes have one length. `None` is one that the kernel must take.
struct Prefixes {
    /// Those to this machine itself come first.
    is_local: bool,
    length: u8,
    routes: HashMap<u128, Option<Route>>,
}

#[derive(Clone, Copy)]
struct Route {
    via: Via,
    mtu: usize,
}

#[derive(Clone, Copy)]
enum Via {
    Known(Mac),
    Destination,
}

struct Link {
    index: u32,
    mtu: usize,
    is_loopback: bool,
}

pub fn watch(interface: u32) -> Result<LiveRoutes> {
    let changes = Changes::subscribe().context("cannot follow the routes")?;
    let routes = Arc::new(ArcSwap::from_pointee(Routes::read(interface)?));
    let (shared, mut last_cause) = (Arc::downgrade(&routes), String::new());
    std::thread::Builder::new().name("routes".into()).spawn(move || {
        while let ((), Some(routes)) = (changes.wait(), shared.upgrade()) {
            let read = Routes::read(interface);
            let cause = read.as_ref().err().map(|error| format!("{error:#}")).unwrap_or_default();
            if cause != last_cause && !cause.is_empty() {
                tracing::warn!(cause, "datagrams go through sockets in place of AF_XDP for now");
            }
            last_cause = cause;
            routes.store(Arc::new(read.unwrap_or_default()));
            std::thread::sleep(PAUSE);
        }
    })?;
    Ok(routes)
}

impl Routes {
    /// Its address, and the largest IP packet that it takes.
    #[inline]
    pub fn next_hop(&self, destination: IpAddr) -> Option<(Mac, usize)> {
        let (bits, mut table) =
            (bits_of(destination), self.tables[usize::from(destination.is_ipv6())].iter());
        let Route { via, mtu } =
            (*table.find_map(|it| it.routes.get(&prefix(bits, it.length)))?)?;
        match via {
            Via::Known(mac) => Some((mac, mtu)),
            Via::Destination => Some((*self.neighbours.get(&destination)?, mtu)),
        }
    }

    fn read(index: u32) -> Result<Self> {
        let is_ours = |entry: &Entry| number(&entry.head[4..]) == Some(index);
        let link = dump(libc::RTM_GETLINK, 16)?
            .into_iter()
            .find(is_ours)
            .context("the interface has gone")?;
        let kind = u16::from_ne_bytes([link.head[2], link.head[3]]);
        ensure!(
            [libc::ARPHRD_ETHER, libc::ARPHRD_LOOPBACK].contains(&kind),
            "the interface is not Ethernet"
        );
        let own_mac =
            link.get(libc::IFLA_ADDRESS).and_then(|it| it.try_into().ok()).unwrap_or_default();
        let mtu = link.number(libc::IFLA_MTU).unwrap_or(0) as usize;
        let link = Link { index, mtu, is_loopback: kind == libc::ARPHRD_LOOPBACK };

        let rules = dump(libc::RTM_GETRULE, 12)?;
        let count = |family| rules.iter().filter(|rule| i32::from(rule.head[0]) == family).count();
        ensure!(
            FAMILIES.iter().all(|&(family, usual)| count(family) <= usual),
            "this machine has policy routing (`ip rule`)"
        );

        let neighbours = dump(libc::RTM_GETNEIGH, 12)?;
        let neighbours = neighbours.iter().filter(|it| is_ours(it)).filter_map(neighbour).collect();
        let mut routes = Self { own_mac, tables: Default::default(), neighbours };
        let mut entries = dump(libc::RTM_GETROUTE, 12)?;
        entries.sort_by_key(|entry| entry.number(libc::RTA_PRIORITY));
        entries.iter().for_each(|entry| routes.add(entry, &link));
        routes
            .tables
            .iter_mut()
            .for_each(|table| table.sort_by_key(|it| (!it.is_local, !it.length)));
        Ok(routes)
    }

    /// The first for a prefix counts.
    fn add(&mut self, entry: &Entry, link: &Link) {
        let &[family, length, _, _, table, ..] = &entry.head[..] else { return };
        let Some(family) = FAMILIES.iter().position(|&(it, _)| it == family.into()) else { return };
        let is_local = table == libc::RT_TABLE_LOCAL;
        if !is_local && table != libc::RT_TABLE_MAIN {
            return;
        }
        let (route, table) = (self.route(entry, link), &mut self.tables[family]);
        let at = table.iter().position(|it| (it.is_local, it.length) == (is_local, length));
        let at = at.unwrap_or_else(|| {
            table.push(Prefixes { is_local, length, routes: HashMap::default() });
            table.len() - 1
        });
        let bits = entry.get(libc::RTA_DST).and_then(address).map_or(0, bits_of);
        table[at].routes.entry(prefix(bits, length)).or_insert(route);
    }

    fn route(&self, entry: &Entry, link: &Link) -> Option<Route> {
        let &[_, _, source_length, tos, _, _, _, kind, ..] = &entry.head[..] else { return None };
        let is_special = [libc::RTA_MULTIPATH, libc::RTA_VIA, libc::RTA_ENCAP]
            .iter()
            .any(|&it| entry.get(it).is_some());
        let is_plain = !is_special
            && (source_length, tos) == (0, 0)
            && entry.number(libc::RTA_OIF) == Some(link.index);
        let via = match (kind, entry.get(libc::RTA_GATEWAY)) {
            (libc::RTN_LOCAL, _) if link.is_loopback => Via::Known(Mac::default()),
            (libc::RTN_UNICAST, Some(gateway)) if is_plain => {
                Via::Known(*self.neighbours.get(&address(gateway)?)?)
            }
            (libc::RTN_UNICAST, None) if is_plain => Via::Destination,
            _ => return None,
        };
        let own_mtu =
            entry.get(libc::RTA_METRICS).and_then(|metrics| number(attribute(metrics, RTAX_MTU)?));
        Some(Route { via, mtu: own_mtu.map_or(link.mtu, |mtu| link.mtu.min(mtu as usize)) })
    }
}

fn neighbour(entry: &Entry) -> Option<(IpAddr, Mac)> {
    let state = u16::from_ne_bytes([entry.head[8], entry.head[9]]);
    let mac = entry.get(libc::NDA_LLADDR).filter(|_| state & UNRESOLVED == 0)?;
    Some((address(entry.get(libc::NDA_DST)?)?, mac.try_into().ok()?))
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// From the top.
fn bits_of(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 96,
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

fn prefix(bits: u128, length: u8) -> u128 {
    bits.unbounded_shr(128 - u32::from(length))
}
