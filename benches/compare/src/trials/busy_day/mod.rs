//! Measures what grows with the number of alerts in force, at none, 2,000 and 20,000. Each run has a
//! fresh engine for each number, so that the machine's wandering is shared among them.

mod load;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use capcast_client::{Publication, Publisher};
use capcast_loadgen::process::peak_resident_bytes;
use capcast_loadgen::{Access, Makeup, scenario};
use capcast_protocol::cap::Severity;
use capcast_protocol::sip::Transport;
use load::{Newcomers, large_minor_alert, publish_minor_alerts};

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::SENDER;
use crate::contenders::capcast::{Capcast, FEEDS};
use crate::figures::Goal::AtMost;
use crate::figures::{GOAL_COLUMNS, heading, median, row, short};
use crate::machine::{Machine, Process, free_address};

const COUNTS: [u32; 3] = [0, 2000, 20_000];
const NEWCOMERS: u32 = 200;
const LARGE_ALERTS: u32 = 24;
/// `viewer:bench`.
const LOGIN: &str = "dmlld2VyOmJlbmNo";

/// Each figure of one engine.
type Figures = [f64; NAMES.len()];

const NAMES: [&str; 10] = [
    "CPU to take them in, ms",
    "Peak memory for them, MB",
    "CPU per SUBSCRIBE, µs",
    "One core's use when idle, %",
    "The API's list, ms",
    "The feed for one place, ms",
    "An Extreme alert for 100 people is complete, ms",
    "The same behind 24 minor alerts of 4.5 MB",
    "The same behind 200 newcomers with no filter",
    "Ready again after `kill -9`, ms",
];

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let mut samples = COUNTS.map(|_| Vec::new());
    for _ in 0..options.runs {
        for (count, samples) in COUNTS.into_iter().zip(&mut samples) {
            samples.push(measure(machine, count, options.subscribers)?);
        }
    }
    let [none, few, many]: [Figures; 3] =
        samples.map(|all| std::array::from_fn(|at| median(all.iter().map(|it| it[at]))));
    heading(
        format_args!("Alerts in force, medians of {}", options.runs),
        &["", "0", "2,000", "20,000"],
    );
    for (at, name) in NAMES.iter().enumerate() {
        row(&[name, &short(none[at]), &short(few[at]), &short(many[at])]);
    }
    heading("A busy day", &GOAL_COLUMNS);
    AtMost(2.0).judge("CPU per SUBSCRIBE, to that with none", many[2] / none[2], "×");
    AtMost(50.0).judge("Large minor alerts delay an Extreme one", many[7] - many[6], "ms");
    AtMost(50.0).judge("Newcomers delay an Extreme one", many[8] - many[6], "ms");
    for (at, name) in [(1, "Memory"), (4, "The API's list"), (9, "A restart")] {
        AtMost(10.0).judge(format_args!("{name}, to that with 2,000"), many[at] / few[at], "×");
    }
    Ok(())
}

