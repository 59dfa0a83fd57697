//! Finds servers through the DNS: SIP servers by NAPTR and SRV records (RFC 3263), and LoST servers
//! by U-NAPTR (RFC 4848). Results come in the order in which they should be tried. A query that
//! fails counts as finding no records, so that the next way of finding the server is still tried.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use capcast_protocol::lost::ServerName;
use capcast_protocol::sip::Transport;
use hickory_resolver::Resolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::{NAPTR, SRV};
use hickory_resolver::proto::rr::{RData, RecordType};

const TIMEOUT: Duration = Duration::from_secs(2);
/// Of one name; and how often NAPTR records may lead to others.
const MOST_RECORDS: usize = 16;
const MOST_STEPS: usize = 3;

/// Each transport, with its NAPTR service and the start of its SRV name. A client that has the
/// choice tries them in this order.
const SIP_SERVICES: [(Transport, &str, &str); 3] = [
    (Transport::Tls, "SIPS+D2T", "_sips._tcp"),
    (Transport::Tcp, "SIP+D2T", "_sip._tcp"),
    (Transport::Udp, "SIP+D2U", "_sip._udp"),
];

/// A name server, or by default the system's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dns(pub Option<SocketAddr>);

pub type Hop = (Transport, SocketAddr);

impl Dns {
    /// The domain's servers, the best first. With no `transport`, the domain chooses. Empty if it
    /// has no records for SIP.
    pub(crate) fn sip_hops(self, domain: &str, transport: Option<Transport>) -> Vec<Hop> {
        let offered = |record: NAPTR| {
            let is_it = |(_, service, _): &&(_, &str, _)| {
                record.services.eq_ignore_ascii_case(service.as_bytes())
            };
            let &(transport, ..) = SIP_SERVICES.iter().find(is_it)?;
            record
                .flags
                .eq_ignore_ascii_case(b"s")
                .then(|| (transport, record.replacement.to_ascii()))
        };
        let pointers = if transport.is_none() { self.pointers(domain) } else { Vec::new() };
        let mut names: Vec<_> = pointers.into_iter().filter_map(offered).collect();
        if names.is_empty() {
            let wanted = SIP_SERVICES
                .iter()
                .filter(|(one, ..)| transport.is_none_or(|wanted| wanted == *one));
            names.extend(
                wanted.map(|&(transport, _, start)| (transport, format!("{start}.{domain}"))),
            );
        }
        let addresses = |record: SRV| {
            self.addresses(&record.target.to_ascii(), record.port).unwrap_or_default()
        };
        let hops = |(transport, name): (Transport, String)| {
            self.services(&name)
                .into_iter()
                .flat_map(addresses)
                .map(move |address| (transport, address))
        };
        names.into_iter().flat_map(hops).take(MOST_RECORDS).collect()
    }

    /// The best first.
    pub fn lost_urls(self, name: &ServerName) -> Vec<String> {
        let mut urls = Vec::new();
        self.follow_lost(&name.to_string(), &mut { MOST_STEPS }, &mut urls);
        urls
    }

    fn follow_lost(self, name: &str, steps_left: &mut usize, urls: &mut Vec<String>) {
        for record in self.pointers(name) {
            let services = String::from_utf8_lossy(&record.services).to_ascii_lowercase();
            let Some(("lost", schemes)) = services.split_once(':') else { continue };
            if record.flags.is_empty() && *steps_left > 0 {
                *steps_left -= 1;
                self.follow_lost(&record.replacement.to_ascii(), steps_left, urls);
            } else if record.flags.eq_ignore_ascii_case(b"u") {
                // U-NAPTR allows no other expression.
                let url = str::from_utf8(&record.regexp)
                    .ok()
                    .and_then(|text| text.strip_prefix("!.*!")?.strip_suffix('!'));
                let is_as_offered = |url: &&str| {
                    schemes.split(':').any(|scheme| url.starts_with(&format!("{scheme}://")))
                };
                urls.extend(url.filter(is_as_offered).map(str::to_owned));
            }
        }
    }

    pub(crate) fn addresses(self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if self.0.is_none() || !is_in_dns(host) {
            return Ok(format!("{host}:{port}").to_socket_addrs()?.collect());
        }
        let records =
            [RecordType::AAAA, RecordType::A].into_iter().flat_map(|kind| self.look_up(host, kind));
        Ok(records.filter_map(|record| Some(SocketAddr::new(record.ip_addr()?, port))).collect())
    }

    fn pointers(self, name: &str) -> Vec<NAPTR> {
        let pointer =
            |record| if let RData::NAPTR(pointer) = record { Some(pointer) } else { None };
        let mut pointers: Vec<_> =
            self.look_up(name, RecordType::NAPTR).into_iter().filter_map(pointer).collect();
        pointers.sort_by_key(|pointer| (pointer.order, pointer.preference));
        pointers
    }

    /// By priority, and within one at random by weight (RFC 2782).
    fn services(self, name: &str) -> Vec<SRV> {
        let service = |record| if let RData::SRV(service) = record { Some(service) } else { None };
        let offered = self.look_up(name, RecordType::SRV).into_iter().filter_map(service);
        let mut services: Vec<_> = offered.filter(|service| !service.target.is_root()).collect();
        // Of waits that are drawn so, each is the shortest in proportion to its weight.
        let wait = |weight: u16| {
            (-rand::random_range(1e-9..1.0_f64).ln() * 1e9 / (f64::from(weight) + 0.01)) as u64
        };
        services.sort_by_cached_key(|service| (service.priority, wait(service.weight)));
        services
    }

    /// A name server that fails counts as having no records, so that the next way is tried.
    fn look_up(self, name: &str, kind: RecordType) -> Vec<RData> {
        let ask = async {
            let mut builder = match self.0 {
                None => Resolver::builder_tokio().ok()?,
                Some(address) => {
                    let mut server = NameServerConfig::udp_and_tcp(address.ip());
                    server
                        .connections
                        .iter_mut()
                        .for_each(|connection| connection.port = address.port());
                    let config = ResolverConfig::from_name_servers(vec![server]);
                    Resolver::builder_with_config(config, TokioRuntimeProvider::default())
                }
            };
            (builder.options_mut().timeout, builder.options_mut().attempts) = (TIMEOUT, 1);
            builder
                .build()
                .ok()?
                .lookup(format!("{}.", name.trim_end_matches('.')), kind)
                .await
                .ok()
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let found = runtime.ok().and_then(|runtime| runtime.block_on(ask));
        found
            .iter()
            .flat_map(|found| found.answers())
            .take(MOST_RECORDS)
            .map(|record| record.data.clone())
            .collect()
    }
}

/// Not an address, and not a name like `localhost`.
pub(crate) fn is_in_dns(host: &str) -> bool {
    host.contains('.') && !host.starts_with('[') && host.parse::<std::net::Ipv4Addr>().is_err()
}
