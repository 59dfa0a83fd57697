//! Counts how an alert's deliveries have gone, and how long they took.
//!
//! All shards add to the same atomic counters, once a turn. Latencies are kept in buckets, so that
//! those of several nodes can be added up and still give percentiles.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::owed;
use super::owed::{Owed, OwedByShard};

/// Each doubling of a latency spans so many buckets, which makes them exact to a tenth.
const BUCKETS_PER_DOUBLING: f64 = 8.0;
/// Up to about an hour.
const BUCKETS: usize = 176;

/// An index into [`Counts`].
#[derive(Clone, Copy)]
pub enum Count {
    Matched,
    Sent,
    Confirmed,
    Failed,
    /// Confirmed by someone who subscribed or moved after the alert, and so did not wait for it.
    Latecomer,
    /// Confirmed as a shorter copy.
    Shortened,
    /// Still owed to a subscription as that ended.
    Lost,
}

pub type Counts = [u64; 7];

/// On all of a node's shards, since it started.
#[derive(Debug)]
pub struct DeliveryCounters {
    counts: [AtomicU64; 7],
    latencies: Box<[AtomicU64]>,
    pub owed: OwedByShard,
}

/// How far an alert's deliveries fall short. Those of several nodes add up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Shortfall {
    /// Subscribers who confirmed a shorter copy, since their path does not carry the whole.
    pub shortened: u64,
    /// Subscribers whose subscription ended before they had confirmed it.
    pub lost: u64,
    /// Subscribers who have yet to confirm it, as counted a few seconds ago.
    pub owed: Vec<Owed>,
}

impl Shortfall {
    pub fn add(&mut self, other: &Self) {
        self.shortened += other.shortened;
        self.lost += other.lost;
        self.owed = owed::sum(self.owed.iter().chain(&other.owed).cloned());
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Totals {
    /// Subscribers who were found.
    pub matched: u64,
    /// NOTIFYs that carried it, retransmissions apart.
    pub sent: u64,
    pub confirmed: u64,
    pub failed: u64,
}

/// The milliseconds from an alert's acceptance within which these shares of its confirmations came.
/// They are rounded up, by less than a tenth. Those who subscribed or moved later do not count.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub last: u64,
}

/// The counters at one moment. Those of several nodes add up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub totals: Totals,
    /// Buckets in rising order, and the confirmations in each.
    latencies: Vec<(u8, u64)>,
}

impl Default for DeliveryCounters {
    fn default() -> Self {
        Self {
            counts: Default::default(),
            owed: OwedByShard::default(),
            latencies: (0..BUCKETS).map(|_| AtomicU64::new(0)).collect(),
        }
    }
}

impl DeliveryCounters {
    /// For what has happened just now, so many milliseconds after the alert was accepted.
    pub fn add(&self, counts: Counts, milliseconds: u64) {
        self.counts
            .iter()
            .zip(counts)
            .for_each(|(total, count)| _ = total.fetch_add(count, Relaxed));
        let bucket = ((milliseconds.max(1) as f64).log2() * BUCKETS_PER_DOUBLING).ceil() as usize;
        self.latencies[bucket.min(BUCKETS - 1)].fetch_add(awaited(counts), Relaxed);
    }

    pub fn totals(&self) -> Totals {
        let [matched, sent, confirmed, failed, ..] =
            self.counts.each_ref().map(|total| total.load(Relaxed));
        Totals { matched, sent, confirmed, failed }
    }

    pub fn shortfall(&self) -> Shortfall {
        let [shortened, lost] =
            [Count::Shortened, Count::Lost].map(|count| self.counts[count as usize].load(Relaxed));
        Shortfall { shortened, lost, owed: self.owed.total() }
    }

    pub fn progress(&self) -> Progress {
        let buckets =
            (0..).zip(&self.latencies).map(|(bucket, count)| (bucket, count.load(Relaxed)));
        Progress {
            totals: self.totals(),
            latencies: buckets.filter(|&(_, count)| count > 0).collect(),
        }
    }
}

/// The confirmations that have a latency.
pub fn awaited(counts: Counts) -> u64 {
    counts[Count::Confirmed as usize] - counts[Count::Latecomer as usize]
}

impl Progress {
    pub fn add(&mut self, other: &Self) {
        let (own, more) = (&mut self.totals, other.totals);
        *own = Totals {
            matched: own.matched + more.matched,
            sent: own.sent + more.sent,
            confirmed: own.confirmed + more.confirmed,
            failed: own.failed + more.failed,
        };
        self.latencies.extend(&other.latencies);
        self.latencies.sort_unstable();
        self.latencies = self
            .latencies
            .chunk_by(|a, b| a.0 == b.0)
            .map(|same| (same[0].0, same.iter().map(|(_, count)| count).sum()))
            .collect();
    }

    /// Milliseconds, and how many had confirmed by then.
    pub fn curve(&self) -> Vec<(u64, u64)> {
        let point = |sum: &mut u64, &(bucket, count): &(u8, u64)| {
            *sum += count;
            Some(((f64::from(bucket) / BUCKETS_PER_DOUBLING).exp2() as u64, *sum))
        };
        self.latencies.iter().scan(0, point).collect()
    }

    pub fn percentiles(&self) -> Option<Percentiles> {
        let [p50, p90, p99, last] = [0.5, 0.9, 0.99, 1.0].map(|share| self.percentile(share));
        Some(Percentiles { p50: p50?, p90: p90?, p99: p99?, last: last? })
    }

    fn percentile(&self, share: f64) -> Option<u64> {
        let curve = self.curve();
        let wanted = share * curve.last()?.1 as f64;
        curve
            .into_iter()
            .find(|&(_, sum)| sum as f64 >= wanted)
            .map(|(milliseconds, _)| milliseconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_span_nodes_and_leave_latecomers_out() {
        let (here, there) = (DeliveryCounters::default(), DeliveryCounters::default());
        here.add([100, 100, 50, 0, 0, 0, 0], 16);
        there.add([0, 0, 49, 0, 0, 0, 0], 1000);
        there.add([9, 9, 10, 0, 9, 0, 0], 4096);
        let mut progress = here.progress();
        progress.add(&there.progress());
        assert_eq!(
            [0.5, 0.99, 1.0].map(|share| progress.percentile(share)),
            [16, 1024, 4096].map(Some)
        );
        assert_eq!((progress.totals.confirmed, progress.curve().last()), (109, Some(&(4096, 100))));
    }
}
