//! capcast gets a CAP emergency alert to millions of SIP subscribers in seconds.
//!
//! Its interface is the `capcast` command, its configuration file and its SIP and HTTP endpoints.
//! This library exists for that command and the benchmarks: its items may change in any release.
//! docs/architecture.md is the map.

#[doc(hidden)]
pub mod cli;
mod config;
mod engine;
mod secrets;

#[doc(hidden)]
pub mod for_benchmarks {
    pub use capcast_access::Publisher;
    pub use capcast_alerts::prepare;
}
