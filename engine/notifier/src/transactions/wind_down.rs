//! Coming to rest before a stop, so that the next run has nothing to repeat.
//!
//! A subscriber on a connection of its own cannot be reached after the stop, and many phones do not
//! notice a closed connection. So each is sent a NOTIFY with a short `expires`, which makes it
//! refresh over a new one. Its subscription is stored with the whole lifetime: ending it would lose
//! the Updates and Cancels of what it has had.

use capcast_model::alert::Rank;
use capcast_model::time::{SECOND, Time};

use crate::Notifier;
use crate::matching::SLICE_WORK;
use crate::slots::Slot;
use crate::subscriptions::{Flags, Stage};

/// How long after the last alert or recall it is waited for.
const ANSWER_WAIT: u64 = 2 * SECOND;

#[derive(Default)]
pub struct WindDown {
    pub in_flight: usize,
    pub last_sent_at: Time,
    /// Those who are still paced are left for the next run.
    pub is_suspended: bool,
    /// The next slot to be next_to_notify, once the stop has begun.
    next_to_notify: Option<Slot>,
}

impl Notifier {
    /// NOTIFYs with alerts that have not been answered.
    pub fn unanswered(&self) -> usize {
        self.wind_down.in_flight
    }

    /// Tells whether every fan-out has been sent and answered. Once they are sent, no NOTIFY is
    /// begun except for a new alert, a SUBSCRIBE or a recall.
    pub fn wind_down(&mut self, now: Time) -> bool {
        let state = &mut self.wind_down;
        let has_notified_all =
            *state.next_to_notify.get_or_insert(0) >= self.subscriptions.table().end();
        state.is_suspended |= !self.matching.is_busy() && self.hops.are_drained(Rank::LEAST_ALERT);
        let is_patient = now - state.last_sent_at < ANSWER_WAIT;
        let is_under_way = state.in_flight > 0 || !self.hops.have_written_stop_notices();
        state.is_suspended
            && has_notified_all
            && !(is_patient && is_under_way)
            && self.storage.responses().is_empty()
    }

    /// Recalls some more, and tells whether there were any slots left to look at.
    pub(crate) fn advance_stop_notices(&mut self, now: Time) -> bool {
        let first =
            self.wind_down.next_to_notify.filter(|&next| next < self.subscriptions.table().end());
        let Some(first) = first else { return false };
        let end = self.subscriptions.table().end().min(first + 8 * SLICE_WORK as Slot);
        for slot in first..end {
            let subscription = &mut self.subscriptions[slot];

            if subscription.stage() == Stage::Active
                && self.hops[subscription.hop()].is_lost_by_stop()
            {
                subscription.flags.insert(Flags::REFRESH_SOON | Flags::OWES_STOP_NOTICE);
                self.wind_down.last_sent_at = now;
                self.settle(now, slot);
            }
        }
        self.wind_down.next_to_notify = Some(end);
        true
    }
}
