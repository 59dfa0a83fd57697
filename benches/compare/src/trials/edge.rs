//! Sends alerts of realistic sizes to phones behind Kamailio, on each transport. The trial fails
//! unless every phone is reached and the engine's own counts say the same.

use std::path::PathBuf;

use anyhow::Result;
use capcast_loadgen::{revival, scenario};
use capcast_protocol::cap::Alert;
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use crate::Options;
use crate::contenders::SENDER;
use crate::contenders::edge::{Edge, FanOut};
use crate::figures::{heading, row, short};
use crate::machine::Machine;

/// The median of real alerts, and a large one.
const GENERATED_BYTES: [usize; 2] = [6000, 100_000];

#[derive(clap::Args)]
#[command(next_help_heading = "For edge and edge-sizing")]
pub struct EdgeOptions {
    /// A CAP file for `edge` to publish; may be repeated [default: generated ones of 6 and 100 kB]
    #[arg(long = "alert", value_name = "FILE")]
    alerts: Vec<PathBuf>,
    /// The transports of the phones
    #[arg(long, value_delimiter = ',', default_value = "udp,tcp,tls", value_parser = transport)]
    pub transports: Vec<Transport>,
    /// The most phones on TCP or TLS, which take an open file each, and the crowd of `edge-sizing`
    #[arg(long, default_value_t = 15_000, value_parser = clap::value_parser!(u32).range(1..=65_000))]
    pub phones: u32,
    /// Kamailio's shared memory
    #[arg(long, default_value_t = 2048, value_name = "MEGABYTES")]
    pub proxy_memory: u32,
}

fn transport(name: &str) -> Result<Transport, &'static str> {
    Transport::parse(name).filter(|known| !known.is_websocket()).ok_or("give udp, tcp or tls")
}

pub fn generated(bytes: usize) -> Alert {
    revival::revive(scenario::coastal_storm(SENDER, bytes), SENDER)
}

/// Each row has an engine and a proxy of its own.
pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let EdgeOptions { alerts, transports, phones, proxy_memory } = &options.edge;
    let alerts = match alerts.is_empty() {
        true => GENERATED_BYTES.map(|bytes| (generated(bytes), bytes)).into(),
        false => {
            alerts.iter().map(|file| revival::load(file, SENDER)).collect::<Result<Vec<_>>>()?
        }
    };
    let columns = [
        "Phones",
        "Alert, bytes",
        "Reached",
        "Whole",
        "Shorter",
        "Twice",
        "Matched",
        "Confirmed",
        "Failed tries",
        "Last, s",
        "Engine, µs each",
        "Proxy, µs each",
        "Proxy's peak, MB",
    ];
    heading(format_args!("Behind Kamailio, with {proxy_memory} MB"), &columns);
    for &transport in transports {
        let most = if transport == Transport::Udp { u32::MAX } else { *phones };
        let phones = options.subscribers.min(most);
        for (alert, bytes) in &alerts {
            let (mut edge, _) = Edge::start(machine, (transport, phones), *proxy_memory)?;
            edge.subscribe(alert)?;
            let fan_out = edge.publish(alert, *bytes)?;
            print_row((transport, phones), &fan_out, edge.proxy.shared_memory()?.peak_bytes);
            fan_out.check(phones)?;
        }
    }
    Ok(())
}

fn print_row((transport, phones): (Transport, u32), fan_out: &FanOut, peak_bytes: u64) {
    let FanOut { report, totals, .. } = fan_out;
    row(&[
        &format_args!("{} on {}", HumanCount(phones.into()), transport.upper()),
        &HumanCount(report.bytes as u64),
        &HumanCount(report.reached),
        &HumanCount(report.reached - report.shorter),
        &HumanCount(report.shorter),
        &HumanCount(report.duplicates),
        &HumanCount(totals.matched),
        &HumanCount(totals.confirmed),
        &HumanCount(totals.failed),
        &short(report.latency_ms.last / 1e3),
        &short(fan_out.engine_cpu),
        &short(fan_out.proxy_cpu),
        &short(peak_bytes as f64 / 1e6),
    ]);
}
