//! `capcast watch` subscribes as a phone would, and prints alerts as they arrive.
//!
//! It can check senders and signatures by itself, and marks an alert that fails as suspicious in
//! place of hiding it.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use capcast_admin::views;
use capcast_admin::views::AlertView;
use capcast_client::options::{Login, Target};
use capcast_client::{LostServer, Update, Watch, WatchAll};
use capcast_model::alert::Channel;
use capcast_model::patterns::Patterns;
use capcast_protocol::cap::Document;
use capcast_protocol::service::Services;
use capcast_protocol::text::printable;
use capcast_protocol::{gzip, limits, xml};
use capcast_trust::Trust;
use capcast_trust::signature::Signers;
use serde::Serialize;

use super::places::Places;
use super::table::Table;
use super::{say, signals};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("place").multiple(true))]
pub struct Options {
    #[command(flatten)]
    places: Places,
    /// A service to hear about, like met or urn:service:warning.fire; may repeat [default: all]
    #[arg(long, value_name = "SERVICE", value_parser = Services::named, value_delimiter = ',')]
    service: Vec<Services>,
    /// Subscribe to every provider that this LoST server names for the places, in place of --server
    #[arg(long, value_name = "URL|NAME", requires = "place")]
    lost: Option<LostServer>,
    /// Hear drills and tests, in place of live alerts
    #[arg(long)]
    drills: bool,
    /// Print each alert as one line of JSON
    #[arg(long)]
    json: bool,
    /// Exit after this many alerts
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The lifetime to ask for. The subscription is refreshed well within it
    #[arg(long, value_name = "SECONDS", default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    expires: u32,
    /// Mark alerts from any other sender as suspicious; * stands for anything; may repeat
    #[arg(long, value_name = "PATTERN")]
    sender: Vec<String>,
    /// Mark alerts as suspicious unless this certificate, or one that it issued, signed them; may repeat
    #[arg(long, value_name = "FILE")]
    signer: Vec<PathBuf>,
    /// Let signatures with SHA-1 count
    #[arg(long, requires = "signer")]
    allow_sha1: bool,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    login: Login,
}

/// The subscriber's own idea of whom to believe. An empty list doubts nobody.
struct Expected {
    senders: Patterns,
    signers: Signers,
}

impl Expected {
    fn doubt(&self, Document { alert, bytes, charset, .. }: &Document) -> Option<String> {
        if !self.senders.0.is_empty() && !self.senders.cover(&alert.key.sender) {
            return Some("the sender is not one of those expected".into());
        }
        self.signers.enforce(bytes, *charset).err().map(|error| error.to_string())
    }
}

pub fn run(options: Options) -> Result<()> {
    static STOP: AtomicBool = AtomicBool::new(false);
    let stop = || STOP.store(true, Ordering::Relaxed);
    signals::listen(stop, stop)?;
    let signers = Signers { trust: Trust::load(&options.signer)?, allow_sha1: options.allow_sha1 };
    let expected = Expected { senders: Patterns(options.sender), signers };
    let (mut left, mut printed) = (options.count.unwrap_or(u64::MAX), Ok(()));
    let mut report = |from: &str, update: Update| {
        let text = match update {
            Update::Starting | Update::CatchingUp | Update::Link(..) => return,
            Update::Subscribed => return eprintln!("Subscribed to {from}."),
            Update::Interrupted(cause) if options.lost.is_some() => {
                return eprintln!("warning: {from}: {cause}");
            }
            Update::Interrupted(cause) => return eprintln!("warning: {cause}; trying again"),
            _ if left == 0 => return,
            Update::Alert(document) => describe(document, expected.doubt(document), options.json),
            Update::Unreadable { cause, bytes } => describe_unreadable(&cause, bytes, options.json),
        };
        printed = say(text);
        left = if printed.is_ok() { left - 1 } else { 0 };
        STOP.fetch_or(left == 0, Ordering::Relaxed);
    };
    let (target, expires) = (&options.target, options.expires);
    let channel = if options.drills { Channel::Drills } else { Channel::Public };
    match (options.lost.clone(), options.places.interest(options.service)) {
        (Some(lost), Some(interest)) => {
            let (client, user) =
                (target.network.lost_client()?, options.drills.then_some(channel.user()));
            let equip = &|server| target.equip(server);
            WatchAll { client, lost, interest, expires, user, equip }.run(&STOP, &mut report)?
        }
        (_, interest) => {
            let (server, account) = (target.server()?, options.login.account()?);
            let watch = Watch {
                uri: target.uri(channel.user()),
                server,
                account,
                interest,
                expires,
                is_relay: false,
            };
            let name = format!("{} at {}", watch.uri, watch.server);
            watch.run(&STOP, &mut |update| report(&name, update))?
        }
    }
    Ok(printed?)
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    alert: Option<AlertView<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    suspicious: Option<String>,
    document: String,
}

fn describe(
    Document { alert, bytes, charset, .. }: &Document,
    suspicious: Option<String>,
    json: bool,
) -> String {
    if json {
        return views::json(&Line {
            alert: Some(AlertView::of(alert)),
            error: None,
            suspicious,
            document: text_of(bytes, *charset),
        });
    }
    let mut table = Table::of(alert);
    table.row("SUSPICIOUS", suspicious.unwrap_or_default());
    for info in &alert.infos {
        table.info(alert, info);
        table.row(
            "where",
            info.areas.iter().map(|area| &*area.description).collect::<Vec<_>>().join("; "),
        );
        table.row("what", &info.description);
        table.row("what to do", &info.instruction);
    }
    table.0
}

fn describe_unreadable(cause: &str, bytes: &[u8], json: bool) -> String {
    let document =
        text_of(gzip::decompress(bytes, limits::ALERT_BYTES).as_deref().unwrap_or(bytes), None);
    match json {
        true => views::json(&Line { alert: None, error: Some(cause), suspicious: None, document }),
        false => {
            printable(&format!("AN ALERT THAT CANNOT BE READ ({cause}): {document}")).collect()
        }
    }
}

fn text_of(bytes: &[u8], charset: Option<&str>) -> String {
    xml::decode(bytes, charset)
        .map_or_else(|_| String::from_utf8_lossy(bytes).into_owned(), |text| text.text().to_owned())
}
