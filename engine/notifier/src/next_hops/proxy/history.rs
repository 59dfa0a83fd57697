//! What was sent to a proxy in each tenth of a second, and what became of it.
//!
//! Single NOTIFYs are not tracked. Those of one tick are counted together, and an answer is counted
//! against the tick in which its NOTIFY was sent, at that tick's average size.

use std::collections::VecDeque;
use std::ops::Range;

use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::Status;

pub const TICK: u64 = 100;
/// How long a proxy keeps a NOTIFY after its answer (RFC 3261's T4), and one that gets none.
pub const KEPT_AFTER_ANSWER: u64 = 5 * SECOND + 2 * TICK;
const KEPT_UNANSWERED: u64 = 30 * SECOND + KEPT_AFTER_ANSWER;
/// A proxy's own record of a transaction, as bytes of NOTIFY that would take as much room.
const TRANSACTION_BYTES: u64 = 4096;

/// What a NOTIFY of this size counts for, in windows and capacities.
#[inline]
pub fn cost(bytes: usize) -> u64 {
    bytes as u64 + TRANSACTION_BYTES
}

/// What an answer says about the proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It got the NOTIFY through, whatever the subscriber made of it.
    Passed,
    /// 477: it took the NOTIFY, and could not send it on.
    Unsent,
    /// 5xx: it did not take the NOTIFY.
    Refused,
}

impl Outcome {
    /// `None` for the proxy's word that the subscriber was silent.
    #[inline]
    pub fn of(status: Status) -> Option<Self> {
        match status {
            Status::REQUEST_TIMEOUT => None,
            Status::SEND_FAILED => Some(Self::Unsent),
            Status::NOT_IMPLEMENTED | Status::MESSAGE_TOO_LARGE => Some(Self::Passed),
            Status(500..600) => Some(Self::Refused),
            _ => Some(Self::Passed),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub sent: u32,
    /// By [`Outcome`].
    pub answers: [u32; 3],
}

impl Counts {
    pub fn of(self, outcome: Outcome) -> u32 {
        self.answers[outcome as usize]
    }

    pub fn unanswered(self) -> u32 {
        self.sent.saturating_sub(self.answers.iter().sum())
    }

    fn add(&mut self, more: Self) {
        self.sent += more.sent;
        self.answers.iter_mut().zip(more.answers).for_each(|(own, more)| *own += more);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct TickCounts {
    pub tick: u64,
    /// For subscribers whose last NOTIFY passed, and for those who have failed before. Only the
    /// first tell how the proxy copes.
    pub counts: [Counts; 2],
    pub cost: u64,
    /// Of retransmissions, which take the proxy's time but not its memory.
    pub repeated_cost: u64,
    /// Of NOTIFYs whose answers came in this tick, whenever they were sent.
    answered_cost: u64,
}

impl TickCounts {
    pub fn new(tick: u64) -> Self {
        Self { tick, ..Self::default() }
    }

    /// The cost in each second, if this is the sum of so many ticks.
    pub fn load(&self, ticks: u64) -> f64 {
        ((self.cost + self.repeated_cost) * SECOND) as f64 / (ticks.max(1) * TICK) as f64
    }

    fn add(&mut self, more: &Self) {
        self.counts.iter_mut().zip(more.counts).for_each(|(own, more)| own.add(more));
        self.cost += more.cost;
        self.repeated_cost += more.repeated_cost;
    }

    fn all(&self) -> Counts {
        let mut all = self.counts[0];
        all.add(self.counts[1]);
        all
    }

    fn cost_of(&self, notifies: u32) -> u64 {
        (self.cost * u64::from(notifies)).checked_div(self.all().sent.into()).unwrap_or(0)
    }
}

/// The oldest first.
#[derive(Default)]
pub struct History(VecDeque<TickCounts>);

impl History {
    /// Adds one shard's part of a tick's counts, and gives the cost of the NOTIFYs that it says
    /// passed.
    pub fn add(&mut self, now: Time, part: &TickCounts) -> u64 {
        while self.0.pop_front_if(|old| now - Time(old.tick * TICK) > KEPT_UNANSWERED).is_some() {}
        let (entry, all) = (self.at(part.tick), part.all());
        entry.add(part);
        let [passed, unsent] =
            [Outcome::Passed, Outcome::Unsent].map(|it| entry.cost_of(all.of(it)));
        if passed + unsent > 0 {
            self.at(now.0 / TICK).answered_cost += passed + unsent;
        }
        passed
    }

    fn at(&mut self, tick: u64) -> &mut TickCounts {
        let at = self.0.partition_point(|entry| entry.tick < tick);
        if self.0.get(at).is_none_or(|entry| entry.tick != tick) {
            self.0.insert(at, TickCounts::new(tick));
        }
        &mut self.0[at]
    }

    fn within(&self, ticks: Range<u64>) -> impl DoubleEndedIterator<Item = &TickCounts> {
        let [start, end] =
            [ticks.start, ticks.end].map(|tick| self.0.partition_point(|it| it.tick < tick));
        self.0.range(start..end.max(start)).filter(|entry| entry.cost + entry.repeated_cost > 0)
    }

    /// The sum of these ticks, and in how many of them anything was sent.
    pub fn sum(&self, ticks: Range<u64>) -> (TickCounts, u64) {
        self.latest(ticks, u32::MAX)
    }

    /// The same for the last of them that have so many NOTIFYs of the first kind in `counts`.
    pub fn latest(&self, ticks: Range<u64>, notifies: u32) -> (TickCounts, u64) {
        let (mut sum, mut count) = (TickCounts::default(), 0);
        for entry in self.within(ticks).rev() {
            if sum.counts[0].sent >= notifies {
                break;
            }
            sum.add(entry);
            count += 1;
        }
        (sum, count)
    }

    /// The cost of what was sent since this tick and has not passed.
    pub fn outstanding(&self, tick: u64) -> u64 {
        let of = |entry: &TickCounts| {
            let all = entry.all();
            entry.cost_of(all.sent.saturating_sub(all.of(Outcome::Passed)))
        };
        self.within(tick..u64::MAX).map(of).sum()
    }

    /// The cost of what the proxy still has in its memory, counting what is unanswered only if it
    /// was sent before the tick `until`.
    pub fn kept(&self, now: Time, until: u64) -> u64 {
        let of = |entry: &TickCounts| {
            let within = |time, cost| if now - Time(entry.tick * TICK) <= time { cost } else { 0 };
            let unanswered = if entry.tick < until { entry.all().unanswered() } else { 0 };
            within(KEPT_AFTER_ANSWER, entry.answered_cost)
                + within(KEPT_UNANSWERED, entry.cost_of(unanswered))
        };
        self.0.iter().map(of).sum()
    }
}
