//! A shard's connections: accepting, reading, writing, limiting and closing them.
//!
//! Only the shard that accepted or dialled a connection touches it. What the notifiers must know of
//! it, such as that it has dropped, is queued as a [`LinkEvent`].

mod dialling;
mod hellos;

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use capcast_model::flow::{Ends, Link, LinkId, ShardId};
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use capcast_notifier::outgoing::{BufferPool, Outgoing};
use capcast_protocol::sip::{Framer, Transport};
use dialling::back_up;
use hellos::Hellos;
use jiff::Timestamp;
use slab::Slab;
use socket2::Socket;

use crate::Shared;
use crate::codec::{Codec, Decoded};
use crate::connection::{Connection, Origin, Phase};
use crate::greeting::Greeting;
use crate::liveness::Due;
use crate::ring::{Chunks, Handle, Ring, Volume};

const SWEEP_INTERVAL: u64 = SECOND;

/// What notifiers must hear about.
pub enum LinkEvent {
    Written {
        link: LinkId,
        shard: ShardId,
        bytes: usize,
    },
    /// With the time, if the other end closed it.
    Down(LinkId, Option<Time>),
    Up(LinkId),
    Dialled(SocketAddr, Option<Arc<Link>>),
}

pub struct Links {
    shard: ShardId,
    shared: Arc<Shared>,
    connections: Slab<Connection>,
    serial: u32,
    /// Those that may need a read, a write or a dial started.
    listed: Vec<u32>,
    /// Held by the framers of untrusted connections.
    unfinished_bytes: usize,
    sweep_at: Option<Time>,
    hellos: Hellos,
    pub events: VecDeque<LinkEvent>,
}

impl Links {
    pub fn connections(&self) -> usize {
        self.connections.len()
    }

    pub fn new(shard: ShardId, shared: Arc<Shared>) -> Self {
        let (connections, listed, events) = Default::default();
        Self {
            shard,
            shared,
            connections,
            serial: 0,
            listed,
            unfinished_bytes: 0,
            sweep_at: None,
            hellos: Hellos::default(),
            events,
        }
    }

    /// Past a limit, the connection is closed at once.
    pub fn accept(&mut self, now: Time, socket: Socket, transport: Transport) {
        let address = |found: io::Result<socket2::SockAddr>| found.ok()?.as_socket();
        let Some((local, peer)) = address(socket.local_addr()).zip(address(socket.peer_addr()))
        else {
            return;
        };
        let ends = self.shared.ends(local, peer);
        let greeting = match &**self.shared.tls.load() {
            _ if !transport.is_secure() => None,
            Some(tls) => Some(Greeting::new(tls)),
            None => return,
        };
        if let Some(index) = self.insert(now, (ends, transport), Origin::Accepted, Phase::Open) {
            let connection = &mut self.connections[index as usize];
            connection.handle = Some(Rc::new(Handle { socket, token: index }));
            connection.codec = Codec::accepting(greeting, transport.is_websocket());
        }
    }

    fn insert(
        &mut self,
        now: Time,
        (ends, transport): (Ends, Transport),
        origin: Origin,
        phase: Phase,
    ) -> Option<u32> {
        if !ends.trusted && !self.shared.admit_connection(ends.peer.ip()) {
            return None;
        }
        self.serial = self.serial.wrapping_add(1);
        let id = LinkId {
            shard: self.shard,
            index: self.connections.vacant_key() as u32,
            serial: self.serial,
        };
        self.connections.insert(Connection::new(
            now,
            Link::new(id, ends, transport),
            origin,
            phase,
        ));
        self.sweep_at.get_or_insert(now + SWEEP_INTERVAL);
        self.list(id.index);
        Some(id.index)
    }

