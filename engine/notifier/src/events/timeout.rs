//! Timers, and the step that follows every event.
//!
//! No event decides what a subscription does next. It changes the subscription's state and calls
//! [`Notifier::settle`], which takes whatever steps that state calls for, until the subscription is
//! queued, has its timer set, or has nothing to do. One of those steps is its end.

use capcast_model::time::Time;

use crate::Notifier;

impl Notifier {
    /// Acts on what is due by `now`. If much is, [`poll_timeout`](Self::poll_timeout) stays due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.fire_timers(now);
        self.expire_subscriptions(now);
        for slot in self.hops.end_fallback_round(now) {
            self.resume_after_dialling(now, slot, true);
        }
        self.owed.handle_timeout(now);
        self.hops.report(now);
        self.hops.resume_paused(now);
    }

    pub fn poll_timeout(&self, now: Time) -> Option<Time> {
        let times = [
            self.wheel.next(),
            self.expiries.next(),
            self.pending_writes.next(),
            self.owed.next(now),
            self.hops.next_timeout(now),
        ];
        times.into_iter().flatten().min()
    }
}
