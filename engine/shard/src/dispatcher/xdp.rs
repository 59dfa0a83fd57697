//! Datagrams through AF_XDP, for a shard that has a queue.
//!
//! A retransmission always goes through the socket. So if the direct way is wrong for some reason,
//! the subscriber is still reached half a second later, and the kernel looks at its neighbour afresh.

use std::os::fd::RawFd;

use capcast_model::flow::{DatagramFlow, Flow};
use capcast_model::time::Time;
use capcast_monitoring::metrics::METRICS;
use capcast_notifier::outgoing::Outgoing;

use super::Dispatcher;

const RESPONSES_PER_TURN: u32 = 512;

impl Dispatcher {
    pub fn xdp_descriptor(&self) -> Option<RawFd> {
        self.xdp.as_ref().map(|queue| queue.descriptor())
    }

    /// Tells whether there was anything.
    pub fn receive_from_xdp(&mut self, now: Time) -> bool {
        let Some(mut queue) = self.xdp.take() else { return false };
        let count = queue.receive(RESPONSES_PER_TURN, |peer, local, bytes| {
            let is_it = |&(_, bound): &(_, std::net::SocketAddr)| {
                let has_all = bound.ip().is_unspecified() && bound.is_ipv4() == local.is_ipv4();
                bound.port() == local.port() && (has_all || bound.ip() == local.ip())
            };
            if let Some(listener) = self.udp.iter().position(is_it) {
                let flow =
                    DatagramFlow { listener: listener as u16, ends: self.shared.ends(local, peer) };
                self.handle_datagram(now, &Flow::Datagram(flow), bytes);
            }
        });
        self.xdp = Some(queue);
        METRICS.xdp_received.inc_by(count.into());
        count > 0
    }

    /// Gives the NOTIFY back if it must go through the socket.
    #[inline]
    pub(super) fn send_by_xdp(
        &mut self,
        flow: DatagramFlow,
        mut bytes: Outgoing,
    ) -> Option<Outgoing> {
        let Some((queue, payload)) = self.xdp.as_mut().zip(bytes.whole()) else {
            return Some(bytes);
        };
        if !queue.send(flow.ends.local, flow.ends.peer, payload) {
            return Some(bytes);
        }
        self.unflushed += 1;
        self.notifier.handle_datagram_sent();
        self.pool.recycle(std::mem::take(bytes.buffer()).into());
        None
    }

    /// Tells whether it has to be called again soon.
    pub(super) fn flush_xdp(&mut self, now: Time) -> bool {
        let Some(queue) = &mut self.xdp else { return false };
        let count = std::mem::take(&mut self.unflushed);
        METRICS.xdp_sent.inc_by(count);
        queue.flush().unwrap_or_else(|error| {
            if count > 0 {
                self.note_failed_send(now, 1, &error);
            }
            false
        })
    }
}
