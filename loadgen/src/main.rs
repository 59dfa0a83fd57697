//! The `capcast-loadgen` command, which turns its options into a plan, runs it and prints the
//! report. Its exit code tells a wrong delivery from a run that could not be made, so that scripts
//! can use it as a test.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use capcast_client::Server;
use capcast_client::options::{Login, Target};
use capcast_loadgen::{Access, Makeup, Plan, RADIUS_METRES, Setting, Spread, revival, scenario};
use clap::{Parser, value_parser};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PATIENCE: Duration = Duration::from_secs(10);

/// Subscribes a simulated crowd, publishes drills, and checks who was reached and how fast.
///
/// Exits with 1 if anyone was missed or wrongly reached, and with 2 if the run could not be made.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// How many people subscribe
    #[arg(short = 'n', long, default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=100_000_000))]
    subscribers: u32,
    /// How they reach the server
    #[arg(long, value_enum, default_value_t = Access::Proxy)]
    access: Access,
    /// How many proxy links they share
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=1024))]
    links: u32,
    /// They are phones behind this real proxy on loopback, as udp:, tcp: or tls:HOST:PORT. Alerts
    /// are still published to --server
    #[arg(long, conflicts_with_all = ["access", "links"])]
    proxy: Option<Server>,
    /// The most who subscribe in a second [default: no limit; with --proxy, 250]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// They accept alerts in gzip
    #[arg(long)]
    gzip: bool,
    /// Where they live
    #[arg(long, value_enum, default_value_t = Spread::Even)]
    spread: Spread,
    /// The radius in metres of the circle that each asks about; with 0 it is a point
    #[arg(long, default_value_t = RADIUS_METRES, value_parser = value_parser!(u32).range(..=20_000))]
    radius: u32,
    /// The share of the land that the alert covers, from 0 to 1
    #[arg(long, default_value_t = 1.0, value_parser = share)]
    coverage: f64,
    /// The share of people who ask only for another service, from 0 to 1
    #[arg(long, default_value_t = 0.0, value_parser = share)]
    other_services: f64,
    /// How many more people subscribe in each second of a fan-out
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=100_000))]
    newcomers: u32,
    /// The size of each alert
    #[arg(long, default_value_t = 800, value_parser = value_parser!(u32).range(..=5 << 20))]
    alert_bytes: u32,
    /// Publish drills of the alert in this CAP file, at its size, with everyone inside its area
    #[arg(long, value_name = "FILE", conflicts_with_all = ["alert_bytes", "coverage", "spread"])]
    alert: Option<PathBuf>,
    /// How many alerts are published, five seconds apart
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=32))]
    alerts: u32,
    /// The alerts' sender, for whom the publisher must be allowed to speak
    #[arg(long, default_value = "loadgen@capcast.example")]
    sender: String,
    /// Decides where everyone lives
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How long to wait when nothing more arrives [default: 10s; with --proxy, 2m]
    #[arg(long, value_parser = duration)]
    patience: Option<Duration>,
    /// How long to listen for duplicates after the last alert
    #[arg(long, default_value = "1s", value_parser = duration)]
    linger: Duration,
    /// Also report the CPU time and memory of this process
    #[arg(long, value_name = "PID")]
    server_pid: Option<u32>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    login: Login,
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give a number from 0 to 1")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let parsed =
        text.parse::<jiff::SignedDuration>().ok().and_then(|signed| signed.try_into().ok());
    parsed.ok_or("give a duration like 500ms or 30s")
}

fn main() -> ExitCode {
    run(Options::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

fn run(options: Options) -> Result<ExitCode> {
    let proxy = options.proxy.map(|proxy| options.target.equip(proxy)).transpose()?;
    let usual = match &proxy {
        Some(proxy) => Makeup::behind(proxy, options.subscribers),
        None => Makeup { patience: PATIENCE, ..Makeup::new(options.subscribers, options.access) },
    };
    let (alert, alert_bytes) = match &options.alert {
        Some(file) => revival::load(file, &options.sender)?,
        None => (scenario::storm(&options.sender, options.coverage), options.alert_bytes as usize),
    };
    let plan = Plan {
        publisher: options.login.publisher(&options.target, "drills")?,
        crowd: Makeup {
            proxy_links: options.links,
            accepts_gzip: options.gzip,
            spread: options.spread,
            radius_metres: options.radius,
            other_services: options.other_services,
            newcomers: options.newcomers,
            seed: options.seed,
            rate: options.rate.or(usual.rate),
            patience: options.patience.unwrap_or(usual.patience),
            ..usual
        },
        alert,
        alert_bytes,
        alerts: options.alerts,
        linger: options.linger,
        server_pid: options.server_pid,
    };
    let setting = Setting { proxy, is_inside_alert: options.alert.is_some() };
    let report = capcast_loadgen::run_in(&setting, &plan)?;
    if options.json {
        println!("{}", simd_json::to_string(&report)?)
    } else {
        print!("{report}")
    }
    Ok(if report.is_correct() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
