//! The driver of the simulation: what a shard and the intake do, with no threads and no sockets.
//!
//! A test publishes alerts, sends requests, and lets time pass. The clock then jumps from one event
//! to the next, and at each the notifier is run until it has nothing left to do.

mod restart;
mod traffic;

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use capcast_access::Publisher;
use capcast_alerts::{Candidate, Registry, prepare};
use capcast_model::flow::{DatagramFlow, Ends, Flow, Link, LinkId};
use capcast_model::patterns::Patterns;
use capcast_model::quota::Quotas;
use capcast_model::refusal::Refusal;
use capcast_model::time::{Moment, SECOND, Time};
use capcast_protocol::cap;
use capcast_protocol::cap::Alert;
use capcast_protocol::sip::Transport;
use foldhash::HashSet;
use jiff::Timestamp;

use super::client::{Client, Path};
use super::disk::Disk;
use super::network::{Network, Packet};
use super::proxy::Proxy;
use crate::outgoing::BufferPool;
use crate::{Notifier, Settings, Transmit};

/// What becomes of connections to subscribers' UDP addresses.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialling {
    Refused,
    Ignored,
    Taken,
    /// By something that does not speak SIP.
    Swallowed,
}

pub struct World {
    pub now: Time,
    pub settings: Arc<Settings>,
    pub notifier: Notifier,
    pub registry: Registry,
    pub publisher: Publisher,
    /// Any others whose alerts are to come back after a restart.
    pub other_publishers: Vec<Publisher>,
    pub network: Network,
    pub disk: Disk,
    pub clients: Vec<Client>,
    pub proxy: Arc<Link>,
    /// What is at the other end of all proxied paths.
    pub edge: Proxy,
    /// Links that the proxy has closed, and when they have been dialled again.
    redials: Vec<(Time, Arc<Link>)>,
    pub dialling: Dialling,
    pub dials: usize,
    /// Links that take no more bytes, with what they hold.
    pub stuck: foldhash::HashMap<LinkId, Vec<Transmit>>,
    pub down: HashSet<LinkId>,
    /// What the server has sent, but for multipart bodies, whose boundaries are random.
    pub transcript: Vec<(Time, Vec<u8>)>,
    links: u32,
}

impl World {
    pub fn new() -> Self {
        Self::with(0, |_| {})
    }

    pub fn with(seed: u64, adjust: impl FnOnce(&mut Settings)) -> Self {
        let publisher = Publisher {
            senders: Patterns(vec!["*@agency.example".into()]),
            ..Publisher::default()
        };
        let mut settings = Settings {
            domain: "alerts.example".into(),
            advertise: None,
            min_expires: 60,
            max_expires: 86_400,
            extreme_skips_wait: false,
            subscriptions_per_shard: 100_000,
            outdated_log_bytes: 0,
            takes_shortcuts: true,
            policy: Default::default(),
            quotas: Quotas::new([3; 16]).into(),
            proxies: Arc::default(),
            cluster: None,
        };
        adjust(&mut settings);
        let settings = Arc::new(settings);
        Self {
            now: Time(SECOND),
            notifier: Notifier::new(0, Arc::clone(&settings), [1; 16], 1024),
            settings,
            registry: Registry::default(),
            publisher,
            other_publishers: Vec::new(),
            disk: Disk::default(),
            network: Network::new(seed),
            clients: Vec::new(),
            proxy: Link::new(
                LinkId { shard: 0, index: 0, serial: 0 },
                Ends { trusted: true, ..ends(0) },
                Transport::Tcp,
            ),
            edge: Proxy::default(),
            redials: Vec::new(),
            dialling: Dialling::Refused,
            dials: 0,
            stuck: Default::default(),
            down: HashSet::default(),
            transcript: Vec::new(),
            links: 0,
        }
    }

    pub fn date_in(&self, milliseconds: u64) -> cap::Time {
        date(self.now + milliseconds).into()
    }

