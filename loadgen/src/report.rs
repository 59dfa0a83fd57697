//! The result of a run, as a table or as JSON.

use std::fmt;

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
    pub server: Option<ServerReport>,
}

#[derive(Debug, Serialize)]
pub struct AlertReport {
    pub bytes: usize,
    pub due: u64,
    pub reached: u64,
    pub missed: u64,
    pub wrong: u64,
    pub duplicates: u64,
    /// From the start of publishing to each arrival.
    pub latency_ms: Latencies,
}

#[derive(Debug, Serialize)]
pub struct Latencies {
    pub first: f64,
    pub p50: f64,
    pub p99: f64,
    pub last: f64,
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

impl AlertReport {
    pub(crate) fn of(round: &Round, due: u64) -> Self {
        let [first, p50, p99, last] = [0.0, 0.5, 0.99, 1.0]
            .map(|share| round.latencies.value_at_quantile(share) as f64 / 1000.0);
        Self {
            bytes: round.document.len(),
            due,
            reached: round.reached,
            missed: due - round.reached,
            wrong: round.wrong,
            duplicates: round.duplicates,
            latency_ms: Latencies { first, p50, p99, last },
        }
    }
}

impl Report {
    /// Whether everyone who was due got every alert, and nobody else did.
    pub fn is_correct(&self) -> bool {
        self.alerts.iter().all(|alert| alert.missed == 0 && alert.wrong == 0)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let access = match self.access {
            Access::Proxy => "behind proxy links",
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
            let Latencies { first, p50, p99, last } = alert.latency_ms;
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
        for (count, what) in [
            (self.retransmissions, "NOTIFYs were retransmissions"),
            (self.foreign, "deliveries were of other alerts"),
        ] {
            if count > 0 {
                writeln!(out, "{} {what}", HumanCount(count))?;
            }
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
