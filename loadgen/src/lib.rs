//! Simulates a crowd of subscribers who speak real SIP, and checks who was reached by an alert and
//! how fast. [`run()`] carries out a whole [`Plan`], and [`Session`] offers the single steps.
//!
//! The crowd subscribes to the drill channel and the alerts are Exercises, so a run against a live
//! server warns nobody real.
//!
//! This crate is internal to capcast: its items may change in any release.

#![forbid(unsafe_code)]

mod alert_forms;
mod crowd;
mod dialogs;
mod messages;
mod newcomers;
mod people;
pub mod process;
mod progress;
mod rate_limit;
mod report;
pub mod revival;
mod run;
pub mod scenario;
mod session;
mod sockets;

use std::net::Ipv4Addr;
use std::time::Duration;

use capcast_client::{Publisher, Server};
use capcast_protocol::cap::Alert;
use capcast_protocol::sip::Transport;
pub use messages::{Package, acknowledge};
pub use people::{Person, Spread, populate};
pub use report::{AlertReport, Latencies, Report};
pub use run::{Setting, run, run_and_stay, run_in};
pub use session::{PACING, Session};
pub use sockets::Access;

pub const RADIUS_METRES: u32 = 5000;

/// Who is in a crowd, and how they reach the server.
#[derive(Clone, Copy, Debug)]
pub struct Makeup {
    pub subscribers: u32,
    pub access: Access,
    pub proxy_links: u32,
    /// For an address each: the first, and all that follow, must be this machine's.
    pub first_address: Ipv4Addr,
    /// Whether a NOTIFY whose CSeq has gone backwards gets its 500, and the kernel times each
    /// person's datagrams. That slows the crowd.
    pub checks_order: bool,
    /// Whether these are phones behind a real proxy, who follow its route and outwait its refusals.
    pub is_behind_proxy: bool,
    /// The most new SUBSCRIBEs in a second. Without it, they go as fast as they are answered.
    pub rate: Option<u32>,
    pub accepts_gzip: bool,
    pub spread: Spread,
    /// Of the circle that each asks about. With 0 it is a point.
    pub radius_metres: u32,
    /// The share of people who ask only for a service that the alert is not for.
    pub other_services: f64,
    /// How many more subscribe in each second of a fan-out. They want another service too.
    pub newcomers: u32,
    pub seed: u64,
    /// How long any phase may go without progress.
    pub patience: Duration,
}

impl Makeup {
    pub fn new(subscribers: u32, access: Access) -> Self {
        Self {
            subscribers,
            access,
            proxy_links: 4,
            // This leaves 127.0.0.0/16 to the server and its proxies.
            first_address: Ipv4Addr::new(127, 1, 0, 1),
            checks_order: false,
            is_behind_proxy: false,
            rate: None,
            accepts_gzip: false,
            spread: Spread::Even,
            radius_metres: RADIUS_METRES,
            other_services: 0.0,
            newcomers: 0,
            seed: 1,
            patience: Duration::from_secs(30),
        }
    }

    /// Phones with an address each, which reach a real proxy by its transport.
    pub fn behind(proxy: &Server, subscribers: u32) -> Self {
        let access = if proxy.transport() == Transport::Udp { Access::Udp } else { Access::Tcp };
        Self {
            is_behind_proxy: true,
            // What a Kamailio with its default memory and timers bears.
            rate: Some(250),
            // The server may leave an overloaded proxy alone for a minute.
            patience: Duration::from_secs(120),
            ..Self::new(subscribers, access)
        }
    }
}

pub struct Plan {
    /// Its server is the crowd's too, unless they have a proxy. Its URI is the one subscribed to.
    pub publisher: Publisher,
    pub crowd: Makeup,
    /// Its polygons and categories decide who should be reached.
    pub alert: Alert,
    /// The size to which the alert's description is padded.
    pub alert_bytes: usize,
    pub alerts: u32,
    /// How long to go on listening for duplicates after the last alert.
    pub linger: Duration,
    /// The server's process, whose CPU time and memory are reported.
    pub server_pid: Option<u32>,
}
