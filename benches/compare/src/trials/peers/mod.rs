//! Compares capcast with the floor, NATS and Kamailio, for several ways in which a crowd can be
//! connected. Within each run the servers take turns, so that a change in the machine's speed
//! affects all alike. The goals are ratios between CPU times, and not the times themselves.

mod plots;

use anyhow::Result;
use capcast_loadgen::{Access, Makeup};
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use super::{LARGE_ALERT_BYTES, SMALL_ALERT_BYTES};
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::contenders::{Sample, floor, kamailio, nats};
use crate::figures::Goal::{AtLeast, AtMost};
use crate::figures::{GOAL_COLUMNS, Ratio, heading, median, row, short};
use crate::machine::Machine;

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Floor,
    Capcast,
    Nats,
    Kamailio,
}

impl Contender {
    pub fn name(self) -> &'static str {
        ["floor", "capcast", "NATS", "Kamailio"][self as usize]
    }
}

pub struct Case {
    pub name: &'static str,
    access: Access,
    transport: Transport,
    bytes: usize,
    /// capcast comes first, since the floor sends one of its NOTIFYs.
    pub samples: Vec<(Contender, Vec<Sample>)>,
}

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    use Contender::{Capcast, Floor, Kamailio, Nats};
    let case = |name, access, others: &[Contender]| Case {
        name,
        access,
        transport: Transport::Tcp,
        bytes: SMALL_ALERT_BYTES,
        samples: [Capcast].iter().chain(others).map(|&contender| (contender, Vec::new())).collect(),
    };
    let mut cases = [
        case("4 TCP links", Access::Proxy, &[Floor, Nats, Kamailio]),
        Case {
            bytes: LARGE_ALERT_BYTES,
            ..case("4 TCP links, 6 kB", Access::Proxy, &[Floor, Nats])
        },
        Case { transport: Transport::Tls, ..case("4 TLS links", Access::Proxy, &[]) },
        case("Direct UDP", Access::Udp, &[Floor, Kamailio]),
        case("UDP proxy", Access::UdpProxy, &[]),
    ];
    for _ in 0..options.runs {
        cases.iter_mut().try_for_each(|case| case.measure(machine, options))?;
    }
    let title = format!(
        "{} subscribers, medians of {}",
        HumanCount(options.subscribers.into()),
        options.runs
    );
    let columns =
        ["Crowd", "Server", "µs per NOTIFY", "Range", "Last, ms", "Crowd's µs", "µs per SUBSCRIBE"];
    heading(title, &columns);
    cases.iter().for_each(Case::print);

    heading("Ratios of server CPU, with 95% intervals", &GOAL_COLUMNS);
    let [tcp, large, tls, udp, udp_proxy] = &cases;
    let subscribing =
        |contender| tcp.each(contender, |it| it.subscribing.map_or(f64::NAN, |it| it.cpu));
    for (figure, goal, above, below) in [
        ("TCP links: capcast to floor", AtMost(1.6), tcp.cpus(Capcast), tcp.cpus(Floor)),
        ("TCP links: Kamailio to capcast", AtLeast(30.0), tcp.cpus(Kamailio), tcp.cpus(Capcast)),
        ("TCP links: NATS to capcast", AtLeast(1.0), tcp.cpus(Nats), tcp.cpus(Capcast)),
        ("6 kB: capcast to floor", AtMost(1.3), large.cpus(Capcast), large.cpus(Floor)),
        ("Direct UDP: capcast to floor", AtMost(1.2), udp.cpus(Capcast), udp.cpus(Floor)),
        (
            "SUBSCRIBE: Kamailio to capcast",
            AtLeast(8.0),
            subscribing(Kamailio),
            subscribing(Capcast),
        ),
        ("Direct UDP to UDP proxy", AtLeast(2.0), udp.cpus(Capcast), udp_proxy.cpus(Capcast)),
        ("TLS links to TCP links", AtMost(2.5), tls.cpus(Capcast), tcp.cpus(Capcast)),
    ] {
        goal.judge_ratio(figure, Ratio::of(above, below));
    }
    std::fs::create_dir_all(&options.plots)?;
    plots::costs(&options.plots.join("cpu.svg"), &cases)?;
    plots::arrivals(&options.plots.join("arrivals.svg"), tcp)
}

impl Case {
    fn measure(&mut self, machine: &Machine, options: &Options) -> Result<()> {
        let (crowd, mut notify) = (Makeup::new(options.subscribers, self.access), Vec::new());
        for (contender, samples) in &mut self.samples {
            samples.push(match contender {
                Contender::Capcast => {
                    let mut capcast =
                        Capcast::start(machine, &[machine.server_core], crowd, self.transport)?;
                    let sample = capcast.warn_everyone(self.bytes)?;
                    notify = capcast.session.specimen().to_vec();
                    sample
                }
                Contender::Floor => floor::measure(machine, crowd, &notify)?,
                Contender::Nats => nats::measure(machine, crowd, self.bytes)?,
                Contender::Kamailio => kamailio::measure(
                    machine,
                    options.kamailio_config.as_deref(),
                    crowd,
                    self.bytes,
                )?,
            });
        }
        Ok(())
    }

    pub fn cpu(&self, contender: Contender) -> f64 {
        self.median(contender, |sample| sample.cpu)
    }

    fn cpus(&self, contender: Contender) -> Vec<f64> {
        self.each(contender, |sample| sample.cpu)
    }

    pub fn median(&self, contender: Contender, figure: impl Fn(&Sample) -> f64) -> f64 {
        median(self.each(contender, figure))
    }

    /// For each run.
    fn each(&self, contender: Contender, figure: impl Fn(&Sample) -> f64) -> Vec<f64> {
        let own = self.samples.iter().filter(|(known, _)| *known == contender);
        own.flat_map(|(_, samples)| samples).map(figure).collect()
    }

    fn print(&self) {
        for &(contender, ref samples) in &self.samples {
            let cell = |figure: fn(&Sample) -> f64| {
                Some(self.median(contender, figure))
                    .filter(|&value| value > 0.0)
                    .map(short)
                    .unwrap_or_default()
            };
            let bound = |pick| short(samples.iter().map(|sample| sample.cpu).fold(f64::NAN, pick));
            row(&[
                &self.name,
                &contender.name(),
                &cell(|sample| sample.cpu),
                &format_args!("{}–{}", bound(f64::min as fn(f64, f64) -> f64), bound(f64::max)),
                &cell(|sample| sample.last_ms),
                &cell(|sample| sample.crowd_cpu),
                &cell(|sample| sample.subscribing.map_or(0.0, |subscribing| subscribing.cpu)),
            ]);
        }
    }
}
