//! Measures the memory and CPU time that Kamailio spends on an idle phone and on a NOTIFY, for each
//! transport and size of alert. Operators need these figures to size their edge proxies.

use anyhow::Result;
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{PACING, scenario};
use indicatif::HumanCount;

use super::edge::generated;
use crate::Options;
use crate::contenders::SENDER;
use crate::contenders::edge::Edge;
use crate::figures::{heading, row, short};
use crate::machine::Machine;

/// The largest still fits a datagram.
const ALERT_BYTES: [usize; 4] = [1000, 6000, 30_000, 60_000];

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let phones = options.edge.phones.min(options.subscribers);
    let columns = [
        "Transport",
        "Idle phone, kB",
        "To subscribe, µs",
        "Alert, bytes",
        "Shorter",
        "NOTIFY, µs",
        "NOTIFY held, kB",
    ];
    heading(
        format_args!("What Kamailio spends on each of {} phones", HumanCount(phones.into())),
        &columns,
    );
    for &transport in &options.edge.transports {
        let (mut edge, empty) =
            Edge::start(machine, (transport, phones), options.edge.proxy_memory)?;
        // The middle of the land is inside each generated outline.
        edge.subscribe(&scenario::storm_over(SENDER, 0.4..0.5, 0.45..0.55))?;
        let subscribing = microseconds_each(edge.proxy.cpu_time()?, phones.into());
        let each = kilobytes_each(edge.proxy.shared_memory()?.bytes, empty.bytes, phones.into());
        for bytes in ALERT_BYTES {
            let idle = edge.proxy.shared_memory()?;
            let fan_out = edge.publish(&generated(bytes), bytes)?;
            fan_out.check(phones)?;
            let held = match fan_out.held.transactions {
                0 => "none".into(),
                count => kilobytes_each(fan_out.held.bytes, idle.bytes, count),
            };
            row(&[
                &transport.upper(),
                &each,
                &short(subscribing),
                &HumanCount(bytes as u64),
                &HumanCount(fan_out.report.shorter),
                &short(fan_out.proxy_cpu),
                &held,
            ]);
            edge.rest(PACING)?;
        }
    }
    Ok(())
}

fn kilobytes_each(bytes: u64, bytes_before: u64, count: u64) -> String {
    short(bytes.saturating_sub(bytes_before) as f64 / 1e3 / count as f64)
}
