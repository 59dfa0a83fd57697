//! Turning queued subscribers into NOTIFYs.
//!
//! The next hop whose turn it is gives up subscribers from its queue until a datagram or a batch is
//! full. For each, a transaction is begun unless one is in flight, and its NOTIFY is written.

use capcast_model::flow::Flow;
use capcast_model::time::Time;

use crate::Notifier;
use crate::outgoing::{BufferPool, Outgoing};
use crate::subscriptions::PREFETCH_AHEAD;

/// About what one write should carry: enough to spread the cost of the call, and within the cache.
const BATCH_BYTES: usize = 240 << 10;

const TYPICAL_NOTIFY_BYTES: usize = 1500;

/// How many queue entries one call may look at, whether or not they yield a NOTIFY.
const ENTRIES_PER_CALL: usize = 1024;

/// One datagram, or a batch of NOTIFYs for one connection. It is empty if the call only cleared
/// stale entries out of a queue.
pub struct Transmit {
    pub flow: Flow,
    pub bytes: Outgoing,
}

impl Notifier {
    /// The next thing to send, the most urgent first. Unless it is empty, the driver reports back
    /// through [`handle_written`](Self::handle_written) or
    /// [`handle_datagram_sent`](Self::handle_datagram_sent).
    pub fn poll_transmit(&mut self, now: Time, pool: &mut BufferPool) -> Option<Transmit> {
        // Someone who is sent a lesser alert now would have to wait five seconds for a graver one
        // that is still being matched.
        let worst = self.matching.best_rank();
        let Some(hop) = self.hops.next_turn(now, worst) else {
            self.hops.report(now);
            return None;
        };
        let mut flow = self.hops[hop].flow().clone();
        let wanted = if flow.is_datagram() { 1 } else { BATCH_BYTES };
        let expected = wanted.min(self.hops.queue_length(hop) * TYPICAL_NOTIFY_BYTES);
        let mut bytes = Outgoing::from(pool.take(expected));
        for _ in 0..ENTRIES_PER_CALL {
            let Some((rank, slot, queue)) = self.hops.dequeue(hop, worst) else { break };
            let table = self.subscriptions.table();
            queue.upcoming(PREFETCH_AHEAD).inspect(|&later| table.prefetch(later));
            queue.upcoming(PREFETCH_AHEAD / 2).inspect(|&soon| table.prefetch_addressing(soon));
            if self.serve(now, slot, (hop, rank), &mut bytes) && flow.is_datagram() {
                flow.turn_to(self.subscriptions.peer(slot, &self.hops));
            }
            if bytes.len() >= wanted {
                break;
            }
        }
        self.hops.end_turn(hop, &flow, bytes.len());
        if bytes.len() == 0 {
            pool.recycle(std::mem::take(bytes.buffer()).into());
        }
        Some(Transmit { flow, bytes })
    }
}
