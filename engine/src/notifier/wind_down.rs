//! Coming to rest before a stop, so that the next run has nothing to repeat.

use super::Notifier;
use crate::bulletin::Rank;
use crate::clock::{SECOND, Time};

/// How long after the last alert has left its answers are waited for.
const ANSWER_PATIENCE: u64 = 2 * SECOND;

#[derive(Default)]
pub struct WindDown {
    pub in_flight: usize,
    pub last_alert_at: Time,
    /// Those who are still paced are left for the next run.
    pub is_hushed: bool,
}

impl Notifier {
    /// NOTIFYs with alerts that have not been answered.
    pub fn unanswered(&self) -> usize {
        self.wind_down.in_flight
    }

    /// Tells whether every fan-out has been sent and answered. Once they are sent, no NOTIFY is
    /// begun except for a new alert or a SUBSCRIBE.
    pub fn wind_down(&mut self, now: Time) -> bool {
        let state = &mut self.wind_down;
        state.is_hushed |=
            self.jobs.best_rank() == Rank::NONE && self.hops.are_drained(Rank::LEAST_ALERT);
        let is_answered = state.in_flight == 0 || now - state.last_alert_at >= ANSWER_PATIENCE;
        state.is_hushed && is_answered && !self.journal.holds_responses()
    }
}
