//! How far an alert has got: who has confirmed it, how long that took, and who is still owed it.
//!
//! The shards add to these counts as they send. The intake, the API and the cluster's heartbeat
//! read them.

mod counters;
pub mod owed;
mod verdict;

pub use counters::{
    Count, Counts, DeliveryCounters, Percentiles, Progress, Shortfall, Totals, awaited,
};
pub use owed::Owed;
pub use verdict::Verdict;
