//! Coming to rest before a stop, so that the next run has nothing to repeat.
//!
//! A subscriber on a connection of its own cannot be reached after the stop, and many phones do not
//! notice a closed connection. So each is sent a stop notice: a NOTIFY whose short `expires` makes
//! it refresh over a new one. Its subscription is stored with the whole lifetime: ending it would
//! lose the Updates and Cancels of what it has had.

use std::ops::Range;

use capcast_model::alert::Rank;
use capcast_model::time::{SECOND, Time};

use super::Transactions;
use crate::next_hops::NextHops;
use crate::slots::Slot;
use crate::subscriptions::{Flags, SCANNED_SLOTS, Stage, Subscription, Table};

/// How long after the last alert or stop notice an answer is waited for.
const ANSWER_WAIT: u64 = 2 * SECOND;

#[derive(Default)]
pub struct WindDown {
    /// Of the last alert or stop notice.
    last_sent_at: Time,
    /// Whether those who are still paced are left for the next run.
    is_suspended: bool,
    /// The next slot to get a stop notice, once the stop has begun.
    next_to_notify: Option<Slot>,
}

impl WindDown {
    #[inline]
    pub fn is_suspended(&self) -> bool {
        self.is_suspended
    }

    #[inline]
    pub fn note_sent(&mut self, now: Time) {
        self.last_sent_at = now;
    }
}

impl Transactions {
    /// Begins or continues the stop, and tells whether nothing is left that is worth waiting for.
    /// Once all fan-outs have been sent, it suspends all other sending.
    pub fn wind_down(
        &mut self,
        now: Time,
        is_matching: bool,
        table: &Table,
        hops: &NextHops,
    ) -> bool {
        let state = &mut self.wind_down;
        let has_notified_all = *state.next_to_notify.get_or_insert(0) >= table.end();
        state.is_suspended |= !is_matching && hops.are_drained(Rank::LEAST_ALERT);
        let is_recent = now - state.last_sent_at < ANSWER_WAIT;
        let is_under_way = self.unanswered > 0 || !hops.have_written_stop_notices();
        state.is_suspended && has_notified_all && !(is_recent && is_under_way)
    }

    /// A new alert is sent even during a stop.
    pub fn resume(&mut self) {
        self.wind_down.is_suspended = false;
    }

    /// During a stop, the next slots that may need a stop notice.
    pub fn next_to_notify(&mut self, table: &Table) -> Option<Range<Slot>> {
        let next = self.wind_down.next_to_notify.as_mut().filter(|next| **next < table.end())?;
        let slots = table.slots_from(*next, SCANNED_SLOTS);
        *next = slots.end;
        Some(slots)
    }

    /// Tells whether the subscriber needs one.
    pub fn owe_stop_notice(
        &mut self,
        now: Time,
        subscription: &mut Subscription,
        hops: &NextHops,
    ) -> bool {
        let is_needed =
            subscription.stage() == Stage::Active && hops[subscription.hop()].is_lost_by_stop();
        if is_needed {
            subscription.flags.insert(Flags::REFRESH_SOON | Flags::OWES_STOP_NOTICE);
            self.wind_down.note_sent(now);
        }
        is_needed
    }
}
