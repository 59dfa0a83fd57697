//! How much all shards together may send through one proxy.
//!
//! Three limits apply, each for its own kind of overload: a [`Window`] for answers that slow down,
//! a [`Rate`] for NOTIFYs that are refused or lost, and a [`Capacity`] for memory that runs out.
//! Once in each tick this tells them what has become of the NOTIFYs whose time is up.

use capcast_model::alert::Rank;
use capcast_model::time::{SECOND, Time};

use super::capacity::Capacity;
use super::history::{Counts, History, Outcome, TICK, TickCounts};
use super::rate::{Rate, Sample};
use super::window::Window;

/// Fewer NOTIFYs than this say nothing about the proxy.
const SAMPLE: u32 = 16;
/// Even at the least rate, one is gathered in this time if there is anyone to send to.
const LONGEST_SAMPLE: u64 = 3 * SECOND;
/// A shard that was turned away asks again within this time, if it still needs to.
const ASKS_AGAIN: u64 = 30;

#[derive(Default)]
pub struct Limiter {
    history: History,
    window: Window,
    rate: Rate,
    capacity: Capacity,
    tick: u64,
    /// The first tick that has not been judged.
    unjudged: u64,
    judged_at: Time,
    /// The gravest alert that some shard was lately turned away with.
    waiting: Option<(Rank, Time)>,
}

impl Limiter {
    /// Whether the proxy has lately shown signs of overload, or is known to be short of memory.
    pub fn is_strained(&self, now: Time) -> bool {
        self.capacity.is_known(now) || self.rate.is_limited(now) || self.window.was_lately_cut(now)
    }

    /// Whether failures have lately been too many, so that it matters who is in a sample.
    pub fn is_failing(&self, now: Time) -> bool {
        self.rate.was_lately_cut(now)
    }

    /// Takes what one shard has sent and heard. `quickest` is its quickest answer: when that
    /// NOTIFY was sent, and how long it took.
    pub fn report(&mut self, now: Time, parts: &[TickCounts], quickest: Option<(Time, u64)>) {
        for part in parts {
            self.window.note_passed(now, self.history.add(now, part));
            self.rate.spend(part.cost + part.repeated_cost);
            self.capacity.spend(part.cost);
        }
        quickest.into_iter().for_each(|(sent_at, took)| self.window.note_answer(sent_at, took));
    }

    /// The cost that may be sent now, by a shard whose most urgent NOTIFY has this rank.
    /// `is_lossy` is for a way on which an overloaded proxy drops NOTIFYs without a word.
    pub fn room(&mut self, now: Time, rank: Rank, is_lossy: bool) -> u64 {
        if now.0 / TICK > self.tick {
            self.begin_tick(now, is_lossy);
        }
        let outstanding = self.history.outstanding(self.oldest_awaited(now));
        let window = self.window.room(now, outstanding, !self.rate.is_limited(now));
        if self.waiting.is_some_and(|(gravest, at)| gravest < rank && now - at < ASKS_AGAIN) {
            return 0;
        }
        let room = window.min(self.rate.room(now)).min(self.capacity.room());
        if room == 0 {
            self.waiting = Some((rank, now));
        }
        room
    }

    /// The first tick whose NOTIFYs may still be answered in good time.
    fn oldest_awaited(&self, now: Time) -> u64 {
        (now - Time(self.window.timeout())) / TICK
    }

    fn begin_tick(&mut self, now: Time, is_lossy: bool) {
        let ticks = now.0 / TICK - std::mem::replace(&mut self.tick, now.0 / TICK);
        self.window.end_tick(now, ticks <= SECOND / TICK);
        let awaited = self.oldest_awaited(now);
        let kept = [u64::MAX, awaited].map(|until| self.history.kept(now, until));
        self.capacity.begin_tick(now, ticks, kept);

        self.judge(now, awaited, is_lossy);
        if now - self.judged_at > self.window.timeout() + LONGEST_SAMPLE {
            self.rate.note_no_evidence();
        }
    }

    fn judge(&mut self, now: Time, awaited: u64, is_lossy: bool) {
        // Refusals need no waiting for.
        let (latest, ticks) = self.history.latest(self.unjudged..self.tick, SAMPLE);
        let refusals = sample(latest.counts[0], latest.load(ticks), false);
        if refusals.sent >= SAMPLE && self.rate.has_too_many_failures(refusals) {
            return self.note_failures(now, latest.counts[0], refusals);
        }
        let (due, ticks) = self.history.sum(self.unjudged..awaited);
        let (counts, counts_silence) = match due.counts {
            // A socket that overflows still takes some. Where none passes, phones are dead or slow.
            [good, _] if good.sent >= SAMPLE => (good, is_lossy && good.of(Outcome::Passed) > 0),
            // After an outage everyone has failed. But those who only ever fail say nothing.
            [_, suspect] if 2 * suspect.of(Outcome::Passed) >= suspect.sent.max(SAMPLE) => {
                (suspect, false)
            }
            [good, suspect] => {
                if good.sent + suspect.sent >= SAMPLE {
                    self.unjudged = awaited;
                }
                return;
            }
        };
        let sample = sample(counts, due.load(ticks), counts_silence);
        if self.rate.has_too_many_failures(sample) {
            return self.note_failures(now, counts, sample);
        }
        (self.unjudged, self.judged_at) = (awaited, now);
        self.rate.note_success(now, sample);
        self.capacity.note_success(now);
        self.window.note_success(now);
    }

    fn note_failures(&mut self, now: Time, counts: Counts, sample: Sample) {
        // What has left since says nothing of the cut's effect.
        (self.unjudged, self.judged_at) = (self.tick, now);
        let least =
            if self.capacity.is_known(now) { sample.failed / 2 } else { sample.sent / 4 * 3 };
        let is_exhausted = counts.of(Outcome::Refused) > least;
        if !(is_exhausted && self.capacity.note_exhaustion(now)) {
            self.rate.note_failures(now, sample);
        }
    }
}

fn sample(counts: Counts, load: f64, counts_silence: bool) -> Sample {
    let silent = if counts_silence { counts.unanswered() } else { 0 };
    Sample {
        sent: counts.sent,
        failed: counts.of(Outcome::Refused) + counts.of(Outcome::Unsent) + silent,
        load,
    }
}
