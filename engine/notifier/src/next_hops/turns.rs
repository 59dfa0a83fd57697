//! Which hop sends next.
//!
//! Hops that have someone waiting and room to send take turns, the one with the gravest alert
//! first. A hop is paused while its socket or its proxy can take no more, and is looked at again
//! every few milliseconds. Each NOTIFY and each answer is noted here, since those set the pace.

use capcast_model::alert::Rank;
use capcast_model::flow::{Flow, LinkId};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_protocol::sip::Status;

use super::hop::{Hop, Pause};
use super::proxy::Outcome;
use super::ranked_queue::RankedQueue;
use super::{HopId, NextHops};
use crate::slots::Slot;

impl NextHops {
    #[inline]
    pub fn enqueue(&mut self, id: HopId, rank: Rank, slot: Slot) {
        let hop = &mut self.hops[id as usize];
        hop.waiting.push(rank, slot);
        if rank < hop.scheduled && hop.has_room(rank) {
            self.schedule(id);
        }
    }

    /// The next hop that may send something of rank `worst` or better.
    pub fn next_turn(&mut self, now: Time, worst: Rank) -> Option<HopId> {
        loop {
            let (rank, id) = self.ready.pop(worst)?;
            let Some(hop) = self.hops.get_mut(id as usize).filter(|hop| hop.scheduled == rank)
            else {
                continue;
            };
            hop.scheduled = Rank::NONE;
            if !hop.has_room(rank) {
                continue;
            }
            match reason_to_pause(hop, now, rank, self.unsent_datagrams) {
                None => return Some(id),
                pause => self
                    .paused
                    .extend(std::mem::replace(&mut hop.pause, pause).is_none().then_some(id)),
            }
        }
    }

    /// How many entries a hop's queue has, stale ones included.
    pub fn queue_length(&self, id: HopId) -> usize {
        self[id].waiting.len()
    }

    /// The next entry that a hop may serve in its turn, and the queue that is left.
    #[inline]
    pub fn dequeue(&mut self, id: HopId, worst: Rank) -> Option<(Rank, Slot, &RankedQueue)> {
        let hop = self.hops.get_mut(id as usize)?;
        let (rank, slot) = match hop.share() {
            Some(share) if !share.has_credit() => hop.waiting.pop(Rank::ANSWER),
            // Dead phones may stand together in the queue, and would pass for an outage.
            Some(share) if share.is_failing() => hop.waiting.pop_any(worst),
            _ => hop.waiting.pop(worst),
        }?;
        Some((rank, slot, &hop.waiting))
    }

    /// Ends a turn that gave the driver so many bytes for `flow`. The hop may have gone meanwhile.
    #[inline]
    pub fn end_turn(&mut self, id: HopId, flow: &Flow, bytes: usize) {
        match (flow, self.hops.get_mut(id as usize)) {
            (Flow::Datagram(_), _) => self.unsent_datagrams += usize::from(bytes > 0),
            (Flow::Stream(_), Some(hop)) => hop.unwritten += bytes,
            (Flow::Stream(_), None) => {}
        }
        self.schedule(id);
    }

    pub fn note_written(&mut self, link: LinkId, bytes: usize) {
        if let Some(id) = self.of_link(link) {
            let hop = &mut self.hops[id as usize];
            hop.unwritten = hop.unwritten.saturating_sub(bytes);
            self.schedule(id);
        }
    }

    #[inline]
    pub fn note_datagram_sent(&mut self) {
        self.unsent_datagrams -= 1;
    }

    /// A NOTIFY is sent for the first time. `is_suspect` if the subscriber's last one failed.
    #[inline(always)]
    pub fn note_sent(&mut self, now: Time, id: HopId, bytes: usize, is_suspect: bool) {
        self.note(id, |hop| {
            hop.await_answer();
            hop.share_mut().is_some_and(|share| share.sent(now, bytes, is_suspect))
        });
    }

    pub fn note_retransmitted(&mut self, now: Time, id: HopId, bytes: usize) {
        self.note(id, |hop| {
            hop.await_answer();
            hop.share_mut().is_some_and(|share| share.repeated(now, bytes))
        });
    }

    /// The final response to a NOTIFY that was noted as sent.
    #[inline(always)]
    pub fn note_answer(
        &mut self,
        now: Time,
        id: HopId,
        sent_at: Time,
        status: Status,
        is_suspect: bool,
    ) {
        self.note(id, |hop| {
            hop.window.answered(sent_at);
            hop.share_mut().is_some_and(|share| {
                Outcome::of(status).is_some_and(|it| share.answered(now, sent_at, it, is_suspect))
            })
        });
    }

    /// A 2xx to a NOTIFY that was not noted, which only shows how quick the proxy is.
    pub fn note_round_trip(&mut self, now: Time, id: HopId, sent_at: Time) {
        self.note(id, |hop| hop.share_mut().is_some_and(|share| share.timed(now, sent_at)));
    }

    /// `note` tells whether it gave the hop's share its first news since the last report.
    #[inline(always)]
    fn note(&mut self, id: HopId, note: impl FnOnce(&mut Hop) -> bool) {
        if note(&mut self.hops[id as usize]) {
            self.unreported.push(id);
        }
    }

    /// Tells the proxies what was sent and heard, and gives back the credit that is left.
    pub fn report(&mut self, now: Time) {
        for id in self.unreported.drain(..) {
            let share = self.hops.get_mut(id as usize).and_then(Hop::share_mut);
            share.into_iter().for_each(|share| share.report(now));
        }
    }

    pub fn resume_paused(&mut self, now: Time) {
        for at in (0..self.paused.len()).rev() {
            let (id, unsent) = (self.paused[at], self.unsent_datagrams);
            let hop = &mut self.hops[id as usize];
            let rank = hop.waiting.best();
            hop.pause = if hop.is_down() { None } else { reason_to_pause(hop, now, rank, unsent) };
            if hop.pause.is_none() {
                self.paused.swap_remove(at);
            }
            self.schedule(id);
        }
    }

    /// Gives a hop a turn, if it still exists and has use for one.
    pub(super) fn schedule(&mut self, id: HopId) {
        let Some(hop) = self.hops.get_mut(id as usize) else { return };
        let best = hop.waiting.best();
        if best < hop.scheduled && hop.has_room(best) {
            hop.scheduled = best;
            self.ready.push(best, id);
        }
    }
}

/// What keeps a hop from sending something of this rank. It takes credit if it needs that.
#[inline]
fn reason_to_pause(hop: &mut Hop, now: Time, rank: Rank, unsent_datagrams: usize) -> Option<Pause> {
    let is_datagram = hop.flow().is_datagram();
    if is_datagram && (unsent_datagrams >= limits::UNSENT_DATAGRAMS || !hop.window.is_open(now)) {
        return Some(Pause::ForSocket);
    }
    let share = hop.share_mut().filter(|_| rank != Rank::ANSWER && rank != Rank::NONE)?;
    (!share.has_credit() && !share.renew(now, rank)).then_some(Pause::ForProxy)
}