    pub fn add_client(&mut self, path: Path) -> usize {
        let flow = self.new_flow(path);
        self.clients.push(Client::new(self.clients.len(), path, flow));
        self.clients.len() - 1
    }

    /// From an address that nobody has had yet, except behind the proxy.
    pub fn new_flow(&mut self, path: Path) -> Flow {
        self.links += 1;
        match path {
            Path::Udp => Flow::Datagram(DatagramFlow { listener: 0, ends: ends(self.links) }),
            Path::Tcp => Flow::Stream(Link::new(
                LinkId { shard: 0, index: self.links, serial: 0 },
                ends(self.links),
                Transport::Tcp,
            )),
            Path::Proxy => Flow::Stream(Arc::clone(&self.proxy)),
            Path::UdpProxy => Flow::Datagram(DatagramFlow { listener: 0, ends: self.proxy.ends }),
        }
    }

    /// Another of the proxy's.
    pub fn second_link(&self) -> Arc<Link> {
        let (id, mut ends) = (LinkId { index: 1 << 20, ..self.proxy.id }, self.proxy.ends);
        ends.peer.set_port(40_000);
        Link::new(id, ends, self.proxy.transport)
    }

    pub fn send(&mut self, client: usize, bytes: Vec<u8>) {
        self.network
            .send(self.now, Packet { to_server: true, flow: self[client].flow.clone(), bytes });
    }

    pub fn subscribe(&mut self, client: usize, headers: &str, filter: &str) {
        self[client].compose(headers, filter);
        self.send(client, self[client].last_request.clone());
    }

    /// Subscribes, lets a moment pass, and gives the response's status.
    pub fn exchange(&mut self, client: usize, headers: &str, filter: &str) -> u16 {
        self[client].compose(headers, filter);
        self.exchange_raw(client, self[client].last_request.clone())
    }

    pub fn exchange_raw(&mut self, client: usize, request: Vec<u8>) -> u16 {
        self[client].last_response = None;
        self.send(client, request);
        self.run(10);
        self[client].last_response.map_or(0, |(_, status)| status.0)
    }

    pub fn try_publish(&mut self, alert: &Alert) -> Result<Vec<String>, Refusal> {
        self.publish_as(&self.publisher.clone(), alert)
    }

    /// Has it wait for an operator. To release it, publish it.
    pub fn hold(&mut self, alert: &Alert) {
        let candidate = candidate(alert, &self.publisher).unwrap();
        self.registry.withhold(self.moment(), &self.publisher, &candidate).unwrap();
        self.disk.holds.push(alert.clone());
        self.announce();
    }

    pub fn publish_as(
        &mut self,
        publisher: &Publisher,
        alert: &Alert,
    ) -> Result<Vec<String>, Refusal> {
        let candidate = candidate(alert, publisher)?;
        let (admitted, remarks) = self.registry.admit(self.moment(), publisher, candidate)?;
        self.disk.offers.extend(admitted.offer.map(|offer| (offer, admitted.end)));
        admitted.offer.inspect(|&offer| self.registry.offer(offer, admitted.end));
        self.announce();
        Ok(remarks.iter().map(|remark| remark.text.clone()).collect())
    }

    pub fn moment(&self) -> Moment {
        Moment { time: self.now, date: date(self.now) }
    }

    #[track_caller]
    pub fn publish(&mut self, alert: &Alert) {
        self.try_publish(alert).unwrap();
    }

    fn announce(&mut self) {
        let writes = self.registry.take_writes(self.moment());
        self.disk.write(writes);
        for change in self.registry.take_alert_changes() {
            self.notifier.handle_alert_change(self.now, &change);
        }
    }

    /// Whatever is on its way over the link is lost.
    pub fn cut(&mut self, link: &Link) {
        self.down.insert(link.id);
        self.network
            .in_transit
            .retain(|_, packet| !matches!(&packet.flow, Flow::Stream(over) if over.id == link.id));
        self.notifier.handle_link_down(self.now, link.id, Some(self.now));
    }

