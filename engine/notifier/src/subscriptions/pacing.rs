//! How often a subscriber is notified.
//!
//! The event package allows one NOTIFY with alerts in five seconds. With RFC 6446 a subscriber can
//! ask for fewer than that, or for empty NOTIFYs when there is no news. Few do, and only those have
//! a [`RateControl`].

use std::collections::VecDeque;

use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::{Rate, Rates};

/// Between two NOTIFYs with alerts.
pub const GAP: u64 = 5 * SECOND;
/// The adaptive rate's rolling period, in its own intervals.
const PERIOD_INTERVALS: u64 = 8;
/// A count above this lengthens the adaptive timeout no further.
const LONGEST_HISTORY: usize = 64;

/// The rates in force for a subscriber who asked for any.
pub struct RateControl {
    rates: Rates,
    /// The last NOTIFY that counts against `max-rate`.
    last: Option<Time>,
    /// When the notifications of the rolling period leave it.
    history: VecDeque<Time>,
}

impl RateControl {
    /// Puts the rates asked for in force, as far as the package and `lifetime` allow (§5.3, §8).
    pub fn agree(previous: Option<Self>, asked: Rates, lifetime: u64, now: Time) -> Option<Self> {
        if asked == Rates::default() {
            return None;
        }
        let ceiling = Rate::once_in(GAP);
        let max = asked.max.map(|max| max.max(Rate::once_in(lifetime)).min(ceiling));
        let lowered = |rate: Option<Rate>| rate.map(|rate| rate.min(max.unwrap_or(ceiling)));
        let adaptive_min = lowered(asked.adaptive_min);
        let min =
            lowered(asked.min).filter(|&min| adaptive_min.is_none_or(|adaptive| min < adaptive));
        let last = previous.as_ref().and_then(|previous| previous.last);
        let history = match (previous, adaptive_min) {
            (Some(previous), _) if previous.rates.adaptive_min == adaptive_min => previous.history,
            // As if the rate had been kept exactly until now (§7.2).
            (_, Some(rate)) => {
                (0..PERIOD_INTERVALS).map(|n| now + n * rate.interval_milliseconds()).collect()
            }
            (_, None) => VecDeque::new(),
        };
        Some(Self { rates: Rates { max, min, adaptive_min }, last, history })
    }

    pub fn rates(&self) -> Rates {
        self.rates
    }

    /// The NOTIFY that verifies a flow stands in for the one that answers the SUBSCRIBE, so the
    /// caller does not count it: the alerts that it could not carry follow at once.
    pub fn count(&mut self, now: Time) {
        self.last = Some(now);
        if let Some(rate) = self.rates.adaptive_min {
            self.history.retain(|&leaves| leaves > now);
            self.history.push_front(now + PERIOD_INTERVALS * rate.interval_milliseconds());
            self.history.truncate(LONGEST_HISTORY);
        }
    }

    /// When `max-rate` allows the next NOTIFY.
    pub fn earliest(&self) -> Time {
        let next =
            self.last.zip(self.rates.max).map(|(last, max)| last + max.interval_milliseconds());
        next.unwrap_or_default()
    }

    /// When a NOTIFY is due even with nothing new, if the last was at `sent_at` (§6.2, §7.4).
    pub fn heartbeat(&self, sent_at: Time) -> Option<Time> {
        let adaptive = (self.rates.adaptive_min).map(|rate| {
            self.history.len() as u64 * rate.interval_milliseconds() / PERIOD_INTERVALS
        });
        let timeout =
            adaptive.into_iter().chain(self.rates.min.map(Rate::interval_milliseconds)).min()?;
        Some((sent_at + timeout.max(GAP)).max(self.earliest()))
    }
}

/// `max-rate`, `min-rate` and `adaptive-min-rate` as numbers, or 0.
pub type RateSteps = [u64; 3];

pub fn steps_of(rates: Rates) -> RateSteps {
    [rates.max, rates.min, rates.adaptive_min].map(|rate| rate.map_or(0, Rate::steps))
}

pub fn rates_of(steps: RateSteps) -> Rates {
    let [max, min, adaptive_min] = steps.map(Rate::from_steps);
    Rates { max, min, adaptive_min }
}
