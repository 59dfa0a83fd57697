//! `capcast discover` asks a LoST server who provides a service for a place.
//!
//! It follows redirects as a phone would, and prints each provider with its URIs.

use anyhow::Result;
use capcast_client::options::Network;
use capcast_client::{LostServer, Providers};
use capcast_protocol::lost::{Expiry, Mapping};
use capcast_protocol::service::Services;
use capcast_protocol::urn::ServiceUrn;
use clap::ArgGroup;
use serde::Serialize;

use super::places::Places;
use super::say;
use super::table::Table;

#[derive(clap::Args)]
#[command(group = ArgGroup::new("place").multiple(true).required(true))]
pub struct Options {
    /// The LoST server: its URL, or its name in the DNS
    #[arg(
        long,
        env = "CAPCAST_LOST",
        value_name = "URL|NAME",
        default_value = "http://127.0.0.1:8080/lost"
    )]
    lost: LostServer,
    #[command(flatten)]
    places: Places,
    /// The service, like met or urn:service:sos.fire [default: all warnings]
    #[arg(long, value_parser = service)]
    service: Option<ServiceUrn>,
    /// Print each provider as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    network: Network,
}

fn service(text: &str) -> Result<ServiceUrn, String> {
    let is_warning = Services::named(text).is_ok() && !text.contains("warning");
    let urn = if is_warning { format!("urn:service:warning.{text}") } else { text.to_owned() };
    urn.parse()
        .or_else(|error| format!("urn:service:{text}").parse().map_err(|_| format!("{error}")))
}

#[derive(Serialize)]
struct Line<'a> {
    name: &'a str,
    service: String,
    uris: &'a [String],
    number: Option<&'a str>,
    source: String,
    expires: Option<String>,
}

pub fn run(options: Options) -> Result<()> {
    let (client, service) =
        (options.network.lost_client()?, options.service.unwrap_or_else(ServiceUrn::warning));
    let providers = Providers::find(&client, &options.lost, &options.places.locations(), &service)?;
    providers.doubts.iter().for_each(|doubt| eprintln!("warning: {doubt}"));
    providers.mappings.iter().try_for_each(|mapping| Ok(say(describe(mapping, options.json))?))
}

fn describe(mapping: &Mapping, json: bool) -> String {
    let line = Line {
        name: mapping.names.first().map_or("", |(name, _)| name),
        service: mapping.service.to_string(),
        uris: &mapping.uris,
        number: mapping.service_number.as_deref(),
        source: mapping.source.to_string(),
        expires: if let Expiry::At(time) = mapping.expires {
            Some(format!("{time:.0}"))
        } else {
            None
        },
    };
    if json {
        return capcast_admin::views::json(&line);
    }
    let mut table = Table(String::new());
    table.row("provider", line.name);
    table.row("service", &line.service);
    line.uris.iter().for_each(|uri| table.row("at", uri));
    table.row("number", line.number.unwrap_or_default());
    table.row("says", &line.source);
    table.row("until", line.expires.unwrap_or_default());
    table.0
}
