//! Measures how much more CPU time a node spends when it is part of a cluster.
//!
//! A node alone and a node of a cluster hold equal crowds and take turns on one core, so that the
//! machine's drift falls on both. NATS and a second node share the crowd's core.

use std::process::Command;

use anyhow::Result;
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{Access, Makeup, PACING};
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::figures::{GOAL_COLUMNS, Goal, heading, median, report};
use crate::machine::{Machine, free_address};

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let (people, folder, address) = (options.nation / 10, machine.folder()?, free_address()?);
    let settings =
        format!("listen: {address}\njetstream {{ store_dir: store, sync_interval: always }}\n");
    std::fs::write(folder.path().join("nats.conf"), settings)?;
    let mut command = Command::new("nats-server");
    command.args(["-c", "nats.conf"]).current_dir(&folder);
    let mut nats =
        machine.start(&mut command, &[machine.crowd_core], &folder.path().join("log"))?;
    nats.await_output("Server is ready")?;

    let member = |name| {
        format!("cluster = {{ node = '{name}', servers = ['nats://{address}'], replicas = 1 }}\n")
    };
    let start = |core, people, more: &str| {
        Capcast::start_with(
            machine,
            &[core],
            Makeup::new(people, Access::Proxy),
            Transport::Tcp,
            more,
        )
    };
    let _peer = start(machine.crowd_core, 0, &member("b"))?;
    let mut nodes = [
        start(machine.server_core, people, "")?,
        start(machine.server_core, people, &member("a"))?,
    ];
    let (nats_subscribing, rounds) = (nats.cpu_time()?, usize::from(options.runs) * 3);
    let mut costs = Vec::new();
    for round in 0..rounds {
        let mut cost = [0.0; 2];
        for turn in [round % 2, 1 - round % 2] {
            // The rest after it counts, since that is when deliveries are replicated.
            let node = &mut nodes[turn];
            let started = node.process.cpu_time()?;
            node.warn_everyone(SMALL_ALERT_BYTES)?;
            node.session.listen_for(PACING / 2)?;
            cost[turn] = microseconds_each(node.process.cpu_time()? - started, people.into());
        }
        costs.push(cost);
    }

    heading(
        format_args!("{} subscribers on a node of a cluster", HumanCount(people.into())),
        &GOAL_COLUMNS,
    );
    for (at, name) in ["alone", "in a cluster"].into_iter().enumerate() {
        report(format_args!("Per NOTIFY, {name}"), median(costs.iter().map(|cost| cost[at])), "µs");
        report(format_args!("Per SUBSCRIBE, {name}"), nodes[at].subscribing.cpu, "µs");
    }
    let ratio = median(costs.iter().map(|[alone, clustered]| clustered / alone));
    Goal::AtMost(1.1).judge(
        format_args!("Per NOTIFY, the median ratio of {rounds} pairs"),
        ratio,
        "×",
    );
    let notifies = u64::from(people) * rounds as u64;
    report(
        "NATS itself, per NOTIFY",
        microseconds_each(nats.cpu_time()? - nats_subscribing, notifies),
        "µs",
    );
    report("NATS itself, per SUBSCRIBE", microseconds_each(nats_subscribing, people.into()), "µs");
    Ok(())
}
