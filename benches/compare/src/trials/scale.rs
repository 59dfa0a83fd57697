//! Measures one shard with a large crowd behind proxy links, and with a tenth of it, to show
//! whether the cost for each subscriber grows. The same engine then goes through idling, a small
//! alert, new subscribers during a fan-out, competing alerts and a restart.

use std::time::Duration;

use anyhow::{Context, Result};
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{Access, Makeup, PACING, scenario};
use capcast_protocol::cap::{Alert, Severity};
use capcast_protocol::sip::Transport;
use indicatif::HumanCount;

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::contenders::{SENDER, Sample, storm};
use crate::figures::Goal::AtMost;
use crate::figures::{GOAL_COLUMNS, heading, median, report};
use crate::machine::Machine;

const MOST_RUNS: u8 = 3;
const NEWCOMERS_PER_SECOND: u32 = 1000;
/// These are shares of the land's width and height: about 2 km, and more than a circle.
const TOWN: f64 = 0.003;
const GAP: f64 = 0.02;
const DISTRICTS: [u8; 2] = [10, 5];
/// It takes in the timers of the last fan-out's transactions, which fall due after 32 s.
const AFTER_FAN_OUT: Duration = Duration::from_secs(33);
const IDLE: Duration = Duration::from_secs(10);

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let mut smaller_cpu = None;
    for people in [options.nation / 10, options.nation] {
        let runs = options.runs.min(MOST_RUNS);
        heading(
            format_args!("{} subscribers, medians of {runs}", HumanCount(people.into())),
            &GOAL_COLUMNS,
        );
        let crowd = Makeup::new(people, Access::Proxy);
        let capcast = Capcast::start(machine, &[machine.server_core], crowd, Transport::Tcp)?;
        let mut trial = Trial { capcast, people: people.into(), runs };
        report("Subscribing everyone", trial.capcast.subscribing.seconds, "s");
        report("CPU per SUBSCRIBE", trial.capcast.subscribing.cpu, "µs");
        let cpu = trial.warn_everyone()?;
        if let Some(smaller) = smaller_cpu.replace(cpu) {
            AtMost(1.25).judge("CPU per NOTIFY, to that of the smaller crowd", cpu / smaller, "×");
        }
        let bytes = trial.capcast.peak_bytes()? as f64 / trial.people;
        AtMost(350.0).judge("Peak resident memory by then, for each", bytes, "B");
        trial.idle()?;
        trial.warn_a_small_area()?;
        trial.admit_newcomers()?;
        trial.warn_most_urgent_last()?;
        let bytes = trial.capcast.peak_bytes()? as f64 / trial.people;
        AtMost(400.0).judge("Peak resident memory after all these alerts, for each", bytes, "B");
        let restart = trial.capcast.kill_and_restart(machine)?.as_secs_f64();
        AtMost(15.0).judge("Ready again after `kill -9`", restart, "s");
        report(
            "Peak memory of that restart, for each",
            trial.capcast.peak_bytes()? as f64 / trial.people,
            "B",
        );
    }
    Ok(())
}

struct Trial {
    capcast: Capcast,
    people: f64,
    runs: u8,
}

impl Trial {
    fn publish(&mut self, alerts: &[Alert]) -> Result<Sample> {
        self.capcast.session.listen_for(PACING)?;
        self.capcast.publish(alerts, SMALL_ALERT_BYTES)
    }

    fn repeat(&mut self, alerts: &[Alert]) -> Result<Vec<Sample>> {
        (0..self.runs).map(|_| self.publish(alerts)).collect()
    }

    fn warn_everyone(&mut self) -> Result<f64> {
        let samples = self.repeat(&[storm()])?;
        let of = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure));
        AtMost(10.0).judge(
            "An alert for everyone: the first has it",
            of(|sample| sample.first_ms),
            "ms",
        );
        report("The last has it", of(|sample| sample.last_ms), "ms");
        report("CPU per NOTIFY", of(|sample| sample.cpu), "µs");
        Ok(of(|sample| sample.cpu))
    }

    fn idle(&mut self) -> Result<()> {
        let mut cpu_during = |time| {
            let before = self.capcast.process.cpu_time()?;
            self.capcast.session.listen_for(time)?;
            anyhow::Ok(self.capcast.process.cpu_time()? - before)
        };
        let (aftermath, idle) = (cpu_during(AFTER_FAN_OUT)?, cpu_during(IDLE)?);
        let each = microseconds_each(aftermath, self.people as u64);
        report("CPU for each in the 33 s after, for timers and the store", each * 1e3, "ns");
        AtMost(1.0).judge("One core's use when idle", 100.0 * idle.div_duration_f64(IDLE), "%");
        Ok(())
    }

    fn warn_a_small_area(&mut self) -> Result<()> {
        let side = 0.4..0.4 + TOWN;
        let samples = self.repeat(&[scenario::storm_over(SENDER, side.clone(), side)])?;
        let last = median(samples.iter().map(|sample| sample.last_ms));
        AtMost(25.0).judge(
            "An alert for a town, and the circles that reach it, is complete",
            last,
            "ms",
        );
        Ok(())
    }

    fn admit_newcomers(&mut self) -> Result<()> {
        self.capcast.session.makeup.newcomers = NEWCOMERS_PER_SECOND;
        self.publish(&[storm()])?;
        self.capcast.session.makeup.newcomers = 0;
        let waited = self.capcast.session.newcomers_waited().context("no newcomer was answered")?;
        AtMost(50.0).judge(
            "99% of SUBSCRIBEs during a full fan-out are answered",
            waited.p99,
            "ms",
        );
        Ok(())
    }

    /// The most urgent alert is published last, which is the worst for it.
    fn warn_most_urgent_last(&mut self) -> Result<()> {
        // With a gap between them, so that nobody is in two.
        let span =
            |at: u8, of: u8| f64::from(at) / f64::from(of) + GAP..f64::from(at + 1) / f64::from(of);
        let [columns, rows] = DISTRICTS;
        let district = |at| {
            scenario::storm_over(SENDER, span(at % columns, columns), span(at / columns, rows))
        };
        let mut alerts: Vec<_> = (0..columns * rows).map(district).collect();
        let urgent = alerts.len() - 1;
        alerts[urgent].infos[0].severity = Severity::Extreme;
        let last = |samples: Vec<Sample>| median(samples.iter().map(|sample| sample.last_ms));
        let (alone, together) =
            (last(self.repeat(&alerts[urgent..])?), last(self.repeat(&alerts)?));
        report("An alert for a fiftieth of the land, alone", alone, "ms");
        AtMost(1.2).judge("The same as the most urgent of 50", together / alone, "×");
        Ok(())
    }
}
