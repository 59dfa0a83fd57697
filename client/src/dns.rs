//! Finds servers through the DNS: SIP servers by NAPTR and SRV records (RFC 3263), and LoST servers
//! by U-NAPTR (RFC 4848). Results come in the order in which they should be tried. Questions that do
//! not depend on each other are asked at once, and all share one deadline.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use capcast_protocol::lost::ServerName;
use capcast_protocol::sip::Transport;
use hickory_resolver::Resolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::{NAPTR, SRV};
use hickory_resolver::proto::rr::{RData, RecordType};

use crate::lookups::{self, Found};

/// For the records of one name, where the caller has more time than that.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(4);
const SILENT: &str = "the name server failed, or did not answer in time";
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

/// What a domain's records say of SIP.
#[derive(Default)]
pub(crate) struct SipRecords {
    /// Each server's transport, host and port, the best first.
    pub targets: Vec<(Transport, String, u16)>,
    /// Those whose only SRV target is `.`, which means that there is no such service (RFC 2782).
    pub refused: Vec<Transport>,
    pub has_failed: bool,
}

/// `None` if the name server failed or was silent.
type Records = Option<Vec<RData>>;

impl Dns {
    /// With no `transport`, the domain chooses.
    pub(crate) fn sip_records(
        self,
        domain: &str,
        transport: Option<Transport>,
        deadline: Instant,
    ) -> SipRecords {
        let wanted = SIP_SERVICES.iter().filter(|(one, ..)| transport.is_none_or(|it| it == *one));
        let mut names: Vec<_> =
            wanted.map(|&(transport, _, start)| (transport, format!("{start}.{domain}"))).collect();
        let questions = |names: &[(Transport, String)]| -> Vec<_> {
            names.iter().map(|(_, name)| (name.clone(), RecordType::SRV)).collect()
        };
        let pointer = transport.is_none().then(|| (domain.to_owned(), RecordType::NAPTR));
        let mut answers = self.ask(questions(&names).into_iter().chain(pointer), deadline);
        let mut records = SipRecords { has_failed: answers.contains(&None), ..Default::default() };

        let offered = pointers(answers.drain(names.len()..).flatten().flatten());
        let offered: Vec<_> = offered.iter().filter_map(sip_service).collect();
        if !offered.is_empty() {
            names = offered;
            answers = self.ask(questions(&names), deadline);
            records.has_failed = answers.contains(&None);
        }
        for ((transport, _), answer) in names.into_iter().zip(answers) {
            let mut services = services(answer.unwrap_or_default());
            let has_records = !services.is_empty();
            services.retain(|service| !service.target.is_root());
            records.refused.extend((has_records && services.is_empty()).then_some(transport));
            let target = |it: SRV| (transport, it.target.to_ascii(), it.port);
            records.targets.extend(services.into_iter().map(target));
        }
        records.targets.truncate(MOST_RECORDS);
        records
    }

    /// The best first.
    pub fn lost_urls(self, name: &ServerName) -> Vec<String> {
        self.lost_urls_by(name, Instant::now() + 2 * TIMEOUT).unwrap_or_default()
    }

    pub(crate) fn lost_urls_by(
        self,
        name: &ServerName,
        deadline: Instant,
    ) -> io::Result<Vec<String>> {
        let host = name.to_string();
        let first = host.clone();
        lookups::find((format!("LoST {host} {self:?}"), &host), deadline, move || {
            let mut urls = Vec::new();
            let deadline = Instant::now() + TIMEOUT;
            match self.follow_lost(&first, &mut { MOST_STEPS }, deadline, &mut urls) {
                true => Found::Answer(urls),
                false if urls.is_empty() => Found::Failure(SILENT.into()),
                false => Found::Guess(urls),
            }
        })
    }