fn measure(machine: &Machine, count: u32, people: u32) -> Result<Figures> {
    let (admin, http) = (free_address()?, free_address()?);
    let more = format!(
        "admin.listen = '{admin}'\nhttp.listen = '{http}'\noperator = [{{ name = 'viewer', password = 'bench' }}]\n"
    );
    let (mut taking_in, mut megabytes) = (Duration::ZERO, 0.0);
    let first = |publisher: &Publisher, process: &Process| {
        let (cpu, bytes) = (process.cpu_time()?, peak_resident_bytes(process.id())?);
        publish_minor_alerts(&feeds(publisher), count)?;
        taking_in = process.cpu_time()? - cpu;
        megabytes = (peak_resident_bytes(process.id())? - bytes) as f64 / 1e6;
        // Their totals go into the audit record over the next two sweeps.
        std::thread::sleep(Duration::from_secs(5));
        Ok(())
    };
    // Circles would reach the alerts, and earn NOTIFYs.
    let points = |people| Makeup { radius_metres: 0, ..Makeup::new(people, Access::Proxy) };
    let crowd = (points(people), Transport::Tcp);
    let mut capcast = Capcast::start_after(machine, &[machine.server_core], crowd, &more, first)?;

    let (before, idle) = (capcast.process.cpu_time()?, Duration::from_secs(4));
    capcast.session.listen_for(idle)?;
    let idle = (capcast.process.cpu_time()? - before).div_duration_f64(idle);
    let list = fetch(admin, "/api/v1/alerts")?;
    let feed = fetch(http, "/feeds/drills.atom?lat=50&lon=10")?;

    let alone = warn(&mut capcast, 0, || Ok(()))?;
    let mut newcomers = Newcomers::connect(&capcast.publisher, NEWCOMERS)?;
    let behind_newcomers = warn(&mut capcast, 1, || newcomers.subscribe())?;
    newcomers.leave()?;
    let behind_large = warn_behind_large_alerts(&mut capcast)?;

    // An engine of its own, since a crowd and those large alerts take longer to restore.
    let first = |publisher: &Publisher, _: &Process| publish_minor_alerts(&feeds(publisher), count);
    let (subscribing, crowd) = (capcast.subscribing, (points(1), Transport::Tcp));
    drop(capcast);
    let mut capcast = Capcast::start_after(machine, &[machine.server_core], crowd, "", first)?;
    let restart = capcast.kill_and_restart(machine)?;
    Ok([
        milliseconds(taking_in),
        megabytes,
        subscribing.cpu,
        100.0 * idle,
        milliseconds(list),
        milliseconds(feed),
        alone,
        behind_large,
        behind_newcomers,
        milliseconds(restart),
    ])
}

fn warn_behind_large_alerts(capcast: &mut Capcast) -> Result<f64> {
    let publisher = feeds(&capcast.publisher);
    let documents: Vec<_> = (0..LARGE_ALERTS).map(large_minor_alert).collect();
    let prepare = |document| publisher.prepare(Publication { document, ..Default::default() });
    let mut pending = documents.iter().map(|it| prepare(it)).collect::<Result<Vec<_>, _>>()?;
    let send_all = || Ok(pending.iter_mut().try_for_each(|request| request.send().map(drop))?);
    let last_ms = warn(capcast, 2, send_all)?;
    pending.into_iter().try_for_each(|request| request.finish().map(drop))?;
    Ok(last_ms)
}

/// Publishes an Extreme alert for the `nth` small district just after `first`, and gives the
/// milliseconds until the last person there has it.
fn warn(capcast: &mut Capcast, nth: u8, first: impl FnOnce() -> Result<()>) -> Result<f64> {
    let Capcast { session, publisher, .. } = capcast;
    let (west, side) =
        (0.4 * f64::from(nth), (100.0 / f64::from(session.makeup.subscribers)).sqrt());
    let mut alert = scenario::storm_over(SENDER, west..west + side, 0.0..side);
    alert.infos[0].severity = Severity::Extreme;
    let document = session.expect(&alert, SMALL_ALERT_BYTES);
    let mut pending =
        publisher.prepare(Publication { document: &document, ..Default::default() })?;
    first()?;
    session.start_clock();
    pending.send()?;
    session.await_alerts()?;
    pending.finish()?;
    let report = session.reports().pop().expect("an alert was published");
    ensure!(report.is_correct(), "not everyone got the alert: {report:?}");
    Ok(report.latency_ms.last)
}

fn feeds(publisher: &Publisher) -> Publisher {
    let Publisher { server, uri, password, .. } = publisher;
    Publisher {
        server: server.clone(),
        uri: uri.clone(),
        name: FEEDS.into(),
        password: password.clone(),
    }
}

/// How long a page takes.
fn fetch(address: SocketAddr, path: &str) -> Result<Duration> {
    let (mut stream, mut page, started) =
        (TcpStream::connect(address)?, Vec::new(), Instant::now());
    let headers = format!("Host: {address}\r\nAuthorization: Basic {LOGIN}\r\nConnection: close");
    stream.write_all(format!("GET {path} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes())?;
    stream.read_to_end(&mut page)?;
    ensure!(page.starts_with(b"HTTP/1.1 200"), "{path}: {}", String::from_utf8_lossy(&page));
    Ok(started.elapsed())
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
