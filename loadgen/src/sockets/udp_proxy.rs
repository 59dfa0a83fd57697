//! Simulates a UDP proxy, with one socket for the whole crowd. Datagrams of equal size are sent and
//! received many to a system call (GSO and GRO), so that the crowd can keep up with the server.

use std::io::{ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result};
use capcast_protocol::sip::Message;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Socket, Type};

use super::{Receiver, Sockets, wait};

const BUFFER_BYTES: usize = 4 << 20;
const RUN_BYTES: usize = 60_000;
const READS_PER_TURN: usize = 8;

pub struct UdpProxy {
    poll: Poll,
    events: Events,
    may_have_more: bool,
    sender: Sender,
    source: SocketAddr,
    buffer: Vec<u8>,
    response: Vec<u8>,
}

struct Sender {
    socket: UdpSocket,
    state: UdpSocketState,
    server: SocketAddr,
    /// Datagrams end to end, for each size that occurs.
    runs: Vec<(usize, Vec<u8>)>,
}

impl UdpProxy {
    pub fn connect(server: SocketAddr) -> Result<Self> {
        let socket = Socket::new(Domain::for_address(server), Type::DGRAM, None)?;
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
        socket.set_send_buffer_size(BUFFER_BYTES)?;
        socket.connect(&server.into())?;
        let (socket, poll) = (UdpSocket::from(socket), Poll::new()?);
        poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(0),
            Interest::READABLE,
        )?;
        let (state, source) = (UdpSocketState::new((&socket).into())?, socket.local_addr()?);
        Ok(Self {
            poll,
            events: Events::with_capacity(1),
            may_have_more: false,
            sender: Sender { socket, state, server, runs: Vec::new() },
            source,
            buffer: vec![0; 1 << 16],
            response: Vec::new(),
        })
    }
}

impl Sender {
    fn push(&mut self, datagram: &[u8]) {
        match self.runs.iter_mut().find(|(size, _)| *size == datagram.len()) {
            Some((_, run)) => run.extend_from_slice(datagram),
            None => self.runs.push((datagram.len(), datagram.to_vec())),
        }
    }

    fn flush(&mut self) -> Result<()> {
        for (size, run) in self.runs.drain(..) {
            let datagrams = self.state.max_gso_segments().min(RUN_BYTES / size).max(1);
            for contents in run.chunks(datagrams * size) {
                let (destination, segment_size) = (self.server, Some(size));
                let transmit =
                    Transmit { destination, ecn: None, contents, segment_size, src_ip: None };
                match self.state.try_send((&self.socket).into(), &transmit) {
                    // As good as lost on the way.
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    sent => sent.context("cannot send a datagram")?,
                }
            }
        }
        Ok(())
    }
}

impl Sockets for UdpProxy {
    fn source(&self, _: u32) -> SocketAddr {
        self.source
    }

    fn send(&mut self, _: u32, bytes: &[u8]) -> Result<()> {
        self.sender.push(bytes);
        Ok(())
    }

    fn exchange(&mut self, timeout: Duration, receiver: &mut Receiver) -> Result<()> {
        self.sender.flush()?;
        if !self.may_have_more {
            wait(&mut self.poll, &mut self.events, timeout)?;
        }
        for _ in 0..READS_PER_TURN {
            let (Sender { socket, state, .. }, mut meta) = (&self.sender, [RecvMeta::default()]);
            let received =
                state.recv(socket.into(), &mut [IoSliceMut::new(&mut self.buffer)], &mut meta);
            self.may_have_more =
                !received.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
            if !self.may_have_more {
                break;
            }
            received.context("cannot receive a datagram")?;
            let [RecvMeta { len, stride, .. }] = meta;
            for message in self.buffer[..len].chunks(stride.max(1)).filter_map(Message::parse) {
                self.response.clear();
                receiver(&message, None, &mut self.response);
                if !self.response.is_empty() {
                    self.sender.push(&self.response);
                }
            }
        }
        self.sender.flush()
    }
}
