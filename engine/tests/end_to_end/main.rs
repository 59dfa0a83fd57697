//! Tests the `capcast` binary on real sockets, together with real peers such as Kamailio and NATS.
//! A test whose peer is not installed says so and is skipped, except in CI, where it fails.

mod anycast;
mod api;
mod cluster;
mod command_line;
mod console;
mod crowds;
mod discovery;
mod durability;
mod edge;
mod emergency_calls;
mod feeds;
mod guards;
mod hangs;
mod harness;
mod identity;
mod interop;
mod lifecycle;
mod lost;
mod manual;
mod monitoring;
mod next_route;
mod phones;
mod proxied_refusals;
mod proxies;
mod publishing;
mod real_alerts;
mod relays;
mod reports;
mod secure_transports;
mod signatures;
mod slow_servers;
mod starting;
mod transports;
mod xmpp;
