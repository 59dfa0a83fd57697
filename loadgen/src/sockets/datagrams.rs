//! Gives each person a UDP address of their own, without a socket for each.
//!
//! A socket on the wildcard address receives for all of 127.0.0.0/8. The packet information that
//! goes with each datagram (`IP_PKTINFO`) says which address it was for, or sets which it comes
//! from.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result};
use capcast_protocol::sip::Message;
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use nix::errno::Errno;
use nix::libc::{in_addr, in_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use nix::sys::time::{TimeVal, TimeValLike};
use socket2::{Domain, Socket, Type};

use super::{Receiver, Sockets, own_address, wait};

/// Real people have a receive buffer each. Many sockets come closer to that than one.
const SOCKETS: usize = 128;
const BUFFER_BYTES: usize = 4 << 20;

pub struct Datagrams {
    poll: Poll,
    events: Events,
    sockets: Vec<(UdpSocket, u16)>,
    server: SockaddrStorage,
    first_address: Ipv4Addr,
    buffer: Vec<u8>,
    control: Vec<u8>,
    response: Vec<u8>,
}

impl Datagrams {
    pub fn bind(server: SocketAddr, first_address: Ipv4Addr, is_timed: bool) -> Result<Self> {
        let (poll, mut sockets) = (Poll::new()?, Vec::new());
        for index in 0..SOCKETS {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.bind_device(first_address.is_loopback().then_some(b"lo"))?;
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
            socket.set_nonblocking(true)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(&socket, sockopt::ReceiveTimestamp, &is_timed)?;
            socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into())?;
            let mut socket = UdpSocket::from_std(socket.into());
            poll.registry().register(&mut socket, Token(index), Interest::READABLE)?;
            let port = socket.local_addr()?.port();
            sockets.push((socket, port));
        }
        let (buffer, control) = (vec![0; 1 << 16], nix::cmsg_space!(in_pktinfo, TimeVal));
        Ok(Self {
            poll,
            events: Events::with_capacity(SOCKETS),
            sockets,
            server: server.into(),
            first_address,
            buffer,
            control,
            response: Vec::new(),
        })
    }
}

fn send_from(
    socket: &UdpSocket,
    source: in_addr,
    server: &SockaddrStorage,
    bytes: &[u8],
) -> Result<()> {
    let information =
        in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: source, ipi_addr: in_addr { s_addr: 0 } };
    let control = [ControlMessage::Ipv4PacketInfo(&information)];
    match sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(bytes)],
        &control,
        MsgFlags::empty(),
        Some(server),
    ) {
        // As good as lost on the way.
        Ok(_) | Err(Errno::EAGAIN) => Ok(()),
        Err(error) => Err(error).context("cannot send a datagram"),
    }
}

impl Sockets for Datagrams {
    fn source(&self, person: u32) -> SocketAddr {
        (own_address(self.first_address, person), self.sockets[person as usize % SOCKETS].1).into()
    }

    fn send(&mut self, person: u32, bytes: &[u8]) -> Result<()> {
        let source = in_addr { s_addr: own_address(self.first_address, person).to_bits().to_be() };
        send_from(&self.sockets[person as usize % SOCKETS].0, source, &self.server, bytes)
    }

    fn exchange(&mut self, timeout: Duration, receiver: &mut Receiver) -> Result<()> {
        wait(&mut self.poll, &mut self.events, timeout)?;
        for Token(index) in self.events.iter().map(|event| event.token()) {
            let socket = &self.sockets[index].0;
            loop {
                let mut buffers = [IoSliceMut::new(&mut self.buffer)];
                let received = match recvmsg::<()>(
                    socket.as_raw_fd(),
                    &mut buffers,
                    Some(&mut self.control),
                    MsgFlags::empty(),
                ) {
                    Err(Errno::EAGAIN) => break,
                    received => received?,
                };
                let (length, mut reached, mut arrival) = (received.bytes, None, None);
                received.cmsgs()?.for_each(|control| match control {
                    ControlMessageOwned::Ipv4PacketInfo(information) => reached = Some(information),
                    ControlMessageOwned::ScmTimestamp(time) => {
                        arrival = NonZeroU32::new(time.num_milliseconds() as u32)
                    }
                    _ => {}
                });
                self.response.clear();
                Message::parse(&self.buffer[..length])
                    .inspect(|message| receiver(message, arrival, &mut self.response));
                if let Some(reached) = reached.filter(|_| !self.response.is_empty()) {
                    send_from(socket, reached.ipi_addr, &self.server, &self.response)?;
                }
            }
        }
        Ok(())
    }
}
