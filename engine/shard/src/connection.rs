//! One TCP connection's state, and the queue of what is to be written to it.
//!
//! A shard that hands over NOTIFYs is told when they have been written, and only then sends more.
//! So a peer that reads slowly holds little memory, and a graver alert can still overtake the rest.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use capcast_model::flow::{Link, ShardId};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_notifier::outgoing::{BufferPool, Chunk, Outgoing};
use capcast_protocol::sip::Framer;

use crate::codec::Codec;
use crate::liveness::{ACKNOWLEDGEMENT_TIMEOUT, Due, Liveness, PING};
use crate::ring::{Chunks, Handle};

/// How much one write takes from the queue.
const WRITE_CHUNKS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Accepted,
    /// Made for NOTIFYs that are too large for UDP.
    TcpFallback,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// To be dialled at this time.
    Waiting(Time),
    /// Being dialled, until this time.
    Dialling(Time),
    Open,
    /// Nothing more is read. It closes once its queue is empty.
    Draining,
}

pub struct Connection {
    pub link: Arc<Link>,
    pub origin: Origin,
    pub phase: Phase,
    /// A proxy's link outlives its sockets. A completion counts only if it is for this one.
    pub handle: Option<Rc<Handle>>,
    pub framer: Framer,
    /// SIP messages.
    pub queue: WriteQueue,
    pub codec: Option<Box<Codec>>,
    /// What the codec has made of the queue's front.
    pub encoded: Option<Box<WriteQueue>>,
    /// Whether it counts against the limits on untrusted connections.
    pub is_counted: bool,
    /// Its share of the shard's unfinished bytes.
    pub held_bytes: usize,
    pub is_reading: bool,
    pub is_writing: bool,
    /// Whether it is on the list of those to be looked at in this turn.
    pub is_listed: bool,
    pub opened_at: Time,
    /// When a whole message or keep-alive last arrived.
    pub heard_at: Time,
    /// Since when a write has made no progress, and a message has been half sent.
    pub writing_since: Time,
    pub unfinished_since: Option<Time>,
    pub failed_dials: u32,
    pub liveness: Liveness,
}

impl Connection {
    pub fn new(now: Time, link: Arc<Link>, origin: Origin, phase: Phase) -> Self {
        Self {
            is_counted: !link.ends.trusted,
            held_bytes: 0,
            codec: None,
            encoded: None,
            link,
            origin,
            phase,
            handle: None,
            framer: Framer::skimming(),
            queue: WriteQueue::default(),
            is_reading: false,
            is_writing: false,
            is_listed: false,
            opened_at: now,
            heard_at: now,
            writing_since: now,
            unfinished_since: None,
            failed_dials: 0,
            liveness: Liveness::new(now),
        }
    }

    /// The chunks for the next write, and how many bytes of the first to skip.
    pub fn begin_write(&mut self, pool: &mut BufferPool) -> Option<(Chunks, usize)> {
        let Some(codec) = &mut self.codec else {
            return (!self.queue.is_empty()).then(|| self.queue.begin_write());
        };
        let encoded = self.encoded.get_or_insert_default();
        // More is encoded only when the socket has taken the last, which keeps the queue's limits.
        if encoded.is_empty() {
            encoded.push(codec.take_output());
        }
        while encoded.is_empty() && codec.is_open() && !self.queue.is_empty() {
            let (chunks, _) = self.queue.begin_write();
            let length = chunks.iter().map(Chunk::len).sum();
            codec.make_room(pool, length);
            chunks.iter().for_each(|chunk| codec.encode(chunk));
            self.queue.end_write(chunks, length, pool);
            encoded.push(codec.take_output());
        }
        if codec.has_failed() {
            self.phase = Phase::Draining;
        }
        (!encoded.is_empty()).then(|| encoded.begin_write())
    }

    pub fn end_write(&mut self, chunks: Chunks, written: usize, pool: &mut BufferPool) {
        self.encoded.as_deref_mut().unwrap_or(&mut self.queue).end_write(chunks, written, pool);
    }

    /// Before its socket is closed. A peer that has stopped reading goes without.
    pub fn send_farewell(&mut self) {
        let is_flushed = !self.is_writing && self.encoded.as_ref().is_none_or(|it| it.is_empty());
        if let Some((codec, handle)) = self.codec.as_mut().zip(self.handle.as_ref())
            && is_flushed
        {
            let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
            let _ = handle.socket.send_with_flags(&codec.farewell(), flags);
        }
    }

    /// What the peer has asked for and not read yet.
    pub fn response_bytes(&self) -> usize {
        self.queue.response_bytes() + self.codec.as_ref().map_or(0, |codec| codec.reply_bytes())
    }

