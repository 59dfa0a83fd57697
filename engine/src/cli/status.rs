//! `capcast status` shows how a running engine is, and how far its alerts have got.
//!
//! It asks the operators' API, and fails if the engine reports a problem.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use capcast_admin::api::{Listing, Status};
use capcast_admin::views;
use capcast_client::options::Login;
use capcast_http::Problem;
use capcast_intake::Summary;
use capcast_model::alert::Channel;
use capcast_model::delivery::{Owed, Percentiles, Shortfall, Totals};
use capcast_protocol::text::printable;
use capcast_trust::Trust;
use serde::de::DeserializeOwned;
use url::Url;

use super::say;
use super::table::Table;

const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Options {
    /// The engine's admin listener
    #[arg(long, env = "CAPCAST_ADMIN", value_name = "URL", default_value = "http://127.0.0.1:9090", value_parser = address)]
    admin: Url,
    /// For HTTPS: the engine's certificate, or its authority's [default: the system's authorities]
    #[arg(long, env = "CAPCAST_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// How many alerts to show
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10)]
    alerts: u32,
    /// Print one line of JSON, with `status` and `alerts` as the API gives them
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    login: Login,
}

fn address(text: &str) -> Result<Url, &'static str> {
    let url =
        Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{text}") });
    url.ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("give a URL like https://alerts.example:9090")
}

/// Fails if the engine reports a problem, so that a script can tell.
pub fn run(options: &Options) -> Result<()> {
    let status: Status = options.get("status")?;
    // An engine that is in trouble may have no list to give, and its state is still worth seeing.
    let listing = options.get::<Listing>(&format!("alerts?limit={}", options.alerts));
    match (&listing, options.json) {
        (Ok(listing), true) => {
            say(views::json(&simd_json::json!({ "status": &status, "alerts": &listing.alerts })))?
        }
        (Err(_), true) => {}
        (listing, false) => say(describe(&status, listing.as_ref().ok()).trim_end())?,
    }
    listing?;
    ensure!(status.problems.is_empty(), "the engine needs attention");
    Ok(())
}

impl Options {
    fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let (name, password) = self.login.credentials()?;
        let login = base64::engine::general_purpose::STANDARD.encode(format!("{name}:{password}"));
        let agent = capcast_client::http::agent(&Trust::load(&self.ca)?, TIMEOUT);
        let request =
            agent.get(format!("{}/api/v1/{path}", self.admin.as_str().trim_end_matches('/')));
        let unreachable =
            || format!("cannot reach {}. Is that the engine's [admin] listener?", self.admin);
        let mut response = request
            .header("Authorization", format!("Basic {login}"))
            .call()
            .with_context(unreachable)?;
        let mut body = response.body_mut().read_to_vec().with_context(unreachable)?;
        if !response.status().is_success() {
            let detail = simd_json::from_slice(&mut body)
                .map_or(String::new(), |problem: Problem| problem.detail);
            bail!("refused with {}: {}", response.status(), printable(&detail).collect::<String>());
        }
        simd_json::from_slice(&mut body)
            .ok()
            .with_context(|| format!("{} does not answer as capcast does", self.admin))
    }
}

fn describe(status: &Status, listing: Option<&Listing>) -> String {
    let mut table = Table::default();
    table.heading(&format!(
        "{}: capcast {}, started {}",
        status.domain, status.version, status.started
    ));
    for node in &status.nodes {
        table.row(
            "node",
            format!(
                "{}: {}, {} subscriptions",
                node.name,
                node.state.replace('_', " "),
                node.subscriptions
            ),
        );
    }
    for proxy in &status.proxies {
        let state = match () {
            () if proxy.cut_off > 0 => "out of reach",
            () if proxy.is_slowed => "slowed down",
            () => "coping",
        };
        let limit = proxy.max_message_bytes.map(|bytes| format!(", takes up to {bytes} bytes"));
        table.row("proxy", format!("{}: {state}{}", proxy.address, limit.unwrap_or_default()));
    }
    status.problems.iter().for_each(|problem| table.row("PROBLEM", problem));
    let Some(Listing { alerts, total }) = listing else { return table.0 };
    table.row(
        "alerts",
        if alerts.len() < *total {
            format!("{total}, of which {} follow", alerts.len())
        } else {
            total.to_string()
        },
    );
    alerts.iter().for_each(|alert| describe_alert(&mut table, &alert.summary));
    table.0
}

fn describe_alert(table: &mut Table, alert: &Summary) {
    let channel = if alert.channel == Channel::Public { "LIVE" } else { "drill" };
    table.0.push('\n');
    table.heading(&format!("{channel}, {}: {}", <&str>::from(alert.state), alert.title));
    table.row("id", alert.id.to_string());
    table.row("name", &alert.name);
    table.row("would reach", alert.recipients.map(|count| count.to_string()).unwrap_or_default());
    if let Some(Totals { matched, sent, confirmed, failed }) = alert.totals {
        table.row(
            "delivery",
            format!("{confirmed} of {matched} confirmed; NOTIFYs: {sent} sent, {failed} failed"),
        );
    }
    if let Some(Shortfall { shortened, lost, owed }) = &alert.shortfall {
        for Owed { next_hop, reason, subscribers, overdue } in owed {
            let (label, reason) =
                (if *overdue > 0 { "OVERDUE" } else { "owed" }, <&str>::from(reason));
            table.row(
                label,
                format!("{subscribers} by way of {next_hop}: {}", reason.replace('_', " ")),
            );
        }
        for (label, count, text) in [
            ("shortened", shortened, "got a shorter copy"),
            ("lost", lost, "left before confirming it"),
        ] {
            table.row(label, if *count > 0 { format!("{count} {text}") } else { String::new() });
        }
    }
    if let Some(Percentiles { p50, p90, p99, last }) = alert.latency_ms {
        table.row(
            "latency",
            format!("50% in {p50} ms, 90% in {p90} ms, 99% in {p99} ms, the last in {last} ms"),
        );
    }
}
