//! A safe interface to one io_uring. All of the shard's `unsafe` code is in this folder.
//!
//! An operation owns everything that the kernel may touch, its socket included, from when it is
//! queued until its last completion. Operations are boxed or point into the heap, so that the
//! table that holds them may move.

#![allow(unsafe_code)]

mod buffers;
mod header;
mod tcp_state;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use buffers::BufferRing;
pub use header::{Chunks, Envelope};
use header::{ReceiveHeader, SendHeader};
use io_uring::types::{CancelBuilder, Fd};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use slab::Slab;
use socket2::{SockAddr, Socket};

// The rings count against the locked-memory limit, so they are small.
const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
/// How many receive buffers there are of each kind, and their size. Any datagram fits, with its
/// addresses. The odd sizes spread buffers over the cache's sets.
const DATAGRAM_BUFFERS: (u16, usize) = (256, (64 << 10) + 448);
const SMALL_BUFFERS: (u16, usize) = (512, (8 << 10) + 448);
/// They are used in turn, and only a few stay in the cache.
const LARGE_BUFFERS: (u16, usize) = (4, 64 << 10);
const NO_OPERATION: u64 = u64::MAX;

/// A socket, and the caller's number for it.
pub struct Handle {
    pub socket: Socket,
    pub token: u32,
}

pub enum Event<'a> {
    Accepted(Rc<Handle>, io::Result<Socket>),
    Datagrams {
        listener: u32,
        envelope: Envelope,
        bytes: &'a [u8],
    },
    DatagramsSent {
        chunks: Chunks,
        count: usize,
        failure: Option<io::Error>,
    },
    Connected(Rc<Handle>, io::Result<()>),
    /// Empty at the end of the stream.
    Received(Rc<Handle>, io::Result<&'a [u8]>),
    /// The chunks come back, with how many bytes of them were written.
    Sent(Rc<Handle>, Chunks, io::Result<usize>),
}

/// How much a connection is likely to have waiting.
#[derive(Clone, Copy, PartialEq)]
pub enum Volume {
    Small,
    Large,
}

enum Operation {
    Accept(Rc<Handle>),
    ReceiveDatagrams(Rc<Handle>, Box<ReceiveHeader>),
    SendDatagrams(Rc<Handle>, Box<SendHeader>, usize),
    Connect(Rc<Handle>, Box<SockAddr>),
    Receive(Rc<Handle>, Volume),
    Send(Rc<Handle>, Box<SendHeader>),
}

pub struct Ring {
    // Dropped first, and so before the memory that it refers to.
    uring: IoUring,
    operations: Slab<Operation>,
    /// Their keys among the operations, which they keep for good.
    datagram_receives: Vec<usize>,
    datagram_buffers: BufferRing,
    /// For each `Volume`.
    stream_buffers: [BufferRing; 2],
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    spare_headers: Vec<Box<SendHeader>>,
    completions: std::collections::VecDeque<cqueue::Entry>,
    /// What did not fit the submission queue.
    backlog: std::collections::VecDeque<squeue::Entry>,
}

