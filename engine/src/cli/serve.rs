//! `capcast serve` runs the engine until it is told to stop.
//!
//! SIGHUP reloads the configuration, and one with a mistake leaves the old in force. If any of the
//! engine's threads ends, the process ends too, so that its supervisor starts it again.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use capcast_client::options::{LOCAL_PASSWORD_FILE, LOCAL_PUBLISHER};
use capcast_monitoring::metrics::METRICS;
use crossbeam_channel::Receiver;
use sd_notify::NotifyState;
use tracing::Level;

use super::logging::Format;
use super::{logging, reloading, signals};
use crate::config::{Config, Settings};
use crate::engine::Engine;
use crate::secrets;

#[derive(clap::Args)]
pub struct Options {
    /// The configuration file. Without one: loopback only, data in ./capcast-data, and a generated publisher
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How much to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value_t = Level::INFO)]
    log: Level,
    /// How each line of the log is written
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t = Format::Text)]
    log_format: Format,
}

pub fn run(options: &Options) -> Result<()> {
    let (stop, stopped) = crossbeam_channel::bounded::<()>(1);
    let (hang_up, hung_up) = crossbeam_channel::bounded(1);
    signals::listen(move || drop(stop), move || _ = hang_up.try_send(()))?;
    logging::start(options.log, options.log_format)?;
    serve(options, &stopped, hung_up).inspect_err(|error| {
        if matches!(options.log_format, Format::Json) {
            tracing::error!("{error:#}")
        }
    })
}

fn serve(options: &Options, stopped: &Receiver<()>, hung_up: Receiver<()>) -> Result<()> {
    let path = options.config.clone();
    let load = move || {
        let config = path.as_deref().map_or_else(local_config, Config::load)?;
        config.doubts().iter().for_each(|doubt| tracing::warn!("{doubt}"));
        anyhow::Ok(config)
    };
    let config: Config = load()?;
    let (settings, mut engine) = (config.settings.clone(), Engine::start(config)?);
    for (transport, address) in &engine.listeners {
        tracing::info!("SIP on {}:{address}", transport.lower());
    }
    for (name, web, bound) in
        [("public HTTP", settings.http, engine.http), ("admin", settings.admin, engine.admin)]
    {
        let scheme = if web.is_some_and(|web| web.tls) { "https" } else { "http" };
        bound.inspect(|address| tracing::info!("{name} on {scheme}://{address}"));
    }
    match engine.is_ready() {
        true => tracing::info!(domain = settings.domain, shards = settings.shards, "ready"),
        false => tracing::warn!(
            "serving, but /readyz says no until this node has caught up with the cluster"
        ),
    }
    tell_systemd(NotifyState::Ready);
    let (failures, reloaded) = (engine.failures.clone(), reloading::start(hung_up, load)?);
    loop {
        crossbeam_channel::select! {
            recv(stopped) -> _ => break,
            recv(reloaded) -> config => reload(&mut engine, &settings, config.context("the reload thread failed")?),
            recv(failures) -> thread => bail!("the {} thread failed", thread?),
        }
    }
    tracing::info!("stopping");
    tell_systemd(NotifyState::Stopping);
    Ok(())
}

/// Without systemd this does nothing.
fn tell_systemd(state: NotifyState) {
    sd_notify::notify(&[state])
        .unwrap_or_else(|error| tracing::warn!(%error, "systemd could not be told"));
}

fn reload(engine: &mut Engine, running: &Settings, config: Result<Config>) {
    let config = config.and_then(|config| running.check_policy(&config.policy).map(|()| config));
    METRICS.reload_failed.set(config.is_err().into());
    match config {
        Err(error) => {
            tracing::error!("not reloaded, and the old settings stay in force: {error:#}")
        }
        Ok(config) => {
            if config.settings != *running {
                tracing::warn!(
                    "changes to data_dir, shards, [sip], [pacing], [http], [admin] and [cluster] take a restart"
                );
            }
            match engine.reload(config.policy) {
                Ok(()) => tracing::info!("reloaded"),
                Err(error) => {
                    tracing::error!(%error, "reloaded, but the relays could not be started")
                }
            }
        }
    }
}

fn local_config() -> Result<Config> {
    secrets::secret_in(Path::new(LOCAL_PASSWORD_FILE))?;
    tracing::info!(
        "no --config: publish and log in as {LOCAL_PUBLISHER}, whose password is in {LOCAL_PASSWORD_FILE}"
    );
    let text = format!(
        r#"
        data_dir = "capcast-data"
        sip.domain = "localhost"
        sip.listen = ["udp:127.0.0.1:5060", "tcp:127.0.0.1:5060"]
        http.listen = "127.0.0.1:8080"
        admin.listen = "127.0.0.1:9090"
        publisher = [{{ name = "{LOCAL_PUBLISHER}", password_file = "{LOCAL_PASSWORD_FILE}", senders = ["*"] }}]
        operator = [{{ name = "{LOCAL_PUBLISHER}", password_file = "{LOCAL_PASSWORD_FILE}", roles = ["publisher"], publisher = "{LOCAL_PUBLISHER}" }}]
        "#
    );
    Config::parse(&text, Path::new(""))
}
