//! One shard's use of a [`Proxy`] over one flow.
//!
//! A shard takes credit for many NOTIFYs at once and reports what it sent and heard once a turn,
//! so that a single NOTIFY takes no lock.

use std::sync::Arc;

use capcast_model::alert::{AlertId, Rank};
use capcast_model::time::Time;
use smallvec::SmallVec;

use super::Proxy;
use super::history::{Outcome, TICK, TickCounts, cost};
use super::size_limit::SizeLimit;

/// The room in a window is divided among its users, but no further than this.
const MOST_SHARES: usize = 8;

pub struct ProxyShare {
    proxy: Arc<Proxy>,
    is_lossy: bool,
    /// Whether the link as it is now was opened by us.
    is_dialled: bool,
    credit: u64,
    unreported: SmallVec<[TickCounts; 2]>,
    quickest: Option<(Time, u64)>,
    /// The size limit that the operator has given, or that is assumed without being learnt.
    given_limit: usize,
    /// The proxy's, as of the last credit.
    proven_bytes: usize,
    is_strained: bool,
    is_failing: bool,
}

impl ProxyShare {
    pub fn new(proxy: Arc<Proxy>, is_lossy: bool, is_dialled: bool, given_limit: usize) -> Self {
        Self {
            proxy,
            is_lossy,
            is_dialled,
            credit: 0,
            unreported: SmallVec::new(),
            quickest: None,
            given_limit,
            proven_bytes: 0,
            is_strained: false,
            is_failing: false,
        }
    }

    /// For a TCP connection that stands in for this share's datagrams.
    pub fn for_fallback(&self) -> Self {
        Self::new(Arc::clone(&self.proxy), false, false, self.given_limit)
    }

    pub fn proxy(&self) -> &Proxy {
        &self.proxy
    }

    pub fn given_limit(&self) -> usize {
        self.given_limit
    }

    pub fn set_given_limit(&mut self, bytes: usize) {
        self.given_limit = bytes;
    }

    #[inline]
    pub fn is_strained(&self) -> bool {
        self.is_strained
    }

    #[inline]
    pub fn is_failing(&self) -> bool {
        self.is_failing
    }

    #[inline]
    pub fn has_credit(&self) -> bool {
        self.credit > 0
    }

    /// Whether the proxy is known to take a NOTIFY of this size.
    #[inline]
    pub fn takes(&self, bytes: usize) -> bool {
        bytes <= self.proven_bytes.min(self.given_limit)
    }

    /// Asks for credit to send what has this rank, and tells whether it got any.
    pub fn renew(&mut self, now: Time, rank: Rank) -> bool {
        self.report(now);
        let shares = Arc::strong_count(&self.proxy).min(MOST_SHARES) as u64;
        let mut state = self.proxy.state();
        self.credit = state.limiter.room(now, rank, self.is_lossy).div_ceil(shares);
        self.proven_bytes = state.sizes[usize::from(self.is_dialled)].proven(now);
        (self.is_strained, self.is_failing) =
            (state.limiter.is_strained(now), state.limiter.is_failing(now));
        self.credit > 0
    }

    /// The proxy closed this link, while `newest_alert` was the latest.
    pub fn dropped(&self, at: Time, newest_alert: AlertId) {
        self.with_sizes(|sizes| sizes.note_drop(at, newest_alert));
    }

    /// We have dialled its link again, which may take less than the last.
    pub fn redialled(&mut self) {
        (self.is_dialled, self.credit, self.proven_bytes) = (true, 0, 0);
    }

    pub fn with_sizes<T>(&self, work: impl FnOnce(&mut SizeLimit) -> T) -> T {
        work(&mut self.proxy.state().sizes[usize::from(self.is_dialled)])
    }

    /// Also gives up the credit that is left, since others may need the room.
    pub fn report(&mut self, now: Time) {
        self.credit = 0;
        if !self.unreported.is_empty() {
            self.proxy.state().limiter.report(now, &self.unreported, self.quickest.take());
            self.unreported.clear();
        }
    }

    /// Each of these tells whether it is the first news since the last report.
    #[inline]
    pub fn sent(&mut self, now: Time, bytes: usize, is_suspect: bool) -> bool {
        self.credit = self.credit.saturating_sub(cost(bytes));
        self.note(now, |tick| {
            tick.counts[usize::from(is_suspect)].sent += 1;
            tick.cost += cost(bytes);
        })
    }

    pub fn repeated(&mut self, now: Time, bytes: usize) -> bool {
        self.credit = self.credit.saturating_sub(cost(bytes));
        self.note(now, |tick| tick.repeated_cost += cost(bytes))
    }

    #[inline]
    pub fn answered(
        &mut self,
        now: Time,
        sent_at: Time,
        outcome: Outcome,
        is_suspect: bool,
    ) -> bool {
        if outcome == Outcome::Passed {
            self.time(now, sent_at);
        }
        self.note(sent_at, |tick| {
            tick.counts[usize::from(is_suspect)].answers[outcome as usize] += 1
        })
    }

    /// For an answer to a NOTIFY that was not counted.
    pub fn timed(&mut self, now: Time, sent_at: Time) -> bool {
        self.time(now, sent_at);
        self.note(sent_at, |_| {})
    }

    #[inline]
    fn time(&mut self, now: Time, sent_at: Time) {
        if self.quickest.is_none_or(|(_, least)| now - sent_at < least) {
            self.quickest = Some((sent_at, now - sent_at));
        }
    }

    #[inline]
    fn note(&mut self, sent_at: Time, change: impl FnOnce(&mut TickCounts)) -> bool {
        let (tick, is_first) = (sent_at.0 / TICK, self.unreported.is_empty());
        let at =
            self.unreported.iter().rposition(|counts| counts.tick == tick).unwrap_or_else(|| {
                self.unreported.push(TickCounts::new(tick));
                self.unreported.len() - 1
            });
        change(&mut self.unreported[at]);
        is_first
    }
}
