//! The `capcast` binary on real sockets, with real peers.

mod command_line;
mod crowds;
mod discovery;
mod durability;
mod feeds;
mod guards;
mod harness;
mod identity;
mod interop;
mod lost;
mod publishing;
mod real_alerts;
mod secure_transports;
mod signatures;
mod starting;
mod transports;