    /// Takes off TLS and WebSocket, if the connection has either.
    pub fn decode(&mut self, handle: &Rc<Handle>, bytes: &[u8]) -> Option<Decoded> {
        let connection = current(&mut self.connections, handle)?;
        let codec = connection.codec.as_mut()?;
        let (was_open, had_hello) = (codec.is_open(), codec.has_hello());
        let decoded = codec.decode(bytes);
        match codec.has_hello() && !had_hello {
            true if connection.link.ends.trusted => codec.answer_hello(),
            true => self.hellos.push(connection.link.id),
            false => {}
        }
        match (!was_open && codec.is_open(), Arc::get_mut(&mut connection.link)) {
            (false, _) => {}
            (true, Some(link)) if link.redial.get().is_none() => {
                let chain = codec.peer_certificates();
                link.certificates = chain.iter().map(|certificate| certificate.to_vec()).collect();
                let tls = self.shared.tls.load();
                link.ends.trusted |= Option::as_ref(&tls)
                    .is_some_and(|tls| tls.proxies.accepts(chain, Timestamp::now()));
            }
            (true, _) => self.events.push_back(back_up(&connection.link)),
        }
        Some(decoded)
    }

    /// Answers one TLS hello if it is time to, and tells when the next is due.
    pub fn answer_hello(&mut self, now: Time, is_fanning_out: bool) -> Option<Time> {
        while let Some(link) = self.hellos.pop(now, is_fanning_out) {
            if let Some(codec) = self.writable(link).and_then(|it| it.codec.as_mut()) {
                codec.answer_hello();
                self.list(link.index);
                break;
            }
        }
        self.hellos.next_due(now, is_fanning_out)
    }