    /// Whether it is stuck or idle, or is due to be dialled.
    pub fn needs_attention(&self, now: Time) -> bool {
        let is_stuck = (self.is_writing && now - self.writing_since > limits::STALL)
            || self.unfinished_since.is_some_and(|since| now - since > limits::STALL);
        let is_wanted = self.is_in_use()
            || (self.origin == Origin::Accepted
                && (self.link.ends.trusted || now - self.heard_at < limits::IDLE));
        match self.phase {
            Phase::Waiting(_) => true,
            Phase::Dialling(until) => now >= until,
            Phase::Open | Phase::Draining => is_stuck || !is_wanted,
        }
    }

    /// For a proxy's link. A ping that is due has been queued.
    pub fn keep_alive(&mut self, now: Time, pool: &mut BufferPool) -> Due {
        let is_open =
            self.phase == Phase::Open && self.codec.as_ref().is_none_or(|it| it.is_open());
        let is_watched = is_open && self.link.is_routed.load(Relaxed) && self.is_in_use();
        let Some(handle) = self.handle.as_ref().filter(|_| is_watched) else { return Due::Nothing };
        // While we do not read, its silence is our own doing.
        let may_close = self.link.redial.get().is_some() && self.is_reading;
        let is_unacknowledged = || handle.is_unacknowledged_for(ACKNOWLEDGEMENT_TIMEOUT);
        let due = self.liveness.poll(now, may_close, is_unacknowledged);
        match &mut self.codec {
            _ if due != Due::Ping => {}
            Some(codec) if self.link.transport.is_websocket() => codec.send_message(PING),
            _ => self.queue.push_response(PING, pool),
        }
        due
    }

    /// Whether a subscription on any shard, or a request on its way, refers to this connection.
    pub fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.link) > 1
    }
}

/// A batch of NOTIFYs, whose shard is told when it has been written.
#[derive(Clone, Copy)]
pub struct Receipt {
    pub shard: ShardId,
    pub bytes: usize,
    /// Its end, counted from the start of the stream.
    end: u64,
}

#[derive(Default)]
pub struct WriteQueue {
    chunks: VecDeque<Chunk>,
    /// What has been written of the first chunk.
    skip: usize,
    queued: u64,
    written: u64,
    receipts: VecDeque<Receipt>,
    /// The bytes of all receipts.
    notify_bytes: usize,
}

impl WriteQueue {
    pub fn is_empty(&self) -> bool {
        self.queued == self.written
    }

    /// NOTIFYs do not count: their shards limit them, and their answers must still be read.
    pub fn response_bytes(&self) -> usize {
        ((self.queued - self.written) as usize).saturating_sub(self.notify_bytes)
    }

    fn push(&mut self, bytes: Vec<u8>) {
        self.queued += bytes.len() as u64;
        self.chunks.extend((!bytes.is_empty()).then(|| bytes.into()));
    }

    pub fn push_response(&mut self, bytes: &[u8], pool: &mut BufferPool) {
        self.queued += bytes.len() as u64;
        match self.chunks.back_mut() {
            Some(last) => last.text.extend_from_slice(bytes),
            _ => {
                let mut buffer = pool.take(bytes.len());
                buffer.extend_from_slice(bytes);
                self.chunks.push_back(buffer.into());
            }
        }
    }

    pub fn push_notifies(&mut self, shard: ShardId, notifies: Outgoing) {
        let bytes = notifies.len();
        self.queued += bytes as u64;
        self.notify_bytes += bytes;
        self.receipts.push_back(Receipt { shard, bytes, end: self.queued });
        self.chunks.extend(notifies.into_chunks());
    }

    /// The chunks for the next write, and how many bytes of the first to skip.
    pub fn begin_write(&mut self) -> (Chunks, usize) {
        (self.chunks.drain(..self.chunks.len().min(WRITE_CHUNKS)).collect(), self.skip)
    }

    pub fn end_write(&mut self, chunks: Chunks, written: usize, pool: &mut BufferPool) {
        chunks.into_iter().rev().for_each(|chunk| self.chunks.push_front(chunk));
        self.written += written as u64;
        self.skip += written;
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.len() <= self.skip) {
            self.skip -= chunk.len();
            pool.recycle(chunk);
        }
    }

    pub fn pop_receipt(&mut self) -> Option<Receipt> {
        let receipt = self.receipts.pop_front_if(|receipt| receipt.end <= self.written)?;
        self.notify_bytes -= receipt.bytes;
        Some(receipt)
    }

    /// Drops what is queued, and gives the receipts that will now never fall due.
    pub fn abandon(&mut self) -> VecDeque<Receipt> {
        std::mem::take(self).receipts
    }
}
