//! Giving the last run's subscriptions their flows again.

use std::net::SocketAddr;
use std::sync::Arc;

use capcast_protocol::sip::Transport;
use foldhash::HashMap;

use super::Shared;
use super::links::Links;
use crate::clock::Time;
use crate::flow::{DatagramFlow, Ends, Flow, Link, LinkId, Redial, ShardId};
use crate::store::records::FlowRecord;

pub struct Flows<'s> {
    pub now: Time,
    pub shard: ShardId,
    pub shared: &'s Shared,
    /// The addresses of the UDP listeners.
    pub udp: Vec<SocketAddr>,
    pub links: &'s mut Links,
    pub known: HashMap<(Transport, SocketAddr, Option<Redial>), Arc<Link>>,
}

impl Flows<'_> {
    pub fn flow_for(&mut self, record: &FlowRecord) -> Flow {
        let transport = Transport::parse(record.transport).unwrap_or(Transport::Tcp);
        let mut ends = self.shared.ends(record.local, record.peer);
        if transport == Transport::Udp
            && let Some(flow) = self.datagram_flow(ends)
        {
            return Flow::Datagram(flow);
        }
        // Over TLS, the proxy must show its certificate when it is dialled.
        let has_certificate = || {
            self.shared
                .reception
                .settings
                .policy
                .load()
                .tls
                .as_ref()
                .is_some_and(|tls| !tls.proxies.is_empty())
        };
        let redial =
            record.redial.filter(|_| ends.trusted || (transport.is_secure() && has_certificate()));
        let redial = redial.map(|(address, host)| Redial { address, host: host.to_owned() });
        ends.trusted = redial.is_some();
        let serial = self.known.len() as u32;
        let link =
            self.known.entry((transport, ends.local, redial)).or_insert_with_key(|(.., redial)| {
                let dialled = redial
                    .clone()
                    .and_then(|redial| self.links.redial(self.now, (ends, transport), redial));
                // Connections that cannot be made again share a link that is never up. Their
                // subscribers come back with a refresh.
                dialled.unwrap_or_else(|| {
                    Link::new(
                        LinkId { shard: self.shard, index: u32::MAX, serial },
                        ends,
                        transport,
                    )
                })
            });
        Flow::Stream(Arc::clone(link))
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
