//! How many alerts each publisher has sent in the last minute (`max_per_minute`).
//!
//! Checking and counting are separate, since an alert that a later guard refuses must not use up
//! the rate, and one that another node has taken must.

use std::collections::VecDeque;

use capcast_access::Publisher;
use capcast_model::refusal::Refusal;
use capcast_model::time::{MINUTE, SECOND, Time};
use foldhash::HashMap;

/// When each publisher's alerts were taken, the oldest first.
#[derive(Default)]
pub struct Rates(HashMap<String, VecDeque<Time>>);

impl Rates {
    pub fn check(&mut self, now: Time, publisher: &Publisher) -> Result<(), Refusal> {
        let Some(most) = publisher.guards.max_per_minute else { return Ok(()) };
        let times = self.last_minute(now, publisher);
        match times.front().filter(|_| times.len() >= most as usize) {
            Some(&oldest) => {
                Err(Refusal::TooOften { most, seconds: (oldest + MINUTE - now).div_ceil(SECOND) })
            }
            None => Ok(()),
        }
    }

    pub fn count(&mut self, now: Time, publisher: &Publisher) {
        if publisher.guards.max_per_minute.is_some() {
            self.last_minute(now, publisher).push_back(now);
        }
    }

    /// Both, for something that no other guard can refuse.
    pub fn spend(&mut self, now: Time, publisher: &Publisher) -> Result<(), Refusal> {
        self.check(now, publisher).map(|()| self.count(now, publisher))
    }

    fn last_minute(&mut self, now: Time, publisher: &Publisher) -> &mut VecDeque<Time> {
        let times = self.0.entry(publisher.name().to_owned()).or_default();
        times.retain(|&at| now - at < MINUTE);
        times
    }
}
