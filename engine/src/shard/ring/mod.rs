//! A safe interface to one io_uring. All of capcast's `unsafe` code is in this folder.
//!
//! An operation owns everything that the kernel may touch, its socket included, from when it is
//! queued until its last completion. Operations are boxed or point into the heap, so that the
//! table that holds them may move.

#![allow(unsafe_code)]

mod buffers;
mod header;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, RawFd};
use std::rc::Rc;

use buffers::BufferRing;
pub use header::Chunks;
use header::{ReceiveHeader, SendHeader};
use io_uring::types::{CancelBuilder, Fd};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use slab::Slab;
use socket2::{SockAddr, Socket};

// The rings count against the locked-memory limit, so they are small.
const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
const DATAGRAM_BUFFERS: u16 = 256;
const STREAM_BUFFERS: u16 = 128;
/// Any datagram fits, with its addresses. The odd size spreads buffers over the cache's sets.
const BUFFER_BYTES: usize = (64 << 10) + 448;
/// The kernel runs only a few deferred completions for each call.
const CALLS_PER_TURN: usize = 32;

/// A socket, and the caller's number for it.
pub struct Handle {
    pub socket: Socket,
    pub token: u32,
}

pub enum Event<'a> {
    /// After an error, the listener needs [`Ring::accept`] again.
    Accepted(Rc<Handle>, io::Result<Socket>),
    /// `local` is known only on a socket that asked for packet information.
    Datagram {
        listener: u32,
        peer: SocketAddr,
        local: Option<IpAddr>,
        bytes: &'a [u8],
    },
    DatagramSent(Chunks),
    Connected(Rc<Handle>, io::Result<()>),
    /// Empty at the end of the stream.
    Received(Rc<Handle>, io::Result<&'a [u8]>),
    /// The chunks come back, with how many bytes of them were written.
    Sent(Rc<Handle>, Chunks, io::Result<usize>),
}

enum Operation {
    Accept(Rc<Handle>),
    ReceiveDatagrams(Rc<Handle>, Box<ReceiveHeader>),
    SendDatagram(Rc<Handle>, Box<SendHeader>),
    Connect(Rc<Handle>, Box<SockAddr>),
    Receive(Rc<Handle>),
    Send(Rc<Handle>, Box<SendHeader>),
}

