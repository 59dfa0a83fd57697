//! How much may be unanswered at a proxy at one time.
//!
//! A NOTIFY holds its place until it has passed, or for a few round trips at most, so that dead
//! phones cannot fill the window. It grows while it is in the way and all goes well, and is halved
//! when even the quickest answers are slow, which shows a queue. Distant phones look the same, but
//! sending less does not make them quicker: then the cut is taken back.

use capcast_model::time::{SECOND, Time};

use super::history::TICK;

const FIRST_BYTES: u64 = 2 << 20;
const LEAST_BYTES: u64 = 128 << 10;
const MOST_BYTES: u64 = 1 << 36;
/// A NOTIFY holds its place for this long and two round trips.
const LEAST_TIMEOUT: u64 = 2 * TICK;
const LONGEST_ROUND_TRIP: u64 = 8 * SECOND;
/// By this much the quickest answer may be slower than usual.
const TOLERATED_DELAY: u64 = 500;
/// After a cut the window grows slowly for this long.
const SLOW_GROWTH_TIME: u64 = 10 * SECOND;

pub struct Window {
    bytes: u64,
    /// When it was last in the way.
    needed_at: Option<Time>,
    /// The quickest answer of this tick, of the last that had one, and as a rule.
    quickest: Option<u64>,
    round_trip: u64,
    usual_round_trip: Option<u64>,
    cut_at: Option<Time>,
    /// The round trip that led to the last cut, until answers are quick again.
    delay: Option<u64>,
}

impl Default for Window {
    fn default() -> Self {
        let (needed_at, quickest, round_trip, usual_round_trip, cut_at, delay) = Default::default();
        Self {
            bytes: FIRST_BYTES,
            needed_at,
            quickest,
            round_trip,
            usual_round_trip,
            cut_at,
            delay,
        }
    }
}

impl Window {
    /// How long a NOTIFY holds its place, after which its silence counts.
    pub fn timeout(&self) -> u64 {
        LEAST_TIMEOUT + 2 * self.round_trip
    }

    pub fn was_lately_cut(&self, now: Time) -> bool {
        self.cut_at.is_some_and(|at| now - at < SLOW_GROWTH_TIME)
    }

    /// Unless `may_run_ahead`, it grows only once it is full.
    pub fn room(&mut self, now: Time, outstanding: u64, may_run_ahead: bool) -> u64 {
        let room = self.bytes.saturating_sub(outstanding);
        if room == 0 || (may_run_ahead && room < self.bytes / 2) {
            self.needed_at = Some(now);
        }
        room
    }

    /// NOTIFYs of this cost have passed. Each makes room for one more besides.
    pub fn note_passed(&mut self, now: Time, cost: u64) {
        if !self.was_lately_cut(now) {
            self.grow(now, cost);
        }
    }

    /// A sample had no more failures than usual. This is how it grows among dead phones.
    pub fn note_success(&mut self, now: Time) {
        self.grow(now, self.bytes / if self.was_lately_cut(now) { 16 } else { 4 });
    }

    fn grow(&mut self, now: Time, bytes: u64) {
        if self.delay.is_none() && self.needed_at.is_some_and(|at| now - at <= LEAST_TIMEOUT) {
            self.bytes = (self.bytes + bytes).min(MOST_BYTES);
        }
    }

    pub fn note_answer(&mut self, sent_at: Time, took: u64) {
        // What left before a cut says nothing of its effect.
        if self.cut_at.is_none_or(|at| sent_at > at) {
            self.quickest = Some(took.min(self.quickest.unwrap_or(LONGEST_ROUND_TRIP)));
        }
    }

    pub fn end_tick(&mut self, now: Time, was_sending: bool) {
        let Some(took) = self.quickest.take() else { return };
        let usual = *self.usual_round_trip.get_or_insert(took);
        let is_slow = took > usual + TOLERATED_DELAY;
        if is_slow && !was_sending {
            // The last answers of a fan-out are those of the slowest phones.
            return;
        }
        self.round_trip = took;
        match self.delay.take() {
            Some(before) if took.abs_diff(before) < before / 5 => {
                (self.usual_round_trip, self.cut_at) = (Some(took), None);
                self.bytes = (2 * self.bytes).min(MOST_BYTES);
            }
            _ if is_slow => {
                self.bytes = (self.bytes / 2).max(LEAST_BYTES);
                (self.cut_at, self.delay) = (Some(now), Some(took));
            }
            _ => self.usual_round_trip = Some(usual - usual.saturating_sub(took).div_ceil(8)),
        }
    }
}
