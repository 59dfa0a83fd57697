//! The program behind `benches/run`, which measures capcast, other servers and the kernel's floor
//! under the same load. `contenders` starts each server, and `trials` holds the measurements. The
//! results are printed as Markdown, for `docs/performance.md`.

#![forbid(unsafe_code)]

mod contenders;
mod figures;
mod machine;
mod networks;
mod trials;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum, value_parser};
use machine::Machine;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures capcast on loopback, with the server on one core and the crowd on another.
///
/// Needs Debian's kamailio, kamailio-presence-modules and openssl, and nats-server 2.10 or later.
/// Prints Markdown.
#[derive(Parser)]
struct Options {
    /// Which trials to run; all of them take about 50 minutes
    #[arg(value_enum)]
    trials: Vec<Trial>,
    /// How often each figure is measured; the median is shown. Those behind a proxy are measured once
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// The crowd of `peers` and `busy-day`, and that on UDP of `edge`
    #[arg(short = 'n', long, default_value_t = 100_000, value_parser = value_parser!(u32).range(1000..=1_000_000))]
    subscribers: u32,
    /// The larger crowd of `scale`, and that of `matching`. The others are a tenth of it
    #[arg(long, default_value_t = 10_000_000, value_parser = value_parser!(u32).range(100_000..=50_000_000))]
    nation: u32,
    /// Another configuration for Kamailio
    #[arg(long, value_name = "FILE")]
    kamailio_config: Option<PathBuf>,
    /// Where the plots of `peers` go
    #[arg(long, value_name = "FOLDER", default_value = "docs/plots")]
    plots: PathBuf,
    #[command(flatten)]
    edge: trials::edge::EdgeOptions,
}

#[derive(Clone, Copy, ValueEnum)]
enum Trial {
    /// Against the floor, Kamailio and NATS, on each transport
    Peers,
    /// AF_XDP against sockets, between network namespaces; needs root
    Xdp,
    /// A TCP or TLS connection for each person
    Connections,
    /// TLS phones that resume, or all reconnect at once
    Reconnecting,
    /// Memory, latency, urgency, idling and restarting with millions
    Scale,
    /// Subscribing, urgency, lists and restarting with 20,000 alerts in force
    BusyDay,
    /// Two shards against one
    Shards,
    /// A node of a cluster against one alone
    Cluster,
    /// An intricate outline against the index
    Matching,
    /// Alerts of real sizes, to phones behind the Kamailio file that capcast ships
    Edge,
    /// What a phone and a NOTIFY cost that proxy
    EdgeSizing,
}

fn main() -> Result<()> {
    let (options, machine) = (Options::parse(), Machine::new()?);
    println!("{}", machine.describe()?);
    for trial in if options.trials.is_empty() { Trial::value_variants() } else { &options.trials } {
        match trial {
            Trial::Peers => trials::peers::run(&machine, &options),
            Trial::Xdp => trials::xdp::run(&machine, &options),
            Trial::Connections => trials::connections::run(&machine, &options),
            Trial::Reconnecting => trials::reconnecting::run(&machine, &options),
            Trial::Scale => trials::scale::run(&machine, &options),
            Trial::BusyDay => trials::busy_day::run(&machine, &options),
            Trial::Shards => trials::shards::run(&machine, &options),
            Trial::Cluster => trials::cluster::run(&machine, &options),
            Trial::Matching => trials::matching::run(&options),
            Trial::Edge => trials::edge::run(&machine, &options),
            Trial::EdgeSizing => trials::edge_sizing::run(&machine, &options),
        }?;
    }
    Ok(())
}
