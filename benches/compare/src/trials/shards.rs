//! Compares two shards with one, for a crowd that comes from a single proxy address.
//!
//! The second shard shares its core with the crowd, so the wall time says little. The busiest
//! shard's CPU time is what a fan-out would take if each had a core to itself.

use anyhow::Result;
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{Access, Makeup};
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::figures::Goal::AtMost;
use crate::figures::{GOAL_COLUMNS, Ratio, heading, median, row, short};
use crate::machine::Machine;

/// Shards and links.
const LAYOUTS: [(usize, u32); 3] = [(1, 4), (2, 4), (2, 1)];

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let (people, cores) = (options.nation / 10, [machine.server_core, machine.crowd_core]);
    let columns =
        ["Shards", "Links", "µs per NOTIFY", "On the busiest shard", "On the other", "Last, ms"];
    heading(format_args!("{} subscribers from one address", HumanCount(people.into())), &columns);
    let mut runs = [const { Vec::new() }; LAYOUTS.len()];
    for _ in 0..options.runs {
        for ((shards, proxy_links), runs) in LAYOUTS.into_iter().zip(&mut runs) {
            let crowd = Makeup { proxy_links, ..Makeup::new(people, Access::Proxy) };
            runs.push(measure(machine, &cores[..shards], crowd)?);
        }
    }
    let column = |layout: usize, at: usize| runs[layout].iter().map(move |run| run[at]);
    for (layout, (shards, links)) in LAYOUTS.into_iter().enumerate() {
        let [cpu, busiest, other, last] = [0, 1, 2, 3].map(|at| short(median(column(layout, at))));
        row(&[&shards, &links, &cpu, &busiest, &other, &last]);
    }
    heading("Two shards' CPU to one's, with 95% intervals", &GOAL_COLUMNS);
    for (layout, (_, links)) in LAYOUTS.into_iter().enumerate().skip(1) {
        let ratio = Ratio::of(column(layout, 0), column(0, 0));
        AtMost(1.15).judge_ratio(format_args!("Links: {links}"), ratio);
    }
    Ok(())
}

fn measure(machine: &Machine, cores: &[usize], crowd: Makeup) -> Result<[f64; 4]> {
    let mut capcast = Capcast::start(machine, cores, crowd, Transport::Tcp)?;
    let before = capcast.process.thread_times("shard")?;
    let sample = capcast.warn_everyone(SMALL_ALERT_BYTES)?;
    let times = capcast.process.thread_times("shard")?.into_iter().zip(before);
    let each = |(after, before)| microseconds_each(after - before, crowd.subscribers.into());
    let each: Vec<_> = times.map(each).collect();
    let busiest = each.iter().copied().fold(0.0, f64::max);
    Ok([sample.cpu, busiest, each.iter().sum::<f64>() - busiest, sample.last_ms])
}
