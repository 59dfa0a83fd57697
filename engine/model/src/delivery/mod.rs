//! How far an alert has got: who has confirmed it, how long that took, and who is still owed it.
//!
//! The shards add to these counts as they send. The intake, the API and the cluster's heartbeat
//! read them.

pub mod owed;
mod tally;
mod verdict;

pub use owed::Owed;
pub use tally::{Count, Counts, Percentiles, Progress, Shortfall, Tally, Totals, awaited};
pub use verdict::Verdict;