impl Ring {
    /// Only the thread that makes a ring may use it.
    pub fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        // Not with deferred completions: only an eventfd can announce those, and the kernel may take
        // 15 ms over that.
        builder.setup_single_issuer().setup_coop_taskrun().setup_taskrun_flag().setup_submit_all();
        let uring = builder.setup_cqsize(COMPLETIONS).build(SUBMISSIONS)?;
        // SAFETY: the buffer rings go into the struct with `uring`, and are dropped after it. If
        // one fails, no operation has been queued that could use the others.
        let (datagram_buffers, stream_buffers) = unsafe {
            let register =
                |group, (count, bytes)| BufferRing::register(&uring, group, count, bytes);
            (
                register(0, DATAGRAM_BUFFERS)?,
                [register(1, SMALL_BUFFERS)?, register(2, LARGE_BUFFERS)?],
            )
        };
        let (operations, spare_headers, completions, backlog) = Default::default();
        Ok(Self {
            uring,
            operations,
            datagram_receives: Vec::new(),
            datagram_buffers,
            stream_buffers,
            spare_headers,
            completions,
            backlog,
        })
    }

    /// Readable when something has completed.
    pub fn descriptor(&self) -> RawFd {
        self.uring.as_raw_fd()
    }

    /// Sleeps without being woken for each datagram. Receiving them goes on with the next events.
    pub fn pause(&mut self, time: Duration) -> io::Result<()> {
        let cancel =
            |&key: &usize| opcode::AsyncCancel::new(key as u64).build().user_data(NO_OPERATION);
        self.backlog.extend(self.datagram_receives.iter().map(cancel));
        self.turn()?;
        std::thread::sleep(time);
        Ok(())
    }

    /// Sleeps until something has completed or one of `others` is readable, for so many
    /// milliseconds at most.
    pub fn wait(
        &mut self,
        others: [Option<RawFd>; 2],
        milliseconds: Option<u64>,
    ) -> io::Result<()> {
        // A negative descriptor is passed over, and a negative time has no end.
        let watch =
            |fd: Option<_>| libc::pollfd { fd: fd.unwrap_or(-1), events: libc::POLLIN, revents: 0 };
        let mut all = [Some(self.descriptor()), others[0], others[1]].map(watch);
        let time = milliseconds.map_or(-1, |time| time.try_into().unwrap_or(i32::MAX));
        // SAFETY: the array has this length. Whatever the outcome, the caller looks at everything.
        unsafe { libc::poll(all.as_mut_ptr(), all.len() as _, time) };
        self.turn().map(drop)
    }

    /// Whether [`turn`](Self::turn) would find anything.
    fn has_work(&mut self) -> bool {
        let queue = self.uring.submission();
        queue.taskrun() || queue.cq_overflow()
    }

    /// Takes one connection.
    pub fn accept(&mut self, listener: Rc<Handle>) {
        self.start(Operation::Accept(listener));
    }

    /// Goes on for as long as the ring does.
    pub fn receive_datagrams(&mut self, socket: Rc<Handle>) {
        self.datagram_receives.push(self.operations.vacant_key());
        self.start(Operation::ReceiveDatagrams(socket, Box::default()));
    }

    /// Sends `chunks` as one datagram or, with their size as the `stride`, as one each.
    pub fn send_datagrams(
        &mut self,
        socket: Rc<Handle>,
        (source, peer): (Option<IpAddr>, SocketAddr),
        chunks: Chunks,
        stride: Option<u16>,
    ) {
        let mut header = self.spare_headers.pop().unwrap_or_default();
        let count = stride.map_or(1, |_| chunks.len());
        header.fill(chunks, 0);
        header.address(source, peer, stride);
        self.start(Operation::SendDatagrams(socket, header, count));
    }

    pub fn connect(&mut self, socket: Rc<Handle>, peer: SocketAddr) {
        self.start(Operation::Connect(socket, Box::new(peer.into())));
    }

    /// Reads once. The connection takes no buffer until there is something to read.
    pub fn receive(&mut self, socket: Rc<Handle>, volume: Volume) {
        self.start(Operation::Receive(socket, volume));
    }

    /// Writes as much of `chunks` as it can, less the first `skip` bytes.
    pub fn send(&mut self, socket: Rc<Handle>, chunks: Chunks, skip: usize) {
        let mut header = self.spare_headers.pop().unwrap_or_default();
        header.fill(chunks, skip);
        self.start(Operation::Send(socket, header));
    }

    fn start(&mut self, operation: Operation) {
        let key = self.operations.insert(operation);
        self.queue(key);
    }

    fn queue(&mut self, key: usize) {
        let fd = |handle: &Handle| Fd(handle.socket.as_raw_fd());
        let entry = match &mut self.operations[key] {
            Operation::Accept(handle) => {
                opcode::Accept::new(fd(handle), std::ptr::null_mut(), std::ptr::null_mut())
                    .flags(libc::SOCK_CLOEXEC)
                    .build()
            }
            Operation::ReceiveDatagrams(handle, header) => opcode::RecvMsgMulti::new(
                fd(handle),
                header.as_ptr(),
                self.datagram_buffers.group(),
            )
            .build(),
            Operation::SendDatagrams(handle, header, _) | Operation::Send(handle, header) => {
                header.entry(fd(handle))
            }
            Operation::Connect(handle, peer) => {
                opcode::Connect::new(fd(handle), peer.as_ptr().cast(), peer.len()).build()
            }
            Operation::Receive(handle, volume) => {
                opcode::Recv::new(fd(handle), std::ptr::null_mut(), 0)
                    .buf_group(self.stream_buffers[*volume as usize].group())
                    .build()
                    .flags(squeue::Flags::BUFFER_SELECT)
            }
        };
        self.backlog.push_back(entry.user_data(key as u64));
    }

    /// Submits what is queued and collects what has completed, without waiting. Tells whether
    /// [`next_event`](Self::next_event) has anything to look at.
    pub fn turn(&mut self) -> io::Result<bool> {
        self.datagram_buffers.take_back();
        self.stream_buffers.iter_mut().for_each(BufferRing::take_back);
        for is_first in (0..).map(|call| call == 0) {
            let mut queue = self.uring.submission();
            while let Some(entry) = self.backlog.pop_front_if(|_| !queue.is_full()) {
                // SAFETY: `queue` made the entry from memory and a descriptor that its operation
                // owns, and the operation stays in the table until its last completion.
                unsafe { queue.push(&entry) }.expect("the queue has room");
            }
            let waiting = queue.len() as u32;
            drop(queue);
            if waiting == 0 && !(is_first && self.has_work()) {
                break;
            }
            // SAFETY: this passes no argument, and the entries are sound as said above.
            let entered = unsafe {
                self.uring.submitter().enter::<()>(waiting, 0, EnterFlags::GETEVENTS.bits(), None)
            };
            self.completions.extend(self.uring.completion());
            match entered.map_err(|error| (error.raw_os_error(), error)) {
                Ok(_) | Err((Some(libc::EINTR), _)) => {}
                Err((Some(libc::EAGAIN | libc::EBUSY), _)) => return Ok(true),
                Err((_, error)) => return Err(error),
            }
        }
        self.completions.extend(self.uring.completion());
        Ok(!self.completions.is_empty())
    }

    /// The bytes of an event are lent until the next call.
    pub fn next_event(&mut self) -> Option<Event<'_>> {
        loop {
            let completion = self.completions.pop_front()?;
            if completion.user_data() == NO_OPERATION {
                continue;
            }
            let (key, flags) = (completion.user_data() as usize, completion.flags());
            let result = usize::try_from(completion.result())
                .map_err(|_| io::Error::from_raw_os_error(-completion.result()));
            let (has_ended, buffer) = (!cqueue::more(flags), cqueue::buffer_select(flags));
            match (&mut self.operations[key], result) {
                (Operation::Receive(_, volume), Err(error))
                    if error.raw_os_error() == Some(libc::ENOBUFS) =>
                {
                    *volume = Volume::Small;
                    self.queue(key)
                }
                (Operation::ReceiveDatagrams(socket, header), result) => {
                    let listener = socket.token;
                    let filled = buffer.map(|buffer| (buffer, result.unwrap_or(0)));
                    let datagram = filled.and_then(|(id, length)| {
                        // SAFETY: the completion hands us this buffer, filled to this length.
                        header.read(unsafe { self.datagram_buffers.lend(id, length) })
                    });
                    if has_ended {
                        self.queue(key);
                    }
                    if let Some((envelope, range)) = datagram {
                        let bytes = &self.datagram_buffers.lent()[range];
                        return Some(Event::Datagrams { listener, envelope, bytes });
                    }
                }
                (_, result) => return Some(self.finish(key, result, buffer)),
            }
        }
    }

    fn finish(&mut self, key: usize, result: io::Result<usize>, buffer: Option<u16>) -> Event<'_> {
        let mut reclaim = |mut header: Box<SendHeader>| {
            let chunks = header.take_chunks();
            self.spare_headers.push(header);
            chunks
        };
        match self.operations.remove(key) {
            Operation::SendDatagrams(_, header, count) => {
                Event::DatagramsSent { chunks: reclaim(header), count, failure: result.err() }
            }
            Operation::Send(socket, header) => Event::Sent(socket, reclaim(header), result),
            Operation::Connect(socket, _) => Event::Connected(socket, result.map(drop)),
            Operation::Receive(socket, volume) => {
                let length = *result.as_ref().unwrap_or(&0);
                // SAFETY: the completion hands us this buffer, filled to this length.
                let bytes = buffer.map_or(&[][..], |id| unsafe {
                    self.stream_buffers[volume as usize].lend(id, length)
                });
                Event::Received(socket, result.map(|_| bytes))
            }
            Operation::Accept(listener) => {
                // SAFETY: the kernel has just made this descriptor, and nothing else has it.
                let own = |descriptor| unsafe { Socket::from_raw_fd(descriptor as RawFd) };
                Event::Accepted(listener, result.map(own))
            }
            Operation::ReceiveDatagrams(..) => unreachable!("this never finishes"),
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // This returns only when no operation is left that could touch our memory.
        let _ = self.uring.submitter().register_sync_cancel(None, CancelBuilder::any());
    }
}
