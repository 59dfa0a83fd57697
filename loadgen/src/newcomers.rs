//! Schedules the people who subscribe while an alert is going out, and times how long each waits
//! for its response. This shows whether the server still answers requests during a fan-out.

use std::time::Instant;

use hdrhistogram::Histogram;

const MOST: usize = 1_000_000;

pub struct Newcomers {
    /// When each asked, until it is answered.
    asked_at: Vec<Option<Instant>>,
    /// The start of the latest fan-out, and how many had come before it.
    since: (Instant, usize),
    /// In microseconds.
    pub waits: Histogram<u64>,
}

impl Newcomers {
    pub fn new() -> Self {
        let waits = Histogram::new(3).expect("three digits are allowed");
        Self { asked_at: Vec::new(), since: (Instant::now(), 0), waits }
    }

    pub fn start(&mut self, now: Instant) {
        self.since = (now, self.asked_at.len());
    }

    /// How many more should have come by now.
    pub fn due(&self, now: Instant, per_second: u32) -> usize {
        let (start, before) = self.since;
        let since = ((now - start).as_secs_f64() * f64::from(per_second)) as usize;
        (before + since).min(MOST).saturating_sub(self.asked_at.len())
    }

    pub fn ask(&mut self, now: Instant) {
        self.asked_at.push(Some(now));
    }

    pub fn answer(&mut self, newcomer: usize) {
        if let Some(asked_at) = self.asked_at.get_mut(newcomer).and_then(Option::take) {
            self.waits.record(asked_at.elapsed().as_micros() as u64).expect("the histogram grows");
        }
    }
}
