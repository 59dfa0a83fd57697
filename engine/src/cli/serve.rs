//! `capcast serve`

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use capcast_client::options::{LOCAL_PASSWORD_FILE, LOCAL_PUBLISHER};
use tracing::Level;

use super::signals;
use crate::config::Config;
use crate::data_dir;
use crate::engine::Engine;

#[derive(clap::Args)]
pub struct Options {
    /// The configuration file. Without one: loopback only, data in ./capcast-data, and a generated publisher
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How much to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value_t = Level::INFO)]
    log: Level,
}

pub fn run(options: &Options) -> Result<()> {
    let (stop, stopped) = crossbeam_channel::bounded::<()>(1);
    signals::on_stop(move || drop(stop))?;
    start_logging(options.log);
    let config = options.config.as_deref().map_or_else(local_config, Config::load)?;
    config.doubts().iter().for_each(|doubt| tracing::warn!("{doubt}"));
    let (domain, shards) = (config.domain.clone(), config.shards);
    let engine = Engine::start(config)?;
    for (transport, address) in &engine.listeners {
        tracing::info!("SIP on {}:{address}", transport.lower());
    }
    engine.http.inspect(|address| tracing::info!("public HTTP on http://{address}"));
    engine.admin.inspect(|address| tracing::info!("admin on http://{address}"));
    tracing::info!(domain, shards, "ready");
    crossbeam_channel::select! {
        recv(stopped) -> _ => tracing::info!("stopping"),
        recv(engine.failures) -> thread => bail!("the {} thread failed", thread?),
    }
    Ok(())
}

fn start_logging(level: Level) {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;
    // glommio warns of what it can do without, such as buffers for disk reads that we never make.
    let filter = Targets::new().with_default(level).with_target("glommio", Level::ERROR);
    let format = tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr);
    tracing_subscriber::registry().with(format).with(filter).init();
}

fn local_config() -> Result<Config> {
    data_dir::secret_in(Path::new(LOCAL_PASSWORD_FILE))?;
    tracing::info!(
        "no --config: publish as {LOCAL_PUBLISHER}, whose password is in {LOCAL_PASSWORD_FILE}"
    );
    let text = format!(
        r#"
        data_dir = "capcast-data"
        sip.domain = "localhost"
        sip.listen = ["udp:127.0.0.1:5060", "tcp:127.0.0.1:5060"]
        http.listen = "127.0.0.1:8080"
        admin.listen = "127.0.0.1:9090"
        publisher = [{{ name = "{LOCAL_PUBLISHER}", password_file = "{LOCAL_PASSWORD_FILE}", senders = ["*"] }}]
        "#
    );
    Config::parse(&text, Path::new(""))
}
