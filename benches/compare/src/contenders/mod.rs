//! The servers that are compared, each in a module that starts it and has it send an alert to a
//! crowd. The main figure is the server's CPU time for each subscriber, which depends less on the
//! crowd's speed than the elapsed time does. For capcast and Kamailio, a sample counts only if
//! everyone got the alert exactly once.

pub mod capcast;
pub mod edge;
pub mod floor;
pub mod kamailio;
pub mod nats;
pub mod proxy;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{AlertReport, Session, scenario};
use capcast_protocol::cap::Alert;

use crate::machine::{Process, thread_cpu_time};

pub const SENDER: &str = "load@agency.example";

/// Times are microseconds for each subscriber, unless their name says otherwise.
#[derive(Clone, Default)]
pub struct Sample {
    pub cpu: f64,
    pub crowd_cpu: f64,
    /// For each hundred deliveries.
    pub retransmissions: f64,
    pub first_ms: f64,
    pub last_ms: f64,
    /// When each percent of the crowd had the alert, in milliseconds.
    pub curve: Vec<f64>,
    pub subscribing: Option<Subscribing>,
}

#[derive(Clone, Copy)]
pub struct Subscribing {
    pub cpu: f64,
    pub seconds: f64,
}

pub fn storm() -> Alert {
    scenario::storm(SENDER, 1.0)
}

/// `settle` is how long the server is given to finish what it has put off, which counts too.
pub fn subscribe(server: &Process, session: &mut Session, settle: Duration) -> Result<Subscribing> {
    let (before, started) = (server.cpu_time()?, Instant::now());
    session.subscribe()?;
    let seconds = started.elapsed().as_secs_f64();
    session.listen_for(settle)?;
    let cpu = microseconds_each(server.cpu_time()? - before, session.makeup.subscribers.into());
    Ok(Subscribing { cpu, seconds })
}

/// The latencies are those of the last alert that `publish` sends.
fn fan_out(
    (server, settle): (&Process, Duration),
    session: &mut Session,
    publish: impl FnOnce(&mut Session) -> Result<()>,
) -> Result<Sample> {
    let (before, earlier) = (server.cpu_time()?, session.deliveries());
    let (crowd_before, repeated) = (thread_cpu_time()?, session.retransmissions());
    publish(session)?;
    let crowd_cpu = thread_cpu_time()? - crowd_before;
    session.listen_for(settle)?;
    let (cpu, deliveries) = (server.cpu_time()? - before, session.deliveries() - earlier);
    let mut reports = session.reports();
    let is_exact = |report: &AlertReport| report.is_correct() && report.duplicates == 0;
    ensure!(reports.iter().all(is_exact), "not everyone got each alert once: {reports:?}");
    let latencies = reports.pop().expect("an alert was published").latency_ms;
    Ok(Sample {
        cpu: microseconds_each(cpu, deliveries),
        crowd_cpu: microseconds_each(crowd_cpu, deliveries),
        retransmissions: 100.0 * (session.retransmissions() - repeated) as f64 / deliveries as f64,
        first_ms: latencies.first,
        last_ms: latencies.last,
        curve: latencies.curve,
        subscribing: None,
    })
}
