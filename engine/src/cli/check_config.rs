//! `capcast check-config` reads a configuration as the engine would, and starts nothing.
//!
//! It prints what it found, and warns of what is allowed but probably not meant.

use std::path::PathBuf;

use anyhow::Result;

use super::say;
use crate::config::Config;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Options {
    /// The configuration file
    file: Option<PathBuf>,
    /// The same, as `serve` takes it
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let path =
        options.file.as_ref().or(options.config.as_ref()).expect("clap requires one of them");
    let config = Config::load(path)?;
    let list =
        |items: Vec<String>| if items.is_empty() { "none".to_owned() } else { items.join(", ") };
    let listeners = config
        .settings
        .listen
        .iter()
        .map(|(transport, address)| format!("{}:{address}", transport.lower()));
    let publishers = config
        .policy
        .access
        .publishers
        .iter()
        .map(|known| format!("{} ({})", known.name(), known.senders.0.join(" ")));
    let (geocodes, addresses) = config.policy.gazetteer.counts();
    say("The configuration is valid.")?;
    say(format_args!("  domain           {}", config.settings.domain))?;
    say(format_args!("  listeners        {}", list(listeners.collect())))?;
    say(format_args!(
        "  trusted proxies  {}",
        list(config.settings.trusted_proxies.iter().map(ToString::to_string).collect())
    ))?;
    say(format_args!("  publishers       {}", list(publishers.collect())))?;
    let operators = config.policy.admin.operators.iter().map(|operator| operator.name.clone());
    say(format_args!("  operators        {}", list(operators.collect())))?;
    say(format_args!("  gazetteer        {geocodes} geocodes, {addresses} civic addresses"))?;
    say(format_args!("  shards           {}", config.settings.shards))?;
    config.doubts().iter().for_each(|doubt| eprintln!("warning: {doubt}"));
    Ok(())
}