    pub fn restore(&mut self, link: &Link) {
        self.down.remove(&link.id);
        self.notifier.handle_link_up(link.id);
    }

    pub fn unstick(&mut self, link: LinkId) {
        self.stuck.remove(&link).into_iter().flatten().for_each(|transmit| self.transmit(transmit));
    }

    pub fn run(&mut self, milliseconds: u64) {
        let end = self.now + milliseconds;
        loop {
            self.deliver_what_is_due();
            self.notifier.handle_timeout(self.now);
            while self.step() {}
            let next = [
                self.network.next_arrival(),
                self.disk.next_sync(),
                self.redials.first().map(|(at, _)| *at),
                self.notifier.poll_timeout(self.now),
            ]
            .into_iter()
            .flatten()
            .min();
            let Some(next) = next.filter(|&next| next <= end) else { break };
            self.now = self.now.max(next);
        }
        self.now = end;
        self.notifier.take_statistics();
        self.registry.sweep(end);
        self.announce();
    }

    pub fn deliver_what_is_due(&mut self) {
        while self.redials.first().is_some_and(|(at, _)| *at <= self.now) {
            let (_, link) = self.redials.remove(0);
            self.restore(&link);
        }
        while let Some(packet) = self.network.pop(self.now) {
            self.deliver(&packet);
        }
    }

    /// Does one piece of the notifier's work, and tells whether there was any.
    pub fn step(&mut self) -> bool {
        if let Some(is_stored) = self.disk.sync(self.now) {
            if std::mem::take(&mut self.disk.has_new_log) {
                self.notifier.handle_new_log();
            }
            self.notifier.handle_stored(self.now, is_stored);
            while let Some((flow, response)) = self.notifier.poll_response() {
                self.emit(&flow, &response);
            }
        } else if let Some(writes) = self.notifier.poll_writes(self.moment(), !self.disk.is_full) {
            self.disk.begin(self.now, writes);
        } else if let Some(transmit) =
            self.notifier.poll_transmit(self.now, &mut BufferPool::default())
        {
            self.transmit(transmit);
        } else if let Some(ends) = self.notifier.poll_dial() {
            self.dials += 1;
            let link = Link::new(
                LinkId { shard: 1, index: self.dials as u32, serial: 0 },
                ends,
                Transport::Tcp,
            );
            self.down.extend((self.dialling == Dialling::Swallowed).then_some(link.id));
            if self.dialling != Dialling::Ignored {
                self.notifier.handle_dialled(
                    self.now,
                    ends.peer,
                    Some(link).filter(|_| self.dialling != Dialling::Refused),
                );
            }
        } else {
            return self.notifier.advance(self.now);
        }
        true
    }

    /// Whether the notifier holds nothing for anyone.
    pub fn holds_nothing(&self) -> bool {
        self.notifier.subscriptions.table().len() == 0
            && self.notifier.hops.is_empty()
            && self.notifier.poll_timeout(self.now).is_none()
    }
}

fn candidate(alert: &Alert, publisher: &Publisher) -> Result<Candidate, Refusal> {
    Ok(prepare(alert.to_xml().as_bytes(), None, publisher, &Default::default()).remove(0)?)
}

fn date(time: Time) -> Timestamp {
    Timestamp::from_millisecond(2_000_000_000_000 + time.0 as i64).unwrap()
}

fn ends(host: u32) -> Ends {
    let peer = SocketAddr::from((Ipv4Addr::from_bits(0xc612_0000 + host), 5060));
    Ends { local: "192.0.2.1:5060".parse().unwrap(), peer, trusted: false }
}

impl Index<usize> for World {
    type Output = Client;

    fn index(&self, client: usize) -> &Client {
        &self.clients[client]
    }
}

impl IndexMut<usize> for World {
    fn index_mut(&mut self, client: usize) -> &mut Client {
        &mut self.clients[client]
    }
}
