//! The TLS hellos that wait for their answers.
//!
//! An answer costs as much as ten NOTIFYs, and after an outage a whole crowd asks at once. So each
//! turn answers one, and during a fan-out only one every few milliseconds. The newest goes first:
//! a publisher who comes after the crowd is not kept behind it, and the oldest are the likeliest
//! to have given up.

use capcast_model::flow::LinkId;
use capcast_model::time::Time;

/// Milliseconds between answers during a fan-out.
const INTERVAL: u64 = 4;

/// There is one for each connection at most, once those that have closed are taken out.
#[derive(Default)]
pub struct Hellos {
    waiting: Vec<LinkId>,
    answered_at: Time,
}

impl Hellos {
    pub fn push(&mut self, link: LinkId) {
        self.waiting.push(link);
    }

    pub fn pop(&mut self, now: Time, is_fanning_out: bool) -> Option<LinkId> {
        self.next_due(now, is_fanning_out).filter(|&at| at <= now)?;
        self.answered_at = now;
        self.waiting.pop()
    }

    pub fn next_due(&self, now: Time, is_fanning_out: bool) -> Option<Time> {
        let at = if is_fanning_out { self.answered_at + INTERVAL } else { now };
        (!self.waiting.is_empty()).then_some(at)
    }

    pub fn retain(&mut self, mut is_there: impl FnMut(LinkId) -> bool) {
        self.waiting.retain(|&link| is_there(link));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_goes_first_and_a_fan_out_slows_them_but_stops_none() {
        let mut hellos = Hellos::default();
        (0..4).for_each(|index| hellos.push(LinkId { shard: 0, index, serial: 0 }));
        let mut pop = |at, is_fanning_out| hellos.pop(Time(at), is_fanning_out).map(|it| it.index);
        assert_eq!([pop(10, true), pop(13, true), pop(14, true)], [Some(3), None, Some(2)]);
        assert_eq!([pop(14, false), pop(14, false), pop(14, false)], [Some(1), Some(0), None]);
    }
}
