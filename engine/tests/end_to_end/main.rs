//! The `capcast` binary on real sockets, with real peers.

mod command_line;
mod crowds;
mod harness;
mod interop;
mod publishing;
mod real_alerts;
mod starting;
mod transports;
