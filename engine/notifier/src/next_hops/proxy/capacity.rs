//! How much a proxy's memory holds.
//!
//! A proxy keeps each NOTIFY for seconds after its answer, so one that answers at once can still
//! run out, and no window of unanswered NOTIFYs prevents that. When it does, what it held at that
//! moment is taken for its capacity. From then on each tick may fill a fifth of the room that is
//! left, which lets a small fan-out through quickly and evens out a large one.

use capcast_model::time::{MINUTE, Time};

use super::history::{KEPT_AFTER_ANSWER, TICK};

/// A proxy that fails while it holds less than this has some other trouble.
const LEAST_BYTES: u64 = 4 << 20;
/// The rest is left for the proxy's other work.
const USED_PERCENT: u64 = 90;
const TICKS_TO_FILL: u64 = 5;
/// A full proxy is still sent this fraction of its capacity in each tick, to see if it is true.
const TRICKLE_DIVISOR: u64 = 400;
const FIRST_RAISE_PERCENT: u64 = 2;
/// What it holds is an estimate, so a few good samples above the capacity prove nothing.
const REFUTATIONS: u8 = 4;
/// Subscribers' own 5xx can pass for the proxy's, so the figure is not kept for long.
const FORGOTTEN_AFTER: u64 = 10 * MINUTE;

#[derive(Default)]
pub struct Capacity {
    known: Option<Known>,
    /// What it holds for certain, and the most of that lately, with the time.
    kept: u64,
    peak: (u64, Time),
}

struct Known {
    bytes: u64,
    /// What may still be sent in this tick. A large NOTIFY leaves a debt.
    allowance: i64,
    learnt_at: Time,
    raised_at: Time,
    raise_percent: u64,
    /// Whether it has held anything back since the last raise.
    has_limited: bool,
    /// Samples in a row that went well although the proxy should have been full.
    refutations: u8,
}

impl Capacity {
    pub fn is_known(&self, now: Time) -> bool {
        self.known.as_ref().is_some_and(|known| now - known.learnt_at <= FORGOTTEN_AFTER)
    }

    /// At the start of a tick, so many after the last that anyone saw. The first figure for what
    /// the proxy holds includes what it may yet refuse, and the second does not.
    pub fn begin_tick(&mut self, now: Time, ticks: u64, [offered, kept]: [u64; 2]) {
        self.kept = kept;
        if kept >= self.peak.0 || now - self.peak.1 > KEPT_AFTER_ANSWER + 10 * TICK {
            self.peak = (kept, now);
        }
        self.known.take_if(|known| now - known.learnt_at > FORGOTTEN_AFTER);
        if let Some(known) = &mut self.known {
            let room = known.bytes.saturating_sub(offered);
            let each = (room / TICKS_TO_FILL).max(known.bytes / TRICKLE_DIVISOR) as i64;
            let earned = each.saturating_mul(ticks as i64);
            known.allowance = known.allowance.saturating_add(earned).min(each);
        }
    }

    pub fn spend(&mut self, cost: u64) {
        self.known.iter_mut().for_each(|known| known.allowance -= cost as i64);
    }

    pub fn room(&mut self) -> u64 {
        let Some(known) = &mut self.known else { return u64::MAX };
        known.has_limited |= known.allowance <= 0 && self.kept > known.bytes / 2;
        known.allowance.max(0) as u64
    }

    /// The proxy refuses NOTIFYs as if it had no room for them. Tells whether that can be so.
    pub fn note_exhaustion(&mut self, now: Time) -> bool {
        let is_full = self.kept >= LEAST_BYTES;
        if is_full {
            self.known = Some(Known {
                bytes: self.peak.0 / 100 * USED_PERCENT,
                allowance: 0,
                learnt_at: now,
                raised_at: now,
                raise_percent: FIRST_RAISE_PERCENT,
                has_limited: false,
                refutations: 0,
            });
        }
        is_full
    }

    /// A sample has gone well. The effect of a raise shows only once the memory has turned over.
    pub fn note_success(&mut self, now: Time) {
        let Some(known) = &mut self.known else { return };
        let should_be_full = self.kept >= known.bytes / USED_PERCENT * 100;
        known.refutations = if should_be_full { known.refutations + 1 } else { 0 };
        if known.refutations == REFUTATIONS {
            self.known = None;
        } else if known.has_limited && now - known.raised_at > KEPT_AFTER_ANSWER {
            known.bytes += known.bytes / 100 * known.raise_percent;
            known.raise_percent = (2 * known.raise_percent).min(100);
            (known.raised_at, known.has_limited) = (now, false);
        }
    }
}
