//! One shard's queue of the interface: datagrams out, and responses in.

use std::io;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;

use arc_swap::Cache;

use crate::frame::{self, Addresses, ETHERNET_BYTES};
use crate::kernel::bpf::Attachment;
use crate::kernel::socket::{FRAME_BYTES, Socket};
use crate::routes::{LiveRoutes, Routes};

pub struct Queue {
    socket: Socket,
    routes: Cache<LiveRoutes, Arc<Routes>>,
    last_id: u16,
    _attachment: Arc<Attachment>,
}

impl Queue {
    pub(crate) fn open(
        (interface, number): (u32, u32),
        attachment: &Arc<Attachment>,
        routes: &LiveRoutes,
    ) -> io::Result<Self> {
        let socket = Socket::open(interface, number)?;
        attachment.add_queue(number, socket.descriptor())?;
        // Far apart for each shard, since they may send to the same proxy.
        let (routes, last_id) = (Cache::new(Arc::clone(routes)), (number as u16).reverse_bits());
        Ok(Self { socket, routes, last_id, _attachment: Arc::clone(attachment) })
    }

    pub fn is_zero_copy(&self) -> bool {
        self.socket.is_zero_copy()
    }

    /// Readable when there are responses.
    pub fn descriptor(&self) -> RawFd {
        self.socket.descriptor()
    }

    /// Queues a datagram for the next [`flush`](Self::flush). Gives `false` if it must go through an
    /// ordinary socket.
    pub fn send(&mut self, source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> bool {
        let (addresses, routes) = (Addresses { source, destination }, self.routes.load());
        let Some((mac, mtu)) = routes.next_hop(destination.ip()) else { return false };
        let (head, has_family) =
            (addresses.head_bytes(), source.is_ipv4() == destination.is_ipv4());
        let length = head + payload.len();
        self.last_id = self.last_id.wrapping_add(1);
        has_family
            && length <= FRAME_BYTES.min(ETHERNET_BYTES + mtu)
            && self.socket.push(length, |frame| {
                frame[head..].copy_from_slice(payload);
                frame::write_head(frame, [mac, routes.own_mac], addresses, self.last_id);
            })
    }

    /// Tells whether the kernel has yet to take some, and needs another call.
    pub fn flush(&mut self) -> io::Result<bool> {
        self.socket.flush()
    }

    /// Calls `each` with up to `most` responses, where each is from and where it arrived. Gives how
    /// many frames there were.
    pub fn receive(
        &mut self,
        most: u32,
        mut each: impl FnMut(SocketAddr, SocketAddr, &[u8]),
    ) -> u32 {
        self.socket.receive(most, |frame| {
            if let Some((Addresses { source, destination }, payload)) = frame::read(frame) {
                each(source, destination, payload);
            }
        })
    }
}
