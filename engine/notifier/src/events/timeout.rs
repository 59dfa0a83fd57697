//! Timers, and the step that follows every event.
//!
//! No event decides what a subscription does next. It changes the subscription's state and calls
//! [`Notifier::settle`], which takes whatever steps that state calls for, until the subscription is
//! queued, has its timer set, or has nothing to do. One of those steps is its end.

use capcast_model::alert::Rank;
use capcast_model::time::Time;

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::Stage;
use crate::transactions::{Step, TIMERS_AT_ONCE};

const TIMERS_PER_CALL: usize = 4096;
const EXPIRY_BLOCKS_PER_CALL: usize = 16;

impl Notifier {
    /// Acts on what is due by `now`. If much is, [`poll_timeout`](Self::poll_timeout) stays due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.fire_timers(now);
        self.expire_subscriptions(now);
        for slot in self.hops.end_fallback_round(now) {
            self.resume_after_dialling(now, slot, true);
        }
        self.monitoring.owed().handle_timeout(now, &mut self.recipients);
        self.hops.report(now);
        self.hops.resume_paused(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next needed, if nothing else happens.
    pub fn poll_timeout(&self, now: Time) -> Option<Time> {
        let times = [
            self.transactions.next_timeout(),
            self.subscriptions.next_expiry(),
            self.storage.next_timeout(),
            self.monitoring.next_timeout(now, &self.recipients),
            self.hops.next_timeout(now),
        ];
        times.into_iter().flatten().min()
    }

    fn fire_timers(&mut self, now: Time) {
        for _ in 0..TIMERS_PER_CALL / TIMERS_AT_ONCE {
            let Some(fired) = self.transactions.fire_timers(now, &mut self.subscriptions) else {
                return;
            };
            fired.into_iter().for_each(|slot| self.settle(now, slot));
        }
    }

    fn expire_subscriptions(&mut self, now: Time) {
        for _ in 0..EXPIRY_BLOCKS_PER_CALL {
            let Some(block) = self.subscriptions.next_due_block(now) else { return };
            for slot in block {
                match self.subscriptions.expired(now, slot) {
                    None => {}
                    Some(Stage::Active) => {
                        self.monitoring.statistics().count_loss("expired");
                        self.begin_ending(now, slot);
                        self.settle(now, slot);
                    }
                    // Its final NOTIFY has had all its time, or it was closed already.
                    Some(_) => {
                        let subscriber = self.subscriptions.subscriber(slot);
                        self.recipients.count_lost(now, subscriber, &self.alerts);
                        self.release(slot);
                    }
                }
            }
        }
    }

    /// Follows every change to a subscription, and may be called at any other time too.
    pub(super) fn settle(&mut self, now: Time, slot: Slot) {
        self.recipients.tend_backlog(now, &mut self.subscriptions, slot, &self.alerts);
        if let Some(rank) = self.step_until_sending(now, slot) {
            self.subscriptions[slot].enqueue(slot, rank, &mut self.hops);
        }
    }

    /// Takes every step that is due short of sending, and gives the rank if sending is next.
    #[inline]
    pub(super) fn step_until_sending(&mut self, now: Time, slot: Slot) -> Option<Rank> {
        loop {
            let subscriber = self.subscriptions.subscriber(slot);
            match self.transactions.next_step(now, subscriber, &self.alerts, &self.hops) {
                Step::Rest => {
                    self.transactions.clear_timer(slot, &mut self.subscriptions[slot]);
                    return None;
                }
                Step::WakeAt(at) => {
                    self.transactions.set_timer(now, at, slot, &mut self.subscriptions[slot]);
                    return None;
                }
                Step::Send(rank) => return Some(rank),
                Step::Fail(failure) => self.fail(now, slot, failure),
                Step::Abandon => {
                    self.transactions.end(&mut self.subscriptions[slot], &mut self.hops)
                }
                Step::ReturnToUdp => self.subscriptions[slot].return_to_udp(&mut self.hops),
                Step::Close => self.close(now, slot),
            }
        }
    }

    pub(super) fn begin_ending(&mut self, now: Time, slot: Slot) {
        self.storage.log().remove(&mut self.subscriptions[slot]);
        self.subscriptions.begin_ending(now, slot);
    }

    /// Ends a subscription without a further NOTIFY.
    pub(super) fn close(&mut self, now: Time, slot: Slot) {
        self.recipients.count_lost(now, self.subscriptions.subscriber(slot), &self.alerts);
        // Only over UDP can a copy of its SUBSCRIBE still come.
        if !self.hops[self.subscriptions[slot].hop()].flow().is_datagram() {
            return self.release(slot);
        }
        self.transactions.end(&mut self.subscriptions[slot], &mut self.hops);
        self.storage.log().remove(&mut self.subscriptions[slot]);
        self.subscriptions.close(now, slot);
    }

    /// Has every part forget a subscription, and frees its slot.
    pub(super) fn release(&mut self, slot: Slot) {
        self.transactions.end(&mut self.subscriptions[slot], &mut self.hops);
        self.storage.log().remove(&mut self.subscriptions[slot]);
        self.recipients.remove(slot);
        self.subscriptions.remove(slot, &mut self.hops);
    }
}
