//! A timer wheel for retransmissions, timeouts and pacing.
//!
//! Entries are never taken out. A slot notes the one tick that it is armed for, so an entry for any
//! other is ignored, and that of an answered NOTIFY is passed over without fetching its slot.

use capcast_model::time::{SECOND, Time};

use crate::slots::{Slot, SlotSet};

const TICK: u64 = 10;
/// Timers that are further off share fewer ticks, since nearly all would wake the shard for
/// nothing.
const DISTANT: u64 = 30 * SECOND;
const DISTANT_TICKS: u64 = 25;
/// 41 s, which is longer than a transaction. A later timer fires early and is set again.
const BUCKETS: u64 = 4096;

pub struct TimerWheel {
    buckets: Box<[Vec<Slot>]>,
    /// Every earlier tick has been emptied.
    current: u64,
    /// No tick from `current` up to this one has an entry.
    earliest: u64,
    entries: usize,
    /// The slots that may have an entry that counts.
    wanted: SlotSet,
}

impl TimerWheel {
    pub fn new() -> Self {
        Self {
            buckets: vec![Vec::new(); BUCKETS as usize].into(),
            current: 0,
            earliest: u64::MAX,
            entries: 0,
            wanted: SlotSet::default(),
        }
    }

    /// Makes sure that `slot` fires no later than `at`, give or take a tick.
    #[inline(always)]
    pub fn arm(&mut self, now: Time, at: Time, slot: Slot, armed: &mut u32) {
        if self.entries == 0 {
            self.current = now.0 / TICK;
        }
        let coarseness = if at - now > DISTANT { DISTANT_TICKS } else { 1 };
        let tick =
            at.0.div_ceil(TICK)
                .next_multiple_of(coarseness)
                .clamp(self.current, self.current + BUCKETS - 1);
        let ticks_ahead =
            |mark: u32| u64::from(mark.wrapping_sub(Self::mark(self.current)) & u32::MAX >> 1);
        if *armed == 0 || ticks_ahead(*armed) > tick - self.current {
            *armed = Self::mark(tick);
            self.buckets[(tick % BUCKETS) as usize].push(slot);
            self.earliest = self.earliest.min(tick);
            self.entries += 1;
            self.wanted.insert(slot);
        }
    }

    #[inline]
    pub fn disarm(&mut self, slot: Slot, armed: &mut u32) {
        if std::mem::take(armed) != 0 {
            self.wanted.remove(slot);
        }
    }

    /// An entry that is due, and what its slot's `armed` must be for it to count.
    pub fn pop(&mut self, now: Time) -> Option<(Slot, u32)> {
        while self.earliest <= now.0 / TICK {
            self.current = self.earliest;
            let bucket = &mut self.buckets[(self.current % BUCKETS) as usize];
            while let Some(slot) = bucket.pop() {
                self.entries -= 1;
                if self.wanted.contains(slot) {
                    return Some((slot, Self::mark(self.current)));
                }
            }
            *bucket = Vec::new();
            let is_used = |tick: &u64| !self.buckets[(tick % BUCKETS) as usize].is_empty();
            self.earliest =
                (self.current..self.current + BUCKETS).find(is_used).unwrap_or(u64::MAX);
        }
        self.current = now.0 / TICK;
        None
    }

    pub fn next(&self) -> Option<Time> {
        self.earliest.checked_mul(TICK).map(Time)
    }

    /// A tick in 32 bits, and never 0.
    fn mark(tick: u64) -> u32 {
        tick as u32 | 1 << 31
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_earliest_timer_counts_even_where_marks_wrap() {
        for start in [0, (1 << 31) * TICK - 300, (1 << 32) * TICK - 300].map(Time) {
            let (mut wheel, mut armed) = (TimerWheel::new(), 0);
            [900, 200, 500]
                .into_iter()
                .for_each(|delay| wheel.arm(start, start + delay, 7, &mut armed));
            assert_eq!((wheel.next(), wheel.pop(start + 199)), (Some(start + 200), None));
            assert_eq!(wheel.pop(start + 200), Some((7, armed)));
            assert!(wheel.pop(start + 900).is_some_and(|(_, mark)| mark != armed));
            assert_eq!((wheel.pop(start + 900), wheel.next()), (None, None));
        }
    }
}
