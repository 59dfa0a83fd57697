//! Turning queued subscribers into NOTIFYs.
//!
//! The next hop whose turn it is gives up subscribers from its queue until a datagram or a batch is
//! full. For each, a transaction is begun unless one is in flight, and its NOTIFY is written.

use capcast_model::alert::Rank;
use capcast_model::flow::Flow;
use capcast_model::time::Time;

use crate::Notifier;
use crate::next_hops::HopId;
use crate::outgoing::{BufferPool, Outgoing};
use crate::slots::Slot;
use crate::subscriptions::{Flags, PREFETCH_AHEAD};
use crate::transactions::write_body;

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
    /// Whether a datagram may take a quicker way than those before it. A retransmission may not,
    /// nor the NOTIFY that follows a response.
    pub may_overtake: bool,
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
        let mut may_overtake = false;
        for _ in 0..ENTRIES_PER_CALL {
            let Some((rank, slot, queue)) = self.hops.dequeue(hop, worst) else { break };
            let table = self.subscriptions.table();
            queue.upcoming(PREFETCH_AHEAD).inspect(|&later| table.prefetch(later));
            queue.upcoming(PREFETCH_AHEAD / 2).inspect(|&soon| table.prefetch_addressing(soon));
            let follows_response = table[slot].is(Flags::OWES_ANSWER);
            if self.serve(now, slot, (hop, rank), &mut bytes) && flow.is_datagram() {
                flow.turn_to(self.subscriptions.peer(slot, &self.hops));
                may_overtake = !follows_response && self.subscriptions[slot].transmissions == 1;
            }
            if bytes.len() >= wanted {
                break;
            }
        }
        self.hops.end_turn(hop, &flow, bytes.len());
        if bytes.is_empty() {
            pool.recycle(std::mem::take(bytes.buffer()).into());
        }
        Some(Transmit { flow, bytes, may_overtake })
    }

    /// Deals with one queue entry, and tells whether that wrote a NOTIFY.
    #[inline]
    fn serve(&mut self, now: Time, slot: Slot, entry: (HopId, Rank), out: &mut Outgoing) -> bool {
        if !self.subscriptions[slot].dequeue(entry) {
            return false;
        }
        self.send_at_once(now, slot, out)
            .unwrap_or_else(|| self.take_steps(now, slot, entry.0, out))
    }

    /// The shortcut for `take_steps`, or `None` if it does not apply.
    #[inline(always)]
    fn send_at_once(&mut self, now: Time, slot: Slot, out: &mut Outgoing) -> Option<bool> {
        let Self { subscriptions, alerts, hops, recipients, transactions, .. } = self;
        let alert = transactions.begin_at_once(now, &mut subscriptions[slot], alerts, hops)?;
        recipients.send(subscriptions, slot, alert);
        let (body, start) = (&alert.bodies.whole, out.buffer().len());
        let is_written =
            if transactions.write_at_once(now, slot, &mut subscriptions[slot], body, hops, out) {
                recipients.note_sent(now);
                true
            } else {
                self.finish_notify(now, slot, start, out)
            };
        let subscription = &mut self.subscriptions[slot];
        self.storage.log().reserve_cseqs(slot, subscription);
        if !self.transactions.wait_at_once(now, slot, subscription) {
            self.settle(now, slot);
        }
        Some(is_written)
    }

    #[inline(never)]
    fn take_steps(&mut self, now: Time, slot: Slot, hop: HopId, out: &mut Outgoing) -> bool {
        self.recipients.drop_spared(now, &mut self.subscriptions, slot, &self.alerts);
        if self.step_until_sending(now, slot).is_none() {
            return false;
        }
        let Self { subscriptions, alerts, hops, recipients, transactions, storage, .. } = self;
        // Those steps may have moved it to another hop, where it has to wait its turn.
        let is_written = subscriptions[slot].via() == hop && {
            if !subscriptions[slot].is(Flags::IN_FLIGHT) {
                transactions.begin(now, slot, subscriptions, alerts, hops, recipients);
                storage.log().reserve_cseqs(slot, &mut subscriptions[slot]);
            }
            let start = out.buffer().len();
            transactions.write_head(slot, &subscriptions[slot], alerts, hops, out.buffer());
            self.finish_notify(now, slot, start, out)
        };
        self.settle(now, slot);
        is_written
    }

    /// Finishes the NOTIFY whose head begins at `start`, and tells whether it stays in `out`.
    fn finish_notify(&mut self, now: Time, slot: Slot, start: usize, out: &mut Outgoing) -> bool {
        let Self { subscriptions, alerts, hops, recipients, transactions, .. } = self;
        let Some(sent) = write_body(now, slot, start, subscriptions, alerts, hops, out) else {
            return false;
        };
        transactions.note_transmission(now, &mut subscriptions[slot], sent, hops, recipients);
        sent.is_written
    }
}
