//! Measures the engine when each subscriber has a TCP or TLS connection of its own. NOTIFYs cannot
//! then be batched as on a proxy's link, and each connection costs memory, so both are reported.

use anyhow::Result;
use capcast_loadgen::{Access, Makeup};
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::figures::{heading, median, row, short};
use crate::machine::Machine;

const CONNECTIONS: u32 = 15_000;

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let connections = CONNECTIONS.min(options.subscribers);
    let columns =
        ["Transport", "µs to connect and subscribe", "µs per NOTIFY", "Last, ms", "Bytes each"];
    heading(format_args!("{} direct connections", HumanCount(connections.into())), &columns);
    for transport in [Transport::Tcp, Transport::Tls] {
        let measure = |_| {
            let crowd = Makeup::new(connections, Access::Tcp);
            let mut capcast = Capcast::start(machine, &[machine.server_core], crowd, transport)?;
            let sample = capcast.warn_everyone(SMALL_ALERT_BYTES)?;
            let bytes =
                (capcast.peak_bytes()? - capcast.empty_bytes) as f64 / f64::from(connections);
            Ok([capcast.subscribing.cpu, sample.cpu, sample.last_ms, bytes])
        };
        let runs = (0..options.runs).map(measure).collect::<Result<Vec<_>>>()?;
        let [joining, cpu, last, bytes] =
            [0, 1, 2, 3].map(|at| short(median(runs.iter().map(|run| run[at]))));
        row(&[&transport.upper(), &joining, &cpu, &last, &bytes]);
    }
    Ok(())
}
