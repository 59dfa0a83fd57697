//! The result of a run, which is printed as a table or as JSON. A run is correct if everyone who
//! was due got each alert and nobody else did. Duplicates and retransmissions are shown, but do not
//! make it fail.

use std::fmt;

use hdrhistogram::Histogram;
use indicatif::HumanCount;
use serde::Serialize;

use crate::Access;
use crate::crowd::Round;

#[derive(Debug, Serialize)]
pub struct Report {
    pub access: Access,
    pub subscribers: u64,
    pub subscribing_seconds: f64,
    pub alerts: Vec<AlertReport>,
    pub retransmissions: u64,
    /// Deliveries of alerts that this run did not publish, or that were altered on the way.
    pub foreign: u64,
    /// From a SUBSCRIBE during a fan-out to its 200.
    pub newcomers_ms: Option<Latencies>,
    pub server: Option<ServerReport>,
}

#[derive(Debug, Serialize)]
pub struct AlertReport {
    pub bytes: usize,
    pub due: u64,
    pub reached: u64,
    /// Of those reached, how many got the shorter copy, and how many gzip.
    pub shorter: u64,
    pub gzip: u64,
    pub missed: u64,
    pub wrong: u64,
    pub duplicates: u64,
    /// From the PUBLISH to each arrival.
    pub latency_ms: Latencies,
}

#[derive(Debug, Serialize)]
pub struct Latencies {
    pub first: f64,
    pub p50: f64,
    pub p99: f64,
    pub last: f64,
    /// Each percentile from 0 to 100.
    #[serde(skip)]
    pub curve: Vec<f64>,
}

#[derive(Debug, Serialize)]
pub struct ServerReport {
    /// With its first NOTIFY and the answer to that.
    pub cpu_us_per_subscribe: f64,
    /// All CPU time from the first PUBLISH to the end of lingering, over the alerts delivered.
    pub cpu_us_per_notify: f64,
    /// The process's peak resident memory, over the subscribers.
    pub resident_bytes_per_subscriber: f64,
}

impl Latencies {
    pub(crate) fn of(microseconds: &Histogram<u64>) -> Self {
        let at = |percent: u8| microseconds.value_at_percentile(percent.into()) as f64 / 1000.0;
        let curve: Vec<_> = (0..=100).map(at).collect();
        Self { first: curve[0], p50: curve[50], p99: curve[99], last: curve[100], curve }
    }
}

impl AlertReport {
    pub(crate) fn of(round: &Round) -> Self {
        Self {
            bytes: round.forms.document.len(),
            due: round.due,
            reached: round.reached,
            shorter: round.shorter,
            gzip: round.gzip,
            missed: round.due - round.reached,
            wrong: round.wrong,
            duplicates: round.duplicates,
            latency_ms: Latencies::of(&round.latencies),
        }
    }

    /// Whether everyone who was due got it, and nobody else did.
    pub fn is_correct(&self) -> bool {
        self.missed == 0 && self.wrong == 0
    }
}

impl Report {
    pub fn is_correct(&self) -> bool {
        self.alerts.iter().all(AlertReport::is_correct)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let access = match self.access {
            Access::Proxy => "behind proxy links",
            Access::UdpProxy => "behind a UDP proxy",
            Access::Udp => "on UDP",
            Access::Tcp => "on a TCP connection each",
        };
        writeln!(
            out,
            "{} people subscribed {access} in {:.2} s\n",
            HumanCount(self.subscribers),
            self.subscribing_seconds
        )?;
        let mut row =
            |[bytes, due, reached, missed, wrong, twice, first, p50, p99, last]: [String; 10]| {
                writeln!(
                    out,
                    "{bytes:>6} {due:>10} {reached:>10} {missed:>7} {wrong:>6} {twice:>6} {first:>9} {p50:>9} {p99:>9} {last:>9}"
                )
            };
        row([
            "bytes", "due", "reached", "missed", "wrong", "twice", "first ms", "half ms", "99% ms",
            "last ms",
        ]
        .map(String::from))?;
        for alert in &self.alerts {
            let (count, time) = (|n| HumanCount(n).to_string(), |ms: f64| format!("{ms:.1}"));
            let Latencies { first, p50, p99, last, .. } = alert.latency_ms;
            row([
                count(alert.bytes as u64),
                count(alert.due),
                count(alert.reached),
                count(alert.missed),
                count(alert.wrong),
                count(alert.duplicates),
                time(first),
                time(p50),
                time(p99),
                time(last),
            ])?;
        }
        let total = |count: fn(&AlertReport) -> u64| self.alerts.iter().map(count).sum();
        for (count, what) in [
            (total(|alert| alert.shorter), "deliveries were of the shorter copy"),
            (total(|alert| alert.gzip), "deliveries were in gzip"),
            (self.retransmissions, "NOTIFYs were retransmissions"),
            (self.foreign, "deliveries were of other alerts"),
        ] {
            if count > 0 {
                writeln!(out, "{} {what}", HumanCount(count))?;
            }
        }
        if let Some(Latencies { p50, p99, last, .. }) = self.newcomers_ms {
            writeln!(
                out,
                "newcomers waited {p50:.1} ms (half), {p99:.1} ms (99%), {last:.1} ms (longest)"
            )?;
        }
        if let Some(server) = &self.server {
            writeln!(
                out,
                "\nserver CPU per SUBSCRIBE        {:>8.2} µs",
                server.cpu_us_per_subscribe
            )?;
            writeln!(out, "server CPU per answered NOTIFY  {:>8.2} µs", server.cpu_us_per_notify)?;
            writeln!(
                out,
                "server memory per subscriber    {:>8.0} bytes",
                server.resident_bytes_per_subscriber
            )?;
        }
        Ok(())
    }
}
