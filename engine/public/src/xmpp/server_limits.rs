//! What a server takes from one client: how fast, and how much in one stanza.
//!
//! Servers read 3 to 10 kB a second by default and state that nowhere, so it is measured with padded
//! pings. Nothing overtakes a stanza that has begun, so each alert gets only a few seconds' worth. A
//! stanza that is too large ends the stream, after which half that size is tried.

use std::time::{Duration, Instant};

use capcast_model::limits::XMPP_ALERT_BYTES;

/// Every server takes a stanza of this size (RFC 6120 §13.12).
const LEAST_STANZA_BYTES: usize = 10_000;
/// Of a stanza, apart from its alert.
const WRAPPING_BYTES: usize = 1000;
pub const SAFE_ALERT_BYTES: usize = LEAST_STANZA_BYTES - WRAPPING_BYTES;
pub const PING_BYTES: usize = 8000;
/// How long one alert may keep the others waiting.
const SECONDS_PER_ALERT: f64 = 3.0;
const PROBING_TIME: Duration = Duration::from_secs(2);
/// The server's settings may change.
const MEMORY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct ServerLimits {
    /// What each ping has taken.
    pings: Vec<Duration>,
    /// For an alert. With its time, as for the next.
    learnt_bytes: Option<(usize, Instant)>,
    measured_at: Option<Instant>,
}

impl ServerLimits {
    pub fn is_measured(&self) -> bool {
        self.measured_at.is_some()
    }

    /// The first pings only use up the allowance for a burst.
    pub fn note_ping(&mut self, took: Duration) {
        self.pings.push(took);
        let is_enough = self.pings.len() * PING_BYTES >= XMPP_ALERT_BYTES
            || self.pings.iter().sum::<Duration>() >= PROBING_TIME;
        self.measured_at = is_enough.then(Instant::now);
    }

    /// For an alert, by the server's pace.
    pub fn wanted_bytes(&self) -> usize {
        let last = &self.pings[self.pings.len().saturating_sub(2)..];
        let rate = (last.len() * PING_BYTES) as f64 / last.iter().sum::<Duration>().as_secs_f64();
        match self.is_measured() {
            true => ((rate * SECONDS_PER_ALERT) as usize).clamp(SAFE_ALERT_BYTES, XMPP_ALERT_BYTES),
            false => SAFE_ALERT_BYTES,
        }
    }

    /// For an alert, by the size of a stanza as the server has `stated` it or as it was learnt.
    pub fn most_bytes(&self, stated: Option<usize>) -> usize {
        let stated = stated.map(|bytes| bytes.saturating_sub(WRAPPING_BYTES));
        let known = stated.into_iter().chain(self.learnt_bytes.map(|(bytes, _)| bytes));
        known.fold(XMPP_ALERT_BYTES, usize::min)
    }

    /// The server has not taken an alert of this size. Tells whether a smaller one is worth a try.
    pub fn note_too_large(&mut self, bytes: usize) -> bool {
        if bytes > SAFE_ALERT_BYTES {
            self.learnt_bytes = Some((SAFE_ALERT_BYTES.max(bytes / 2), Instant::now()));
        }
        bytes > SAFE_ALERT_BYTES
    }

    pub fn forget_old(&mut self) {
        self.learnt_bytes.take_if(|(_, at)| at.elapsed() >= MEMORY);
        if self.measured_at.take_if(|at| at.elapsed() >= MEMORY).is_some() {
            self.pings.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alert_gets_three_seconds_of_the_pace_after_a_burst() {
        let wanted = |burst: usize, milliseconds| {
            let mut limits = ServerLimits::default();
            while !limits.is_measured() {
                let took = if limits.pings.len() < burst { 0 } else { milliseconds };
                limits.note_ping(Duration::from_millis(took));
            }
            limits.wanted_bytes()
        };
        assert_eq!(wanted(0, 0), XMPP_ALERT_BYTES);
        assert_eq!(wanted(2, 800), 30_000);
        assert_eq!(wanted(0, 8000), SAFE_ALERT_BYTES);
    }
}
