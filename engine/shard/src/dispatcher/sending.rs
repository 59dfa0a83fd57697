//! One turn's share of a shard's own work: timers, NOTIFYs, writes for the store, and batches for
//! other shards.
//!
//! Each turn sends and matches only so much before the sockets are looked at again. That keeps
//! requests answered during a fan-out.

use std::rc::Rc;
use std::time::Duration;

use capcast_model::flow::{Flow, ShardId};
use capcast_model::limits;
use capcast_model::time::{MINUTE, Time};
use capcast_monitoring::metrics::METRICS;
use capcast_notifier::Transmit;

use super::Dispatcher;
use super::metrics::report_statistics;
use crate::links::LinkEvent;
use crate::mail::{Item, Mail};
use crate::ring::Ring;
use crate::runs;
use crate::runs::Run;

// What one turn may do before the sockets are looked at again.
const TRANSMITS_PER_TURN: usize = 64;
const BYTES_PER_TURN: usize = 240 << 10;
const SLICES_PER_TURN: usize = 8;
const TURNS_PER_FORCED_SLICE: u64 = 8;
const MANY_ANSWERS: usize = 256;

impl Dispatcher {
    /// Does one turn's share of the work that is waiting, and tells when there will be more.
    pub fn work(&mut self, now: Time, ring: &mut Ring) -> Option<Time> {
        self.hand_over_answers(now);
        self.links.sweep(now, &mut self.pool);
        self.spread_link_events(now);
        self.notifier.handle_timeout(now);
        let has_more = !self.is_held && self.transmit(now);
        self.is_fanning_out = has_more;
        let next_hello = self.links.answer_hello(now, has_more);
        self.tell_others();
        if let Some(writes) =
            self.notifier.poll_writes(self.shared.clock.moment(), self.shared.store.is_sound())
        {
            let mailbox = self.shared.mailboxes[usize::from(self.id)].clone();
            self.shared
                .store
                .submit(writes, move |is_stored| mailbox.send(Mail::Stored(is_stored)));
        }
        report_statistics(self.notifier.take_statistics());
        while let Some(ends) = self.notifier.poll_dial() {
            self.links.dial_fallback(now, ends);
        }
        runs::gather(&mut self.datagrams, self.sends_runs, |Run { flow, chunks, stride }| {
            let (socket, bound) = &self.udp[usize::from(flow.listener)];
            let source = bound.ip().is_unspecified().then_some(flow.ends.local.ip());
            ring.send_datagrams(Rc::clone(socket), (source, flow.ends.peer), chunks, stride);
        });
        let is_behind = self.send_batches() | self.flush_xdp(now);
        let may_read = self.batches.iter().all(|batch| batch.size() < limits::SHARD_BATCH_BYTES);
        self.links.start_operations(now, ring, &mut self.pool, may_read);
        self.paused_listeners
            .extract_if(.., |(_, until)| *until <= now)
            .for_each(|(listener, _)| ring.accept(listener));
        let times = [
            (has_more || !self.links.events.is_empty()).then_some(now),
            is_behind.then_some(now + 1),
            self.notifier.poll_timeout(now),
            self.links.next_due(now),
            self.paused_listeners.iter().map(|(_, until)| *until).min(),
            next_hello,
        ];
        times.into_iter().flatten().min()
    }

    /// To the notifier these are lost on the way, so NOTIFYs among them are sent again.
    #[cold]
    pub(super) fn note_failed_send(&mut self, now: Time, count: usize, error: &std::io::Error) {
        METRICS.udp_send_failures.inc_by(count as u64);
        let is_form =
            matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EIO | libc::EMSGSIZE));
        if is_form && count > 1 && std::mem::take(&mut self.sends_runs) {
            tracing::warn!(
                "the path to a UDP proxy takes no runs of datagrams (GSO); they now go singly"
            );
        } else if self.failure_logged_at.is_none_or(|at| now - at >= MINUTE) {
            self.failure_logged_at = Some(now);
            tracing::warn!(%error, "a datagram could not be sent; further ones in this minute are only counted");
        }
    }

    fn tell_others(&mut self) {
        self.metrics.report(
            self.notifier.subscriptions(),
            self.links.connections(),
            self.notifier.unanswered(),
        );
        match &self.shared.cluster {
            Some(cluster) if !self.strays.is_empty() => {
                cluster.pass_on(std::mem::take(&mut self.strays))
            }
            _ => self.strays.clear(),
        }
    }

    pub fn awaits_many(&self) -> bool {
        self.notifier.unanswered() >= MANY_ANSWERS
    }

    /// How long to sleep now without being woken, if it awaits many answers.
    pub fn next_pause(&mut self) -> Duration {
        self.pause.next()
    }

    fn spread_link_events(&mut self, now: Time) {
        let shards = 0..self.batches.len() as ShardId;
        while let Some(events) = self.links.events.pop_front() {
            match events {
                LinkEvent::Written { link, shard, bytes } => {
                    let spare = if shard == self.id { None } else { self.pool.spare(bytes) };
                    self.deliver(now, shard, Item::Written { link, bytes, spare })
                }
                LinkEvent::Down(link, dropped_at) => shards
                    .clone()
                    .for_each(|shard| self.deliver(now, shard, Item::LinkDown(link, dropped_at))),
                LinkEvent::Up(link) => {
                    shards.clone().for_each(|shard| self.deliver(now, shard, Item::LinkUp(link)))
                }
                LinkEvent::Dialled(peer, link) => self.notifier.handle_dialled(now, peer, link),
            }
        }
    }

    /// Matches only as much as there is room to send, except that matching never stands still.
    /// Tells whether it stopped with work left.
    fn transmit(&mut self, now: Time) -> bool {
        let (mut transmits, mut total, mut slices) = (0, 0, 0);
        while transmits < TRANSMITS_PER_TURN && total < BYTES_PER_TURN && slices < SLICES_PER_TURN {
            let Some(Transmit { flow, bytes, may_overtake }) =
                self.notifier.poll_transmit(now, &mut self.pool)
            else {
                if !self.notifier.advance(now) {
                    return false;
                }
                slices += 1;
                continue;
            };
            (transmits, total) = (transmits + 1, total + bytes.len());
            self.pause.note_sent(bytes.len(), flow.is_datagram());
            match flow {
                _ if bytes.is_empty() => {}
                Flow::Datagram(flow) if !may_overtake => self.datagrams.push((flow, bytes)),
                Flow::Datagram(flow) => {
                    let left = self.send_by_xdp(flow, bytes);
                    self.datagrams.extend(left.map(|bytes| (flow, bytes)));
                }
                Flow::Stream(link) => self.deliver(
                    now,
                    link.id.shard,
                    Item::Notifies { link: link.id, from: self.id, bytes },
                ),
            }
        }
        self.turns_without_matching = if slices > 0 { 0 } else { self.turns_without_matching + 1 };
        if self.turns_without_matching.is_multiple_of(TURNS_PER_FORCED_SLICE) && slices == 0 {
            self.notifier.advance(now);
        }
        true
    }

    /// Tells whether any had to be kept for want of room.
    fn send_batches(&mut self) -> bool {
        let waiting = self
            .batches
            .iter_mut()
            .zip(&self.shared.mailboxes)
            .filter(|(batch, _)| !batch.items.is_empty());
        waiting.for_each(|(batch, mailbox)| mailbox.try_send(batch));
        self.batches.iter().any(|batch| !batch.items.is_empty())
    }
}
