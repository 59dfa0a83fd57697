//! The `capcast` binary on real sockets, with real peers.

mod anycast;
mod api;
mod cluster;
mod command_line;
mod console;
mod crowds;
mod discovery;
mod durability;
mod emergency_calls;
mod feeds;
mod guards;
mod harness;
mod identity;
mod interop;
mod lost;
mod manual;
mod monitoring;
mod publishing;
mod real_alerts;
mod relays;
mod reports;
mod secure_transports;
mod signatures;
mod starting;
mod transports;
mod xmpp;
