//! The engine's own time, which counts milliseconds from its start and never steps, whatever
//! happens to the wall clock.
//!
//! Rules take the time as an argument and never read it, so a simulation can run them on a virtual
//! clock. Dates matter only where alerts give them and where the store keeps them; a [`Moment`]
//! converts between the two.

use std::ops::{Add, Sub};

use jiff::Timestamp;

pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;

/// Milliseconds since the engine started. Spans of time are plain milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Add<u64> for Time {
    type Output = Self;

    fn add(self, milliseconds: u64) -> Self {
        Self(self.0.saturating_add(milliseconds))
    }
}

/// How much later `self` is; zero if it is earlier.
impl Sub for Time {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Time {
    /// Whole seconds from `now` until this time, as SIP headers give them.
    pub fn seconds_from(self, now: Self) -> u32 {
        u32::try_from((self - now) / SECOND).unwrap_or(u32::MAX)
    }
}

/// One moment on both clocks, for turning an alert's dates into engine time.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub time: Time,
    pub date: Timestamp,
}

impl Moment {
    /// A date in the past gives this moment.
    pub fn time_of(self, date: Timestamp) -> Time {
        self.time_at(date.as_millisecond())
    }

    /// The same for milliseconds since 1970, which is how the store has dates.
    pub fn time_at(self, date: i64) -> Time {
        self.time + u64::try_from(date.saturating_sub(self.date.as_millisecond())).unwrap_or(0)
    }

    pub fn date_of(self, time: Time) -> i64 {
        self.date
            .as_millisecond()
            .saturating_add_unsigned(time - self.time)
            .saturating_sub_unsigned(self.time - time)
    }
}