    /// Tells whether every question was answered.
    fn follow_lost(
        self,
        name: &str,
        steps_left: &mut usize,
        deadline: Instant,
        urls: &mut Vec<String>,
    ) -> bool {
        let answer = self.ask([(name.to_owned(), RecordType::NAPTR)], deadline).pop().flatten();
        let mut is_complete = answer.is_some();
        for record in pointers(answer.unwrap_or_default()) {
            let services = String::from_utf8_lossy(&record.services).to_ascii_lowercase();
            let Some(("lost", schemes)) = services.split_once(':') else { continue };
            if record.flags.is_empty() && *steps_left > 0 {
                *steps_left -= 1;
                let next = record.replacement.to_ascii();
                is_complete &= self.follow_lost(&next, steps_left, deadline, urls);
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
        is_complete
    }

    /// An absence is an error of the kind `NotFound`.
    pub(crate) fn addresses(
        self,
        host: &str,
        port: u16,
        deadline: Instant,
    ) -> io::Result<Vec<SocketAddr>> {
        let address = format!("{host}:{port}");
        if let Ok(address) = address.parse() {
            return Ok(vec![address]);
        }
        let name = host.to_owned();
        lookups::find((format!("{address} {self:?}"), host), deadline, move || {
            match self.0.filter(|_| is_in_dns(&name)) {
                Some(_) => self.own_addresses(&name, port),
                None => system_addresses(&address),
            }
        })
    }

    fn own_addresses(self, host: &str, port: u16) -> Found<Vec<SocketAddr>> {
        let questions = [RecordType::AAAA, RecordType::A].map(|kind| (host.to_owned(), kind));
        let answers = self.ask(questions, Instant::now() + TIMEOUT / 2);
        let addresses = answers.iter().flatten().flatten().filter_map(RData::ip_addr);
        let addresses: Vec<_> = addresses.map(|ip| SocketAddr::new(ip, port)).collect();
        match (answers.contains(&None), addresses.is_empty()) {
            (false, false) => Found::Answer(addresses),
            (false, true) => Found::Absence("the name has no address".into()),
            (true, false) => Found::Guess(addresses),
            (true, true) => Found::Failure(SILENT.into()),
        }
    }

    /// Asks them all at once, and gives the answers in the same order.
    fn ask(
        self,
        questions: impl IntoIterator<Item = (String, RecordType)>,
        deadline: Instant,
    ) -> Vec<Records> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let Ok(runtime) = runtime else { return questions.into_iter().map(|_| None).collect() };
        let start = |(name, kind)| {
            runtime.spawn(async move {
                tokio::time::timeout_at(deadline.into(), self.look_up(name, kind)).await.ok()?
            })
        };
        let tasks: Vec<_> = questions.into_iter().map(start).collect();
        tasks.into_iter().map(|task| runtime.block_on(task).ok().flatten()).collect()
    }

    async fn look_up(self, name: String, kind: RecordType) -> Records {
        let mut builder = match self.0 {
            None => Resolver::builder_tokio().ok()?,
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|it| it.port = address.port());
                let config = ResolverConfig::from_name_servers(vec![server]);
                Resolver::builder_with_config(config, TokioRuntimeProvider::default())
            }
        };
        // `attempts` counts retries, each with the whole timeout. Datagrams are repeated within one.
        (builder.options_mut().timeout, builder.options_mut().attempts) = (TIMEOUT, 0);
        let name = format!("{}.", name.trim_end_matches('.'));
        match builder.build().ok()?.lookup(name, kind).await {
            Ok(found) => {
                Some(found.answers().iter().take(MOST_RECORDS).map(|it| it.data.clone()).collect())
            }
            Err(error) => error.is_no_records_found().then(Vec::new),
        }
    }
}

fn system_addresses(address: &str) -> Found<Vec<SocketAddr>> {
    match address.to_socket_addrs() {
        Ok(addresses) => Found::Answer(addresses.collect()),
        // Rust gives only the text of EAI_NONAME and EAI_NODATA, as glibc or musl words it.
        Err(error)
            if error.kind() == ErrorKind::InvalidInput
                || ["not known", "No address", "not resolve", "no usable address"]
                    .iter()
                    .any(|words| error.to_string().contains(words)) =>
        {
            Found::Absence(error.to_string())
        }
        Err(error) => Found::Failure(error.to_string()),
    }
}

fn pointers(records: impl IntoIterator<Item = RData>) -> Vec<NAPTR> {
    let pointer = |record| if let RData::NAPTR(pointer) = record { Some(pointer) } else { None };
    let mut pointers: Vec<_> = records.into_iter().filter_map(pointer).collect();
    pointers.sort_by_key(|pointer| (pointer.order, pointer.preference));
    pointers
}

/// The transport that a record offers, and the name of its SRV records.
fn sip_service(record: &NAPTR) -> Option<(Transport, String)> {
    let is_it =
        |(_, service, _): &&(_, &str, _)| record.services.eq_ignore_ascii_case(service.as_bytes());
    let &(transport, ..) = SIP_SERVICES.iter().find(is_it)?;
    record.flags.eq_ignore_ascii_case(b"s").then(|| (transport, record.replacement.to_ascii()))
}

/// By priority, and within one at random by weight (RFC 2782).
fn services(records: Vec<RData>) -> Vec<SRV> {
    let service = |record| if let RData::SRV(service) = record { Some(service) } else { None };
    let mut services: Vec<_> = records.into_iter().filter_map(service).collect();
    // Of waits that are drawn so, each is the shortest in proportion to its weight.
    let wait = |weight: u16| {
        (-rand::random_range(1e-9..1.0_f64).ln() * 1e9 / (f64::from(weight) + 0.01)) as u64
    };
    services.sort_by_cached_key(|service| (service.priority, wait(service.weight)));
    services
}

/// Not an address, and not a name like `localhost`.
pub(crate) fn is_in_dns(host: &str) -> bool {
    host.contains('.') && !host.starts_with('[') && host.parse::<std::net::Ipv4Addr>().is_err()
}