pub struct Ring {
    // Dropped first, and so before the memory that it refers to.
    uring: IoUring,
    operations: Slab<Operation>,
    datagram_buffers: BufferRing,
    stream_buffers: BufferRing,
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
        builder.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag().setup_submit_all();
        let uring = builder.setup_cqsize(COMPLETIONS).build(SUBMISSIONS)?;
        // SAFETY: both buffer rings go into the struct with `uring`, and are dropped after it. If
        // the second fails, no operation has been queued that could use the first.
        let (datagram_buffers, stream_buffers) = unsafe {
            let register = |group, count| BufferRing::register(&uring, group, count, BUFFER_BYTES);
            (register(0, DATAGRAM_BUFFERS)?, register(1, STREAM_BUFFERS)?)
        };
        let (operations, spare_headers, completions, backlog) = Default::default();
        Ok(Self {
            uring,
            operations,
            datagram_buffers,
            stream_buffers,
            spare_headers,
            completions,
            backlog,
        })
    }

    /// Has this event counter written whenever the ring has work. The ring's own descriptor will
    /// not do: it stays unreadable while completions are deferred.
    pub fn signal(&self, counter: BorrowedFd) -> io::Result<()> {
        self.uring.submitter().register_eventfd(counter.as_raw_fd())
    }

    /// Whether [`turn`](Self::turn) would find anything.
    pub fn has_work(&mut self) -> bool {
        let queue = self.uring.submission();
        queue.taskrun() || queue.cq_overflow()
    }

    pub fn accept(&mut self, listener: Rc<Handle>) {
        self.start(Operation::Accept(listener));
    }

    /// Goes on for as long as the ring does.
    pub fn receive_datagrams(&mut self, socket: Rc<Handle>) {
        self.start(Operation::ReceiveDatagrams(socket, Box::default()));
    }

    pub fn send_datagram(
        &mut self,
        socket: Rc<Handle>,
        source: Option<IpAddr>,
        peer: SocketAddr,
        chunks: Chunks,
    ) {
        let mut header = self.spare_headers.pop().unwrap_or_default();
        header.fill(chunks, 0, Some(peer), source);
        self.start(Operation::SendDatagram(socket, header));
    }

    pub fn connect(&mut self, socket: Rc<Handle>, peer: SocketAddr) {
        self.start(Operation::Connect(socket, Box::new(peer.into())));
    }

    /// Reads once. The connection takes no buffer until there is something to read.
    pub fn receive(&mut self, socket: Rc<Handle>) {
        self.start(Operation::Receive(socket));
    }

    /// Writes as much of `chunks` as it can, less the first `skip` bytes.
    pub fn send(&mut self, socket: Rc<Handle>, chunks: Chunks, skip: usize) {
        let mut header = self.spare_headers.pop().unwrap_or_default();
        header.fill(chunks, skip, None, None);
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
                opcode::AcceptMulti::new(fd(handle)).flags(libc::SOCK_CLOEXEC).build()
            }
            Operation::ReceiveDatagrams(handle, header) => opcode::RecvMsgMulti::new(
                fd(handle),
                header.as_ptr(),
                self.datagram_buffers.group(),
            )
            .build(),
            Operation::SendDatagram(handle, header) | Operation::Send(handle, header) => {
                header.entry(fd(handle))
            }
            Operation::Connect(handle, peer) => {
                opcode::Connect::new(fd(handle), peer.as_ptr().cast(), peer.len()).build()
            }
            Operation::Receive(handle) => opcode::Recv::new(fd(handle), std::ptr::null_mut(), 0)
                .buf_group(self.stream_buffers.group())
                .build()
                .flags(squeue::Flags::BUFFER_SELECT),
        };
        self.backlog.push_back(entry.user_data(key as u64));
    }

    /// Submits what is queued and collects what has completed, without waiting. Tells whether
    /// [`next_event`](Self::next_event) has anything to look at.
    pub fn turn(&mut self) -> io::Result<bool> {
        self.datagram_buffers.take_back();
        self.stream_buffers.take_back();
        for call in 0.. {
            let mut queue = self.uring.submission();
            while let Some(entry) = self.backlog.pop_front_if(|_| !queue.is_full()) {
                // SAFETY: `queue` made the entry from memory and a descriptor that its operation
                // owns, and the operation stays in the table until its last completion.
                unsafe { queue.push(&entry) }.expect("the queue has room");
            }
            let waiting = queue.len() as u32;
            drop(queue);
            if waiting == 0 && (!self.has_work() || call >= CALLS_PER_TURN) {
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
            let (key, flags) = (completion.user_data() as usize, completion.flags());
            let result = usize::try_from(completion.result())
                .map_err(|_| io::Error::from_raw_os_error(-completion.result()));
            let (has_ended, buffer) = (!cqueue::more(flags), cqueue::buffer_select(flags));
            match (&self.operations[key], result) {
                (Operation::Receive(_), Err(error))
                    if error.raw_os_error() == Some(libc::ENOBUFS) =>
                {
                    self.queue(key)
                }
                (Operation::Accept(listener), Ok(descriptor)) => {
                    // SAFETY: the kernel has just made this descriptor, and nothing else has it.
                    let event = Event::Accepted(
                        Rc::clone(listener),
                        Ok(unsafe { Socket::from_raw_fd(descriptor as RawFd) }),
                    );
                    if has_ended {
                        self.queue(key);
                    }
                    return Some(event);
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
                    if let Some((peer, local, range)) = datagram {
                        return Some(Event::Datagram {
                            listener,
                            peer,
                            local,
                            bytes: &self.datagram_buffers.lent()[range],
                        });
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
            Operation::SendDatagram(_, header) => Event::DatagramSent(reclaim(header)),
            Operation::Send(socket, header) => Event::Sent(socket, reclaim(header), result),
            Operation::Connect(socket, _) => Event::Connected(socket, result.map(drop)),
            Operation::Receive(socket) => {
                let length = *result.as_ref().unwrap_or(&0);
                // SAFETY: the completion hands us this buffer, filled to this length.
                let bytes =
                    buffer.map_or(&[][..], |id| unsafe { self.stream_buffers.lend(id, length) });
                Event::Received(socket, result.map(|_| bytes))
            }
            Operation::Accept(listener) => {
                Event::Accepted(listener, Err(result.expect_err("a success goes on")))
            }
            Operation::ReceiveDatagrams(..) => unreachable!("this never finishes"),
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // With deferred task work, nothing runs on this ring unless this thread enters it. The
        // cancellation is for the sockets, whose ports would otherwise be held a moment longer.
        let timeout = io_uring::types::Timespec::new().sec(1);
        let _ = self.uring.submitter().register_sync_cancel(Some(timeout), CancelBuilder::any());
    }
}
