//! Carries out a whole run: the crowd subscribes, each alert is published, and after a wait for
//! duplicates everyone leaves. The server's CPU time is read between those phases, so that
//! subscribing and notifying are costed apart.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use capcast_client::{Publication, Server};

use crate::process::{self, microseconds_each};
use crate::report::ServerReport;
use crate::{PACING, Package, Plan, Report, Session, scenario};

/// For the answers to the last NOTIFYs to be taken in.
const SETTLE: Duration = Duration::from_millis(200);

/// Where a run's crowd is. By default it is spread over the land, and talks to the publisher's
/// server.
#[derive(Default)]
pub struct Setting {
    /// A real proxy, through which the crowd subscribes. Alerts still go straight to the server.
    pub proxy: Option<Server>,
    /// Whether everyone lives inside the alert's area.
    pub is_inside_alert: bool,
}

pub fn run(plan: &Plan) -> Result<Report> {
    run_in(&Setting::default(), plan)
}

pub fn run_in(setting: &Setting, plan: &Plan) -> Result<Report> {
    let (report, session) = measure(setting, plan)?;
    if let Err(error) = session.leave(&plan.publisher) {
        eprintln!("warning: the crowd could not clean up after itself: {error:#}");
    }
    Ok(report)
}

/// The crowd is still subscribed afterwards, and its alerts are still offered.
pub fn run_and_stay(plan: &Plan) -> Result<(Report, Session)> {
    measure(&Setting::default(), plan)
}

fn measure(setting: &Setting, plan: &Plan) -> Result<(Report, Session)> {
    // A wrong password or sender should show now, and not after a million have subscribed.
    let dry_run = Publication {
        document: &scenario::document(&plan.alert, 0),
        dry_run: true,
        ..Publication::default()
    };
    plan.publisher.publish(dry_run).context("cannot publish")?;

    let cpu_time = || plan.server_pid.map_or(Ok(Duration::ZERO), process::cpu_time);
    let package = Package::Alerts(plan.publisher.uri.clone());
    let first_hop = setting.proxy.as_ref().unwrap_or(&plan.publisher.server);
    let mut session = Session::open(first_hop, package, plan.crowd)?;
    if setting.is_inside_alert {
        session.move_into(&plan.alert)?;
    }
    let (started, cpu_at_start) = (Instant::now(), cpu_time()?);
    session.subscribe()?;
    let subscribing_seconds = started.elapsed().as_secs_f64();
    session.listen_for(SETTLE)?;

    let cpu_subscribed = cpu_time()?;
    for number in 1..=plan.alerts {
        session.publish(&plan.publisher, std::slice::from_ref(&plan.alert), plan.alert_bytes)?;
        session.listen_for(if number < plan.alerts { PACING } else { plan.linger })?;
    }
    let (subscribers, cpu_at_end) = (plan.crowd.subscribers.into(), cpu_time()?);
    let resident = plan.server_pid.map(process::peak_resident_bytes).transpose()?;
    let server = resident.map(|resident| ServerReport {
        cpu_us_per_subscribe: microseconds_each(cpu_subscribed - cpu_at_start, subscribers),
        cpu_us_per_notify: microseconds_each(cpu_at_end - cpu_subscribed, session.deliveries()),
        resident_bytes_per_subscriber: resident as f64 / subscribers as f64,
    });
    let report = Report {
        access: plan.crowd.access,
        subscribers,
        subscribing_seconds,
        alerts: session.reports(),
        retransmissions: session.crowd.retransmissions,
        foreign: session.crowd.foreign,
        newcomers_ms: session.newcomers_waited(),
        server,
    };
    Ok((report, session))
}
