//! How fast a proxy is sent to, once more NOTIFYs fail than usual.
//!
//! The rate is cut to a little less than what passed. If the proxy was overloaded, the failures
//! stop, and the rate rises again, slowly at first. If they go on as before, they are those of dead
//! phones: the cut is taken back, and that share of failures becomes the usual.

use capcast_model::time::{MINUTE, SECOND, Time};

/// In each second. It is enough to notice the end of an outage at once.
const LEAST_BYTES: f64 = (512 << 10) as f64;
/// What may go at once, in milliseconds of the rate. A proxy's UDP socket holds little more.
const BURST: f64 = 15.0;
const USED_SHARE: f64 = 0.9;
/// A limit that has not been in the way for this long is forgotten.
const FORGOTTEN_AFTER: u64 = MINUTE;
/// After a cut, subscribers are taken from all over the queue for this long.
const SAMPLING: u64 = 10 * SECOND;

/// What became of the NOTIFYs of some ticks.
#[derive(Clone, Copy)]
pub struct Sample {
    pub sent: u32,
    pub failed: u32,
    /// The cost of all that was sent in each second of those ticks.
    pub load: f64,
}

impl Sample {
    fn passed(self) -> f64 {
        self.sent.saturating_sub(self.failed).into()
    }

    /// Failures for each NOTIFY that passed.
    fn odds(self) -> f64 {
        f64::from(self.failed) / self.passed()
    }
}

#[derive(Default)]
pub struct Rate {
    limit: Option<Limit>,
    /// Failures for each NOTIFY that passes, when the proxy is not their cause.
    usual_odds: f64,
    /// The last cut, until its effect is known.
    trial: Option<Trial>,
    cut_at: Option<Time>,
}

#[derive(Clone, Copy)]
struct Limit {
    bytes_per_second: f64,
    /// What may be sent now. A large NOTIFY leaves a debt.
    allowance: f64,
    earned_until: Time,
    /// When it was last in the way, and last raised.
    needed_at: Time,
    raised_at: Time,
    /// Good samples since the cut.
    successes: u32,
    /// The highest load that has gone well, under this limit or those just before it.
    best: f64,
}

#[derive(Clone, Copy)]
struct Trial {
    odds: f64,
    /// What was in force before this cut, and any that came just before it.
    earlier: Option<Limit>,
}

impl Rate {
    pub fn is_limited(&self, now: Time) -> bool {
        self.limit.is_some_and(|limit| now - limit.needed_at < FORGOTTEN_AFTER)
    }

    pub fn was_lately_cut(&self, now: Time) -> bool {
        self.cut_at.is_some_and(|at| now - at < SAMPLING)
    }

    pub fn room(&mut self, now: Time) -> u64 {
        if !self.is_limited(now) {
            (self.limit, self.trial) = (None, None);
        }
        let Some(limit) = &mut self.limit else { return u64::MAX };
        let each_millisecond = limit.bytes_per_second / SECOND as f64;
        let earned = each_millisecond * (now - limit.earned_until) as f64;
        limit.allowance = (limit.allowance + earned).min(each_millisecond * BURST);
        limit.earned_until = limit.earned_until.max(now);
        if limit.allowance < 1.0 {
            limit.needed_at = now;
        }
        limit.allowance as u64
    }

    /// For when only those are left who say nothing about the proxy, as at the end of a fan-out.
    /// The last cut is then no better a guess than what has gone well before.
    pub fn note_no_evidence(&mut self) {
        if let Some(limit) = &mut self.limit {
            limit.bytes_per_second = limit.bytes_per_second.max(USED_SHARE * limit.best);
        }
        self.limit = match self.trial.take() {
            Some(trial) if self.limit.is_none_or(|limit| limit.best == 0.0) => trial.earlier,
            _ => self.limit,
        };
    }

    pub fn spend(&mut self, cost: u64) {
        self.limit.iter_mut().for_each(|limit| limit.allowance -= cost as f64);
    }

    /// Whether that is more than three standard deviations above the usual, and a twentieth of all.
    pub fn has_too_many_failures(&self, sample: Sample) -> bool {
        let passed = sample.passed();
        let usual = self.usual_odds * (passed + 3.0 * passed.sqrt() + 3.0);
        f64::from(sample.failed) > usual + f64::from(sample.sent) / 20.0 + 3.0
    }

    pub fn note_success(&mut self, now: Time, sample: Sample) {
        let was_cut = self.trial.take().is_some();
        let fall = (self.usual_odds - sample.odds()).max(0.0);
        self.usual_odds -= if was_cut { fall / 2.0 } else { fall / 8.0 };
        let Some(limit) = &mut self.limit else { return };
        limit.best = limit.best.max(sample.load);
        if was_cut {
            // The cut left no room for dead phones.
            limit.bytes_per_second *= 1.0 + self.usual_odds.min(sample.odds());
        } else if limit.needed_at >= limit.raised_at {
            (limit.raised_at, limit.successes) = (now, limit.successes + 1);
            limit.bytes_per_second *= 1.0 + f64::from(limit.successes.min(100)) / 100.0;
        }
    }

    pub fn note_failures(&mut self, now: Time, sample: Sample) {
        let (odds, trial) = (sample.odds(), self.trial.take());
        if let Some(trial) =
            trial.filter(|it| odds.is_finite() && (0.6 * it.odds..3.0 * it.odds).contains(&odds))
        {
            (self.usual_odds, self.limit) = (odds.max(trial.odds), trial.earlier);
            return;
        }
        let earlier = trial.map_or(self.limit, |trial| trial.earlier);
        let passing = sample.load * sample.passed() / f64::from(sample.sent);
        self.limit = Some(Limit {
            bytes_per_second: (USED_SHARE * passing).max(LEAST_BYTES),
            allowance: 0.0,
            earned_until: now,
            needed_at: now,
            raised_at: now,
            successes: 0,
            best: self.limit.map_or(0.0, |limit| limit.best),
        });
        (self.trial, self.cut_at) = (Some(Trial { odds, earlier }), Some(now));
    }
}
