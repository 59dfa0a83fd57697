//! How the engine tells people what it is doing: the metrics, the audit record, the queue in front
//! of the log, and the list of other servers that are failing.
//!
//! Any part may write to these, and none of them ever makes its caller wait for a disk or a pipe.

pub mod audit;
pub mod metrics;
pub mod outages;
pub mod spool;
