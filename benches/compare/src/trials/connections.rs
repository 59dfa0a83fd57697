//! Measures the engine when each subscriber has a TCP or TLS connection of its own. NOTIFYs cannot
//! then be batched as on a proxy's link, and each connection costs memory, so both are reported.

use anyhow::Result;
use capcast_loadgen::{Access, Makeup};
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::contenders::floor;
use crate::figures::Goal::AtMost;
use crate::figures::{GOAL_COLUMNS, Ratio, heading, median, row, short};
use crate::machine::Machine;

const CONNECTIONS: u32 = 15_000;
/// The floor has both ends of each in this process, which may be limited to 20,000 files.
const FLOOR_CONNECTIONS: u32 = 9000;
const TRANSPORTS: [Transport; 2] = [Transport::Tcp, Transport::Tls];

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let crowd = Makeup::new(CONNECTIONS.min(options.subscribers), Access::Tcp);
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..options.runs {
        for (transport, runs) in TRANSPORTS.into_iter().zip(&mut runs) {
            runs.push(measure(machine, crowd, transport)?);
        }
    }
    let columns = [
        "Transport",
        "µs to connect and subscribe",
        "µs per NOTIFY",
        "The floor's",
        "Last, ms",
        "Bytes each",
    ];
    heading(format_args!("{} direct connections", HumanCount(crowd.subscribers.into())), &columns);
    let column = |transport: usize, at: usize| runs[transport].iter().map(move |run| run[at]);
    for (number, transport) in TRANSPORTS.into_iter().enumerate() {
        let [joining, cpu, floor, last, bytes] =
            [0, 1, 2, 3, 4].map(|at| short(median(column(number, at))));
        row(&[&transport.upper(), &joining, &cpu, &floor, &last, &bytes]);
    }
    heading("With 95% intervals", &GOAL_COLUMNS);
    for (number, transport) in TRANSPORTS.into_iter().enumerate() {
        let ratio = Ratio::of(column(number, 1), column(number, 2));
        AtMost(1.25).judge_ratio(format_args!("{}: capcast to floor", transport.upper()), ratio);
    }
    AtMost(300.0).judge("Accepting a TLS phone", median(column(1, 0)), "µs");
    AtMost(5000.0).judge("Its memory", median(column(1, 4)), "B");
    Ok(())
}

/// The floor has no TLS.
fn measure(machine: &Machine, crowd: Makeup, transport: Transport) -> Result<[f64; 5]> {
    let mut capcast = Capcast::start(machine, &[machine.server_core], crowd, transport)?;
    let sample = capcast.warn_everyone(SMALL_ALERT_BYTES)?;
    let bytes = (capcast.peak_bytes()? - capcast.empty_bytes) as f64 / f64::from(crowd.subscribers);
    let (joining, notify) = (capcast.subscribing.cpu, capcast.session.specimen().to_vec());
    drop(capcast);
    let crowd = Makeup { subscribers: crowd.subscribers.min(FLOOR_CONNECTIONS), ..crowd };
    Ok([joining, sample.cpu, floor::measure(machine, crowd, &notify)?.cpu, sample.last_ms, bytes])
}
