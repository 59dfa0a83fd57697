//! capcast gets a CAP emergency alert to millions of SIP subscribers in seconds.
//!
//! Its interface is the `capcast` command, its configuration file and its SIP and HTTP endpoints.
//! This library exists for that command and the benchmarks: its items may change in any release.
//! docs/architecture.md is the map.

mod access;
mod admin;
mod alert;
mod audit;
mod background;
#[doc(hidden)]
pub mod cli;
mod clock;
mod cluster;
mod config;
mod content;
mod data_dir;
mod delivery;
mod engine;
mod flow;
mod gateway;
mod gauges;
mod geography;
mod intake;
mod keys;
mod limits;
mod mail;
mod metrics;
mod node;
mod notifier;
mod outages;
mod outgoing;
mod patterns;
mod questions;
mod quota;
mod reception;
mod refusal;
mod relay;
mod reply;
mod sensors;
mod shard;
mod spool;
mod store;
mod survey;
mod time;
mod transactions;
mod views;

#[doc(hidden)]
pub mod for_benchmarks {
    pub use crate::access::Publisher;
    pub use crate::intake::prepare;
}
