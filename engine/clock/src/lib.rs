//! The clock that the engine's threads read.
//!
//! It is a crate apart from the time that it gives, so that code which must not read a clock, such
//! as the notifier, cannot reach it.

use std::time::Instant;

use capcast_model::time::{Moment, Time};
use jiff::Timestamp;

#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Time {
        Time(self.0.elapsed().as_millis() as u64)
    }

    pub fn moment(self) -> Moment {
        Moment { time: self.now(), date: Timestamp::now() }
    }
}
