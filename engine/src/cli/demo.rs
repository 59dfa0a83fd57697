//! `capcast demo` shows the engine at work, with no setup.
//!
//! It starts a real engine in a temporary folder, subscribes the load generator's crowd over
//! loopback, and publishes a drill.

use std::net::{Ipv4Addr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use capcast_client::{Publisher, Server};
use capcast_loadgen::{Access, Makeup, Package, Plan, Report, Session, Spread};
use capcast_protocol::cap::{self, Dialect};
use crossbeam_channel::{Receiver, TryRecvError};

use super::{say, signals};
use crate::config::Config;
use crate::engine::Engine;

const ALERT: &[u8] = include_bytes!("../../examples/storm.xml");
const CONSOLE_PORT: u16 = 9090;
const REFRESH_INTERVAL: Duration = Duration::from_secs(30 * 60);

#[derive(clap::Args)]
pub struct Options {
    /// How many people subscribe
    #[arg(short = 'n', long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    subscribers: u32,
    /// Go on running with the crowd and the web console, until Ctrl-C
    #[arg(long)]
    keep: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let (stop, stopped) = crossbeam_channel::bounded::<()>(1);
    if options.keep {
        // So that Ctrl-C clears the temporary folder away.
        signals::listen(move || drop(stop), || {})?;
    }
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let password = hex::encode(rand::random::<[u8; 8]>());
    let engine = Engine::start(Config::parse(&settings(options, &password), folder.path())?)?;
    let (transport, address) = engine.listeners[0];
    let (server, alert) = (
        Server::at(transport, address),
        cap::read(ALERT, None, &Dialect::default())?.remove(0)?.alert,
    );
    say(format_args!("The engine is listening on {server}."))?;
    say(
        "People in forty cities subscribe for where they live; one in ten wants only traffic news.",
    )?;
    say(format_args!(
        "Then an agency publishes \"{}\" for part of the land.\n",
        alert.infos[0].headline
    ))?;
    let plan = Plan {
        publisher: Publisher {
            server,
            uri: "sip:drills@alerts.example".into(),
            name: "met".into(),
            password,
        },
        crowd: Makeup {
            spread: Spread::Cities,
            other_services: 0.1,
            ..Makeup::new(options.subscribers, Access::Proxy)
        },
        alert,
        alert_bytes: 0,
        alerts: 1,
        linger: Duration::from_millis(300),
        server_pid: None,
    };
    let (report, crowd) = capcast_loadgen::run_and_stay(&plan)?;
    conclude(&report)?;
    if options.keep { keep(&engine, &plan, crowd, &stopped) } else { Ok(()) }
}

fn settings(options: &Options, password: &str) -> String {
    // The crowd runs on one thread and needs a core too; it could not keep many shards busy.
    let shards =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).clamp(1, 4));
    let port = TcpListener::bind((Ipv4Addr::LOCALHOST, CONSOLE_PORT)).map_or(0, |_| CONSOLE_PORT);
    let admin =
        if options.keep { format!(r#"admin.listen = "127.0.0.1:{port}""#) } else { String::new() };
    let many = options.subscribers / 2;
    format!(
        r#"
        shards = {shards}
        {admin}
        sip = {{ domain = "alerts.example", listen = ["tcp:127.0.0.1:0"], trusted_proxies = ["127.0.0.1"] }}
        publisher = [
            {{ name = "met", password = "{password}", senders = ["*@agency.example"] }},
            {{ name = "desk", senders = ["duty@agency.example", "*"], approve_above = {many} }},
        ]
        operator = [
            {{ name = "duty", password = "{password}", roles = ["publisher", "approver"], publisher = "desk" }},
            {{ name = "chief", password = "{password}", roles = ["approver"] }},
        ]
        "#
    )
}

fn conclude(report: &Report) -> Result<()> {
    say(report)?;
    ensure!(report.is_correct(), "the alert did not reach exactly those whom it was for");
    let last = report.alerts[0].latency_ms.last;
    Ok(say(format_args!(
        "Everyone the alert was for had it within {last:.0} ms, and nobody else got it."
    ))?)
}

/// The same people subscribe to live alerts too, and both crowds answer until they are stopped.
fn keep(
    engine: &Engine,
    Plan { publisher, crowd, .. }: &Plan,
    drills: Session,
    stopped: &Receiver<()>,
) -> Result<()> {
    let mut live = Session::open(
        &publisher.server,
        Package::Alerts("sip:alerts@alerts.example".into()),
        *crowd,
    )?;
    live.subscribe()?;
    let console = engine.admin.context("the console has no listener")?;
    say(format_args!(
        "\nThe crowd stays, for live alerts and for drills. All of it is simulated, on this machine.\n\n  \
         Console   http://{console}\n  \
         Log in    duty to send alerts, or chief to release one that reaches more than half\n  \
         Password  {}\n\nCtrl-C ends it.",
        publisher.password
    ))?;
    let (mut crowds, mut refreshed_at) = ([drills, live], Instant::now());
    while stopped.try_recv() == Err(TryRecvError::Empty) {
        if let Ok(thread) = engine.failures.try_recv() {
            bail!("the {thread} thread failed");
        }
        crowds.iter_mut().try_for_each(|crowd| crowd.answer_all())?;
        if refreshed_at.elapsed() > REFRESH_INTERVAL {
            crowds.iter_mut().try_for_each(Session::refresh)?;
            refreshed_at = Instant::now();
        }
    }
    Ok(())
}
