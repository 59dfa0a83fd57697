//! `capcast demo`

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use capcast_client::{Publisher, Server};
use capcast_loadgen::{Access, Makeup, Plan, Spread};
use capcast_protocol::cap::{self, Dialect};

use super::say;
use crate::config::Config;
use crate::engine::Engine;

const ALERT: &[u8] = include_bytes!("../../examples/storm.xml");

#[derive(clap::Args)]
pub struct Options {
    /// How many people subscribe
    #[arg(short = 'n', long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    subscribers: u32,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let password = hex::encode(rand::random::<[u8; 16]>());
    // The crowd runs on one thread and needs a core too; it could not keep many shards busy.
    let shards =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).clamp(1, 4));
    let settings = format!(
        r#"
        shards = {shards}
        sip = {{ domain = "alerts.example", listen = ["tcp:127.0.0.1:0"], trusted_proxies = ["127.0.0.1"] }}
        publisher = [{{ name = "met", password = "{password}", senders = ["*@agency.example"] }}]
        "#
    );
    let engine = Engine::start(Config::parse(&settings, folder.path())?)?;
    let (transport, address) = engine.listeners[0];
    let server = Server::at(transport, address);
    let alert = cap::read(ALERT, None, &Dialect::default())?.remove(0)?.alert;
    say(format_args!("The engine is listening on {server}."))?;
    say(
        "People in forty cities subscribe for where they live; one in ten wants only traffic news.",
    )?;
    say(format_args!(
        "Then an agency publishes \"{}\" for part of the land.\n",
        alert.infos[0].headline
    ))?;

    let report = capcast_loadgen::run(&Plan {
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
    })?;
    say(&report)?;
    ensure!(report.is_correct(), "the alert did not reach exactly those whom it was for");
    let last = report.alerts[0].latency_ms.last;
    Ok(say(format_args!(
        "Everyone the alert was for had it within {last:.0} ms, and nobody else got it."
    ))?)
}
