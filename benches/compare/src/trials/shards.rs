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
use crate::figures::{heading, median, row, short};
use crate::machine::Machine;

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let (people, cores) = (options.nation / 10, [machine.server_core, machine.crowd_core]);
    let columns =
        ["Shards", "Links", "µs per NOTIFY", "On the busiest shard", "On the other", "Last, ms"];
    heading(format_args!("{} subscribers from one address", HumanCount(people.into())), &columns);
    for (shards, proxy_links) in [(1, 4), (2, 4), (2, 1)] {
        let crowd = Makeup { proxy_links, ..Makeup::new(people, Access::Proxy) };
        let measure = |_| {
            let mut capcast = Capcast::start(machine, &cores[..shards], crowd, Transport::Tcp)?;
            let before = capcast.process.thread_times("shard")?;
            let sample = capcast.warn_everyone(SMALL_ALERT_BYTES)?;
            let times = capcast.process.thread_times("shard")?.into_iter().zip(before);
            let each: Vec<_> = times
                .map(|(after, before)| microseconds_each(after - before, people.into()))
                .collect();
            let busiest = each.iter().copied().fold(0.0, f64::max);
            Ok([sample.cpu, busiest, each.iter().sum::<f64>() - busiest, sample.last_ms])
        };
        let runs = (0..options.runs.min(3)).map(measure).collect::<Result<Vec<_>>>()?;
        let [cpu, busiest, other, last] =
            [0, 1, 2, 3].map(|at| short(median(runs.iter().map(|run| run[at]))));
        row(&[&shards, &proxy_links, &cpu, &busiest, &other, &last]);
    }
    Ok(())
}
