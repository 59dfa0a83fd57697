//! Compares AF_XDP with sockets, the floor and Kamailio, for phones with a UDP address each. Server
//! and crowd are in network namespaces of their own, since loopback is not a wire.

use anyhow::Result;
use capcast_loadgen::{Access, Makeup};
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::contenders::{Sample, floor, kamailio};
use crate::figures::Goal::{AtLeast, AtMost};
use crate::figures::{GOAL_COLUMNS, Ratio, heading, median, row, short};
use crate::machine::Machine;
use crate::networks::{FIRST_PHONE, INTERFACE};

const NAMES: [&str; 4] = ["capcast with AF_XDP", "capcast with sockets", "floor", "Kamailio"];

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    // A thread of its own, which leaves the others' network as it is.
    let runs = std::thread::scope(|scope| {
        let work = || {
            let machine = machine.with_networks()?;
            (0..options.runs).map(|_| measure(&machine, options)).collect::<Result<Vec<_>>>()
        };
        scope.spawn(work).join().expect("measuring does not panic")
    })?;
    let people = HumanCount(options.subscribers.into());
    heading(
        format_args!("{people} phones on UDP, between namespaces, medians of {}", options.runs),
        &["Server", "µs per NOTIFY", "Last, ms", "Retransmitted, %"],
    );
    let cpu = |at: usize| runs.iter().map(move |run| run[at].cpu);
    for (at, name) in NAMES.into_iter().enumerate() {
        row(&[
            &name,
            &short(median(cpu(at))),
            &short(median(runs.iter().map(|run| run[at].last_ms))),
            &short(median(runs.iter().map(|run| run[at].retransmissions))),
        ]);
    }
    heading("Ratios of server CPU, with 95% intervals", &GOAL_COLUMNS);
    AtMost(0.6).judge_ratio("AF_XDP to floor", Ratio::of(cpu(0), cpu(2)));
    AtLeast(10.0).judge_ratio("Kamailio to AF_XDP", Ratio::of(cpu(3), cpu(0)));
    AtMost(1.2).judge_ratio("Sockets to floor", Ratio::of(cpu(1), cpu(2)));
    Ok(())
}

fn measure(machine: &Machine, options: &Options) -> Result<[Sample; 4]> {
    let crowd =
        Makeup { first_address: FIRST_PHONE, ..Makeup::new(options.subscribers, Access::Udp) };
    let capcast = |more: &str| {
        let mut capcast =
            Capcast::start_with(machine, &[machine.server_core], crowd, Transport::Tcp, more)?;
        if !more.is_empty() {
            capcast.process.await_output("AF_XDP on server, in")?;
        }
        anyhow::Ok((capcast.warn_everyone(SMALL_ALERT_BYTES)?, capcast.session.specimen().to_vec()))
    };
    let (xdp, _) = capcast(&format!("sip.xdp_interface = '{INTERFACE}'\n"))?;
    let (sockets, notify) = capcast("")?;
    let floor = floor::measure(machine, crowd, &notify)?;
    let config = options.kamailio_config.as_deref();
    Ok([xdp, sockets, floor, kamailio::measure(machine, config, crowd, SMALL_ALERT_BYTES)?])
}