    /// Lends out the framer, so that messages can be answered while they are being read. Also gives
    /// what it is to be fed of `stream`: two answers to our pings would look like a ping.
    pub fn begin_read<'b>(
        &mut self,
        handle: &Rc<Handle>,
        stream: &'b [u8],
    ) -> Option<(Arc<Link>, Framer, &'b [u8])> {
        let connection = current(&mut self.connections, handle)?;
        let is_pong = connection.liveness.hear(stream) && connection.framer.unfinished_bytes() == 0;
        let framer = std::mem::take(&mut connection.framer);
        Some((Arc::clone(&connection.link), framer, if is_pong { &[] } else { stream }))
    }

    /// `heard` is whether any frame was completed, and `goes_on` whether more can be read.
    pub fn end_read(&mut self, now: Time, index: u32, framer: Framer, heard: bool, goes_on: bool) {
        let connection = &mut self.connections[index as usize];
        // A trusted proxy's session may carry records that are not SIP, such as its tickets.
        let layers = connection
            .codec
            .as_ref()
            .filter(|codec| !connection.link.ends.trusted || !codec.is_open());
        let held = framer.unfinished_bytes() + layers.map_or(0, |codec| codec.unfinished_bytes());
        let since = connection.unfinished_since.filter(|_| !heard).unwrap_or(now);
        (connection.framer, connection.is_reading) = (framer, false);
        connection.unfinished_since = (held > 0).then_some(since);
        if heard {
            connection.heard_at = now;
        }
        if !goes_on {
            connection.phase = Phase::Draining;
        }
        if !connection.link.ends.trusted {
            self.unfinished_bytes += held;
            self.unfinished_bytes -= std::mem::replace(&mut connection.held_bytes, held);
            // Only the large go, so that hoarders cannot get ordinary subscribers cut off.
            if self.unfinished_bytes > limits::UNFINISHED_BYTES && held > limits::DIALOG_BYTES {
                return self.close(now, index);
            }
        }
        self.list(index);
    }

    /// The other end has finished. A client may still read its responses, but a proxy that has shut
    /// a link down leaves it unread, and what is queued for it would wait there in vain.
    pub fn hung_up(&mut self, now: Time, handle: &Rc<Handle>) {
        if current(&mut self.connections, handle).is_some_and(|it| it.link.is_routed.load(Relaxed))
        {
            self.close(now, handle.token);
        }
    }

    pub fn sent(
        &mut self,
        now: Time,
        handle: &Rc<Handle>,
        chunks: Chunks,
        result: io::Result<usize>,
        pool: &mut BufferPool,
    ) {
        let Some(connection) = current(&mut self.connections, handle) else { return };
        let Ok(written) = result else {
            connection.phase = Phase::Draining;
            return self.close(now, handle.token);
        };
        connection.is_writing = false;
        connection.end_write(chunks, written, pool);
        while let Some(receipt) = connection.queue.pop_receipt() {
            self.events.push_back(LinkEvent::Written {
                link: connection.link.id,
                shard: receipt.shard,
                bytes: receipt.bytes,
            });
        }
        self.list(handle.token);
    }

    pub fn push_response(&mut self, link: LinkId, bytes: &[u8], pool: &mut BufferPool) {
        if let Some(connection) = self.writable(link) {
            connection.queue.push_response(bytes, pool);
            self.list(link.index);
        }
    }

    pub fn push_notifies(&mut self, now: Time, link: LinkId, shard: ShardId, notifies: Outgoing) {
        match self.writable(link) {
            Some(connection) => {
                connection.liveness.note_notifies(now);
                connection.queue.push_notifies(shard, notifies);
                self.list(link.index);
            }
            None => {
                self.events.push_back(LinkEvent::Written { link, shard, bytes: notifies.len() })
            }
        }
    }

    pub fn is_up(&mut self, link: LinkId) -> bool {
        self.writable(link)
            .is_some_and(|connection| connection.codec.as_ref().is_none_or(|codec| codec.is_open()))
    }

    fn writable(&mut self, link: LinkId) -> Option<&mut Connection> {
        let connection = self.connections.get_mut(link.index as usize)?;
        (connection.link.id == link && matches!(connection.phase, Phase::Open | Phase::Draining))
            .then_some(connection)
    }

    fn list(&mut self, index: u32) {
        if !std::mem::replace(&mut self.connections[index as usize].is_listed, true) {
            self.listed.push(index);
        }
    }

    /// Starts the reads, writes and dials that are due. Unless `may_read`, reads wait.
    pub fn start_operations(
        &mut self,
        now: Time,
        ring: &mut Ring,
        pool: &mut BufferPool,
        may_read: bool,
    ) {
        let mut listed = std::mem::take(&mut self.listed);
        for index in listed.drain(..) {
            let Some(connection) = self.connections.get_mut(index as usize) else { continue };
            connection.is_listed = false;
            let handle = match (connection.phase, &connection.handle) {
                (Phase::Waiting(at), _) if at <= now => {
                    self.dial(now, index, ring);
                    continue;
                }
                (Phase::Open | Phase::Draining, Some(handle)) => Rc::clone(handle),
                _ => continue,
            };
            if !connection.is_writing
                && let Some((chunks, skip)) = connection.begin_write(pool)
            {
                (connection.is_writing, connection.writing_since) = (true, now);
                ring.send(Rc::clone(&handle), chunks, skip);
            }
            if connection.phase == Phase::Draining && !connection.is_writing {
                self.close(now, index);
                continue;
            }
            // A peer that does not read its responses is not read either.
            let wants_read = connection.phase == Phase::Open
                && !connection.is_reading
                && connection.response_bytes() < limits::LINK_RESPONSE_BYTES;
            if wants_read && may_read {
                connection.is_reading = true;
                ring.receive(
                    handle,
                    if connection.link.ends.trusted { Volume::Large } else { Volume::Small },
                );
            } else if wants_read {
                self.list(index);
            }
        }
        if self.listed.is_empty() {
            self.listed = listed;
        }
    }

    /// When [`sweep`](Self::sweep) or [`start_operations`](Self::start_operations) has work.
    pub fn next_due(&self, now: Time) -> Option<Time> {
        if self.listed.is_empty() { self.sweep_at } else { Some(now + 1) }
    }

    /// Closes connections that are stuck, idle or silent, keeps proxies' links alive, and lists
    /// those that are due to be dialled.
    pub fn sweep(&mut self, now: Time, pool: &mut BufferPool) {
        if self.sweep_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        self.sweep_at = (!self.connections.is_empty()).then_some(now + SWEEP_INTERVAL);
        self.hellos.retain(|link| {
            self.connections.get(link.index as usize).is_some_and(|it| it.link.id == link)
        });
        let mut look = |(index, connection): (usize, &mut Connection)| {
            let due = connection.keep_alive(now, pool);
            if due == Due::Close {
                tracing::warn!(proxy = %connection.link.ends.peer.ip(), "a proxy's link has fallen silent");
            }
            let due = if connection.needs_attention(now) { Due::Close } else { due };
            (due != Due::Nothing).then_some((index, due))
        };
        for (index, due) in self.connections.iter_mut().filter_map(&mut look).collect::<Vec<_>>() {
            match (self.connections[index].phase, due) {
                (Phase::Waiting(at), _) if at > now => self.sweep_at = self.sweep_at.min(Some(at)),
                (Phase::Waiting(_), _) | (_, Due::Ping) => self.list(index as u32),
                _ => self.close(now, index as u32),
            }
        }
    }

    /// Ends the socket. A trusted proxy's link lives on, to be dialled again, while it is in use.
    fn close(&mut self, now: Time, index: u32) {
        let connection = &mut self.connections[index as usize];
        let (link, ends) = (connection.link.id, connection.link.ends);
        connection.send_farewell();
        if let Some(handle) = connection.handle.take() {
            // This ends the operations under way, and the last of them closes the descriptor.
            let _ = handle.socket.shutdown(Shutdown::Both);
        }
        self.unfinished_bytes -= std::mem::take(&mut connection.held_bytes);
        if std::mem::take(&mut connection.is_counted) {
            self.shared.release_connection(ends.peer.ip());
        }
        let was_open = matches!(connection.phase, Phase::Open | Phase::Draining);
        match (was_open, connection.origin) {
            (true, _) if connection.is_in_use() => {
                let is_dropped = connection.phase == Phase::Draining;
                self.events.push_back(LinkEvent::Down(link, is_dropped.then_some(now)))
            }
            (false, Origin::TcpFallback) => {
                self.events.push_back(LinkEvent::Dialled(ends.peer, None))
            }
            _ => {}
        }
        let receipts = connection.queue.abandon().into_iter();
        self.events.extend(receipts.map(|receipt| LinkEvent::Written {
            link,
            shard: receipt.shard,
            bytes: receipt.bytes,
        }));

        if connection.origin == Origin::Accepted
            && connection.link.redial.get().is_some()
            && connection.is_in_use()
        {
            return self.wait_to_redial(now, index, was_open);
        }
        self.connections.remove(index as usize);
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        self.connections.iter_mut().for_each(|(_, connection)| connection.send_farewell());
    }
}

fn current<'c>(
    connections: &'c mut Slab<Connection>,
    handle: &Rc<Handle>,
) -> Option<&'c mut Connection> {
    let is_current = |connection: &&mut Connection| {
        connection.handle.as_ref().is_some_and(|own| Rc::ptr_eq(own, handle))
    };
    connections.get_mut(handle.token as usize).filter(is_current)
}

impl Shared {
    pub(crate) fn ends(&self, local: SocketAddr, peer: SocketAddr) -> Ends {
        Ends {
            local,
            peer,
            trusted: self.trusted_proxies.iter().any(|network| network.contains(&peer.ip())),
        }
    }

    fn admit_connection(&self, peer: std::net::IpAddr) -> bool {
        let has_room = self
            .spare_connections
            .fetch_update(Relaxed, Relaxed, |spare| spare.checked_sub(1))
            .is_ok();
        let is_admitted = has_room && self.reception.settings.quotas.connections.acquire(peer);
        if has_room && !is_admitted {
            self.spare_connections.fetch_add(1, Relaxed);
        }
        is_admitted
    }

    fn release_connection(&self, peer: std::net::IpAddr) {
        self.spare_connections.fetch_add(1, Relaxed);
        self.reception.settings.quotas.connections.release(peer);
    }
}
