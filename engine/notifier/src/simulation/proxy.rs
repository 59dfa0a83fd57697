//! A simulated proxy, with limits on its memory, its speed and the size of a message.
//!
//! At those limits it behaves as Kamailio does: it refuses NOTIFYs, loses them, or closes its link.
//! A test can also make it fail altogether.

use std::collections::BTreeMap;

use capcast_model::flow::LinkId;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::Status;

/// What a transaction takes besides its two copies of the NOTIFY.
const TRANSACTION_BYTES: usize = 9000;

pub struct Proxy {
    /// Past this it answers 500.
    pub memory: usize,
    /// A larger NOTIFY makes it close its link, or gets `too_large` if there is that.
    pub largest: usize,
    pub too_large: Option<u16>,
    /// This link takes any size.
    pub roomy_link: Option<LinkId>,
    /// The microseconds that it takes for each NOTIFY, and how many may wait. More are lost.
    pub service_time: u64,
    pub queue: u64,
    /// It gives this answer to everything.
    pub outage: Option<u16>,
    /// It says and passes on nothing.
    pub is_silent: bool,
    /// What it says for a phone that does not answer. Without this, nothing.
    pub for_dead_phones: Option<u16>,
    /// Milliseconds that the phones' answers take.
    pub round_trip: u64,
    pub refusals: usize,
    pub drops: usize,
    pub losses: usize,
    pub longest_wait: u64,
    /// Bytes, by when they are freed.
    kept: BTreeMap<Time, usize>,
    used: usize,
    busy_until: u64,
}

pub enum Handling {
    /// The phone gets it after so many milliseconds.
    Passed(u64),
    Answered(Status),
    Lost,
    LinkClosed,
}

impl Default for Proxy {
    fn default() -> Self {
        Self {
            memory: usize::MAX,
            largest: usize::MAX,
            too_large: None,
            roomy_link: None,
            service_time: 0,
            queue: u64::MAX,
            outage: None,
            is_silent: false,
            for_dead_phones: None,
            round_trip: 0,
            refusals: 0,
            drops: 0,
            losses: 0,
            longest_wait: 0,
            kept: BTreeMap::new(),
            used: 0,
            busy_until: 0,
        }
    }
}

impl Proxy {
    /// A NOTIFY of this size comes, over this link or as a datagram.
    pub fn take(
        &mut self,
        now: Time,
        (size, link): (usize, Option<LinkId>),
        is_for_dead_phone: bool,
    ) -> Handling {
        let is_too_large = size > self.largest && (link.is_none() || link != self.roomy_link);
        let microseconds = 1000 * now.0;
        let waiting = self.busy_until.saturating_sub(microseconds);
        if self.is_silent || waiting > self.queue.saturating_mul(self.service_time) {
            self.losses += 1;
            return Handling::Lost;
        }
        if is_too_large && self.too_large.is_none() {
            self.drops += 1;
            return Handling::LinkClosed;
        }
        while let Some(freed) = self.kept.first_entry().filter(|entry| *entry.key() <= now) {
            self.used -= freed.remove();
        }
        let needed = 2 * size + TRANSACTION_BYTES;
        let refusal = (self.outage)
            .or(self.too_large.filter(|_| is_too_large))
            .or((self.used + needed > self.memory).then_some(500));
        if let Some(status) = refusal {
            self.refusals += 1;
            return Handling::Answered(Status(status));
        }
        self.busy_until = microseconds + waiting + self.service_time;
        self.longest_wait = self.longest_wait.max(waiting / 1000);
        let delay = waiting / 1000 + self.round_trip;
        let is_unanswered = is_for_dead_phone && self.for_dead_phones.is_none();
        let until_answer = if is_unanswered { 30 * SECOND } else { delay };
        *self.kept.entry(now + until_answer + 5 * SECOND).or_default() += needed;
        self.used += needed;
        match self.for_dead_phones.filter(|_| is_for_dead_phone) {
            Some(status) => Handling::Answered(Status(status)),
            None => Handling::Passed(delay),
        }
    }
}
