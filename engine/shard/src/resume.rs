//! Gives flows to subscriptions that come from the last run or from another node.
//!
//! A UDP flow can be used at once, and a trusted proxy is dialled. Any other connection is gone, so
//! its subscriber is reached only after it has refreshed.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use capcast_model::flow::{DatagramFlow, Ends, Flow, Link, LinkId, Redial, ShardId};
use capcast_model::time::Time;
use capcast_protocol::sip::Transport;
use capcast_records::FlowRecord;
use foldhash::HashMap;

use crate::Shared;
use crate::links::Links;

/// The links that have been made for stored dialogs, by transport, local address and proxy.
#[derive(Default)]
pub struct Resumed {
    links: HashMap<(Transport, SocketAddr, Option<Redial>), Weak<Link>>,
    serial: u32,
}

pub struct Flows<'s> {
    pub now: Time,
    pub shard: ShardId,
    pub shared: &'s Shared,
    /// The addresses of the UDP listeners.
    pub udp: Vec<SocketAddr>,
    pub links: &'s mut Links,
    pub resumed: &'s mut Resumed,
    /// Not for a dialog whose refresh brings a connection of its own.
    pub may_dial: bool,
}

impl Flows<'_> {
    pub fn flow_for(&mut self, record: &FlowRecord) -> (Flow, bool) {
        let transport = Transport::parse(record.transport).unwrap_or(Transport::Tcp);
        let mut ends = self.shared.ends(record.local, record.peer);
        if transport == Transport::Udp
            && let Some(flow) = self.datagram_flow(ends)
        {
            return (Flow::Datagram(flow), true);
        }
        // Over TLS, the proxy must show its certificate when it is dialled.
        let has_certificate =
            || Option::as_ref(&self.shared.tls.load()).is_some_and(|tls| !tls.proxies.is_empty());
        let redial = record.redial.filter(|_| {
            self.may_dial && (ends.trusted || (transport.is_secure() && has_certificate()))
        });
        let redial = redial.map(|(address, host)| Redial { address, host: host.to_owned() });
        ends.trusted = redial.is_some();
        let known = self.resumed.links.entry((transport, ends.local, redial.clone())).or_default();
        let link = known.upgrade().unwrap_or_else(|| {
            self.resumed.serial += 1;
            // Connections that cannot be made again share a link that is never up. Their
            // subscribers come back with a refresh.
            let never_up =
                LinkId { shard: self.shard, index: u32::MAX, serial: self.resumed.serial };
            let dialled =
                redial.and_then(|redial| self.links.redial(self.now, (ends, transport), redial));
            dialled.unwrap_or_else(|| Link::new(never_up, ends, transport))
        });
        *known = Arc::downgrade(&link);
        let is_up = self.links.is_up(link.id);
        (Flow::Stream(link), is_up)
    }

    /// From the same listener or, if that has gone, from another for the same kind of address.
    fn datagram_flow(&self, mut ends: Ends) -> Option<DatagramFlow> {
        let fitting =
            (0..).zip(&self.udp).filter(|(_, bound)| bound.is_ipv4() == ends.local.is_ipv4());
        let has_address =
            |bound: &SocketAddr| bound.ip().is_unspecified() || bound.ip() == ends.local.ip();
        let (listener, bound) = fitting
            .min_by_key(|(_, bound)| (!has_address(bound), bound.port() != ends.local.port()))?;
        ends.local = SocketAddr::new(
            if has_address(bound) { ends.local.ip() } else { bound.ip() },
            bound.port(),
        );
        Some(DatagramFlow { listener, ends })
    }
}
