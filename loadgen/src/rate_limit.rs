//! Limits how many requests go out in a second, with a token bucket. The bucket is kept very small,
//! so a pause is not followed by a burst that could overload a proxy.

use std::time::Instant;

/// How long an allowance can be saved up.
const BURST_SECONDS: f64 = 0.02;

pub struct RateLimit {
    per_second: f64,
    allowance: f64,
    since: Instant,
}

impl RateLimit {
    pub fn new(per_second: u32) -> Self {
        Self { per_second: per_second.into(), allowance: 0.0, since: Instant::now() }
    }

    /// How many of the `wanted` may go now.
    pub fn take(&mut self, now: Instant, wanted: u32) -> u32 {
        let earned = (now - self.since).as_secs_f64() * self.per_second;
        let allowance = (self.allowance + earned).min(1.0 + self.per_second * BURST_SECONDS);
        let taken = wanted.min(allowance as u32);
        (self.allowance, self.since) = (allowance - f64::from(taken), now);
        taken
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_rate_is_kept_and_a_pause_earns_no_burst() {
        let mut pace = RateLimit::new(250);
        let start = pace.since;
        let mut take = |milliseconds| pace.take(start + Duration::from_millis(milliseconds), 1000);
        assert_eq!((1..=1002).map(&mut take).sum::<u32>(), 250);
        assert_eq!(take(60_000), 6);
    }
}
