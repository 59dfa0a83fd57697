//! The `msghdr` structures of sends and of datagram receives, with what they point to.
//!
//! The kernel reads them after the operation has been queued, so each stays in its box until the
//! completion.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::Range;

use capcast_notifier::outgoing::Chunk;
use io_uring::types::{Fd, RecvMsgOut};
use io_uring::{opcode, squeue};
use smallvec::SmallVec;
use socket2::SockAddr;

pub type Chunks = SmallVec<[Chunk; 1]>;

/// A control message's length, level and type, before its data.
const CONTROL_HEAD_BYTES: usize = size_of::<libc::cmsghdr>();
/// For packet information and the size of a run's datagrams.
const CONTROL_BYTES: usize = (CONTROL_HEAD_BYTES + size_of::<libc::in6_pktinfo>())
    .next_multiple_of(8)
    + CONTROL_HEAD_BYTES
    + 8;

/// What the kernel says of the datagrams in one buffer.
pub struct Envelope {
    pub peer: SocketAddr,
    /// Known only on a socket that asked for packet information.
    pub local: Option<IpAddr>,
    /// The size of each but the last, and never 0.
    pub stride: usize,
}

fn blank() -> libc::msghdr {
    // SAFETY: a `msghdr` is integers and pointers, for all of which zero is a valid value.
    unsafe { std::mem::zeroed() }
}

/// It points into itself, so it stays in its box from `entry` until the completion.
pub struct SendHeader {
    message: libc::msghdr,
    vectors: Vec<libc::iovec>,
    peer: Option<SockAddr>,
    control: SmallVec<[u8; CONTROL_BYTES]>,
    chunks: Chunks,
}

impl Default for SendHeader {
    fn default() -> Self {
        Self {
            message: blank(),
            vectors: Vec::new(),
            peer: None,
            control: SmallVec::new(),
            chunks: Chunks::new(),
        }
    }
}

impl SendHeader {
    pub fn fill(&mut self, chunks: Chunks, mut skip: usize) {
        self.vectors.clear();
        // A chunk's bytes are on the heap, and stay there when the chunk moves.
        chunks.iter().flat_map(Chunk::pieces).for_each(|piece| {
            let skipped = skip.min(piece.len());
            skip -= skipped;
            let bytes = &piece[skipped..];
            if !bytes.is_empty() && self.vectors.len() < libc::UIO_MAXIOV as usize {
                self.vectors.push(libc::iovec {
                    iov_base: bytes.as_ptr().cast_mut().cast(),
                    iov_len: bytes.len(),
                });
            }
        });
        (self.chunks, self.peer) = (chunks, None);
        self.control.clear();
    }

    pub fn address(&mut self, source: Option<IpAddr>, peer: SocketAddr, stride: Option<u16>) {
        self.peer = Some(peer.into());
        if let Some(stride) = stride {
            self.add_control(libc::SOL_UDP, libc::UDP_SEGMENT, [&stride.to_ne_bytes(), &[], &[]]);
        }
        match source {
            Some(IpAddr::V4(ip)) => self.add_control(
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                [&[0; 4], &ip.octets(), &[0; 4]],
            ),
            Some(IpAddr::V6(ip)) => self.add_control(
                libc::IPPROTO_IPV6,
                libc::IPV6_PKTINFO,
                [&ip.octets(), &[0; 4], &[]],
            ),
            None => {}
        }
    }

    fn add_control(&mut self, level: libc::c_int, kind: libc::c_int, data: [&[u8]; 3]) {
        let length = CONTROL_HEAD_BYTES + data.iter().map(|field| field.len()).sum::<usize>();
        let head = [&length.to_ne_bytes()[..], &level.to_ne_bytes(), &kind.to_ne_bytes()];
        head.into_iter().chain(data).for_each(|field| self.control.extend_from_slice(field));
        self.control.resize(self.control.len().next_multiple_of(8), 0);
    }

    pub fn entry(&mut self, socket: Fd) -> squeue::Entry {
        // The kernel takes this in with less work than a `msghdr`.
        if let ([only], Some(peer), []) = (&self.vectors[..], &self.peer, &self.control[..]) {
            let send = opcode::Send::new(socket, only.iov_base.cast(), only.iov_len as u32);
            return send.dest_addr(peer.as_ptr().cast()).dest_addr_len(peer.len()).build();
        }
        self.message = blank();
        (self.message.msg_iov, self.message.msg_iovlen) =
            (self.vectors.as_mut_ptr(), self.vectors.len() as _);
        if let Some(peer) = &self.peer {
            (self.message.msg_name, self.message.msg_namelen) =
                (peer.as_ptr().cast_mut().cast(), peer.len());
        }
        if !self.control.is_empty() {
            self.message.msg_control = self.control.as_mut_ptr().cast();
            self.message.msg_controllen = self.control.len() as _;
        }
        opcode::SendMsg::new(socket, &raw const self.message)
            .flags(libc::MSG_NOSIGNAL as u32)
            .build()
    }

    pub fn take_chunks(&mut self) -> Chunks {
        std::mem::take(&mut self.chunks)
    }
}

/// Tells the kernel how to lay out each buffer of a multishot receive.
pub struct ReceiveHeader(libc::msghdr);

impl Default for ReceiveHeader {
    fn default() -> Self {
        let mut message = blank();
        message.msg_namelen = size_of::<libc::sockaddr_in6>().next_multiple_of(8) as _;
        message.msg_controllen = CONTROL_BYTES as _;
        Self(message)
    }
}

impl ReceiveHeader {
    pub fn as_ptr(&self) -> *const libc::msghdr {
        &raw const self.0
    }

    /// Also gives where in `buffer` the datagrams are.
    pub fn read(&self, buffer: &[u8]) -> Option<(Envelope, Range<usize>)> {
        let parts = RecvMsgOut::parse(buffer, &self.0)
            .ok()
            .filter(|parts| !parts.is_payload_truncated())?;
        let mut envelope =
            Envelope { peer: socket_address(parts.name_data())?, local: None, stride: usize::MAX };
        let mut control = parts.control_data();
        while let Some(length) = field(control, 0).map(usize::from_ne_bytes) {
            let number = |at| field(control, at).map(libc::c_int::from_ne_bytes);
            let data = control.get(CONTROL_HEAD_BYTES..length)?;
            match (number(CONTROL_HEAD_BYTES - 8)?, number(CONTROL_HEAD_BYTES - 4)?) {
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    envelope.local = Some(field::<4>(data, 4)?.into())
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    envelope.local = Some(field::<16>(data, 0)?.into())
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    envelope.stride = number(CONTROL_HEAD_BYTES)?.max(1) as usize
                }
                _ => {}
            }
            control = control.get(length.next_multiple_of(8)..).unwrap_or_default();
        }
        Some((envelope, buffer.len() - parts.payload_data().len()..buffer.len()))
    }
}

fn socket_address(bytes: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(field(bytes, 2)?);
    match u16::from_ne_bytes(field(bytes, 0)?).into() {
        libc::AF_INET => Some((Ipv4Addr::from_octets(field(bytes, 4)?), port).into()),
        libc::AF_INET6 => {
            let scope = u32::from_ne_bytes(field(bytes, 24)?);
            Some(SocketAddrV6::new(Ipv6Addr::from_octets(field(bytes, 8)?), port, 0, scope).into())
        }
        _ => None,
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}
