//! `capcast report` plays a sensor (RFC 8876).
//!
//! It makes a data-only alert with a location, and sends that to an aggregator or as an emergency
//! call.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use capcast_client::Report;
use capcast_client::options::{Login, Target};
use capcast_protocol::cap::{
    self, Alert, AlertKey, Area, Category, Certainty, Dialect, Info, MessageType, Pair, Scope,
    Severity, Status, Urgency,
};
use capcast_protocol::data_only::Content;
use capcast_protocol::location::Location;
use capcast_protocol::pidf::Pidf;
use capcast_protocol::sip::Uri;
use capcast_protocol::text::printable;
use capcast_protocol::urn::ServiceUrn;
use jiff::Timestamp;

use super::places::Places;
use super::{publish, reading, say};

const TIMEOUT: Duration = Duration::from_secs(32);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("place"))]
pub struct Options {
    /// What has happened, like BURGLARY
    #[arg(required_unless_present_any = ["file", "cancel"])]
    event: Option<String>,
    /// Send this CAP document as it is, in place of making one
    #[arg(long, conflicts_with_all = ["event", "incident", "test", "parameter"])]
    file: Option<PathBuf>,
    /// An aggregator's SIP URI; or for an emergency call sos, sos.fire and so on [default: sip:aggregator@DOMAIN]
    #[arg(long, value_name = "URI|SERVICE", value_parser = destination)]
    to: Option<String>,
    /// The sensor's own SIP URI, and so the alert's sender [default: sip:USER@DOMAIN]
    #[arg(long, value_name = "URI", value_parser = sip_uri)]
    from: Option<String>,
    #[command(flatten)]
    places: Places,
    /// Do not let proxies route by the location
    #[arg(long)]
    no_routing: bool,
    /// The incident that an earlier report began, of which this is an Update [default: a new one]
    #[arg(long, value_name = "NAME")]
    incident: Option<String>,
    /// The incident is over, or was a false alarm
    #[arg(long, requires = "incident")]
    cancel: bool,
    /// A CAP category
    #[arg(long, default_value = "Safety", value_parser = |text: &str| Category::parse(text).ok_or("give one like Fire, Security or Health"))]
    category: Category,
    /// A CAP severity
    #[arg(long, default_value = "Unknown", value_parser = |text: &str| Severity::parse(text).ok_or("give Extreme, Severe, Moderate, Minor or Unknown"))]
    severity: Severity,
    /// A reading; may repeat
    #[arg(long, value_name = "NAME=VALUE", value_parser = reading)]
    parameter: Vec<Pair>,
    /// Mark it as a Test
    #[arg(long)]
    test: bool,
    #[command(flatten)]
    signing: publish::Signing,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    login: Login,
}

fn sip_uri(text: &str) -> Result<String, &'static str> {
    Uri::parse(text)
        .map(|_| text.to_owned())
        .map_err(|_| "give a SIP URI like sip:sensor1@example.com")
}

fn destination(text: &str) -> Result<String, &'static str> {
    let service = text.parse::<ServiceUrn>().or_else(|_| format!("urn:service:{text}").parse());
    service.map(|service| service.to_string()).or_else(|_| sip_uri(text))
}

fn reading(text: &str) -> Result<Pair, &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it like TEMPERATURE=93")?;
    Ok(Pair { name: name.into(), value: value.into() })
}

pub fn run(options: Options) -> Result<()> {
    let (target, account) = (&options.target, options.login.account_or_local()?);
    let from = options
        .from
        .clone()
        .unwrap_or_else(|| target.uri(account.as_ref().map_or("sensor", |(name, _)| name)));
    let (alert, bytes) = match &options.file {
        Some(path) => {
            let mut documents = cap::read(&reading::alert_bytes(path)?, None, &Dialect::default())
                .with_context(|| path.display().to_string())?;
            ensure!(documents.len() == 1, "a report is one alert, and not a batch");
            documents.swap_remove(0).map(|document| (document.alert, document.bytes))?
        }
        None => {
            let alert = compose(&options, &from);
            (alert.clone(), alert.to_xml().into_bytes())
        }
    };
    let location = options
        .places
        .locations()
        .pop()
        .or_else(|| alert.infos.iter().flat_map(|info| &info.areas).find_map(location_of));
    let pidf = location
        .map(|location| Pidf { location, may_pass_on: false, keep_until: None }.to_xml(&from));
    let document = options.signing.apply(&bytes, target)?;
    let report = Report {
        from: &from,
        to: &options.to.unwrap_or_else(|| target.uri("aggregator")),
        content: Content {
            alert: &document,
            charset: None,
            pidf: pidf.as_deref(),
            allows_routing: !options.no_routing,
        },
        headers: &[],
        login: account.as_ref().map(|(name, password)| (&**name, &**password)),
        patience: TIMEOUT,
    };
    let acknowledgement = report.send(&target.server()?)?;
    acknowledgement.warnings.iter().for_each(|text| eprintln!("warning: {text}"));
    ensure!(
        acknowledgement.alert_error.is_none(),
        "the message was taken, but not its alert: {}",
        acknowledgement.alert_error.unwrap_or_default()
    );
    let incident =
        Some(printable(&alert.incidents).collect::<String>()).filter(|name| !name.is_empty());
    Ok(say(format_args!(
        "Reported{}.",
        incident.map(|name| format!(", as the incident {name}")).unwrap_or_default()
    ))?)
}

/// By the profile in RFC 8876 §4.2: our URI as the sender, an incident, Private, and no area.
fn compose(options: &Options, from: &str) -> Alert {
    let random = || hex::encode(rand::random::<[u8; 8]>());
    let info = options.event.as_ref().map(|event| Info {
        urgency: Urgency::Immediate,
        severity: options.severity,
        certainty: Certainty::Likely,
        parameters: options.parameter.clone(),
        ..Info::new(options.category, event)
    });
    Alert {
        status: if options.test { Status::Test } else { Status::Actual },
        message_type: match options.incident {
            Some(_) if options.cancel => MessageType::Cancel,
            Some(_) => MessageType::Update,
            None => MessageType::Alert,
        },
        scope: Scope::Private,
        incidents: options.incident.clone().unwrap_or_else(random),
        infos: info.into_iter().collect(),
        ..Alert::new(AlertKey {
            sender: from.to_owned(),
            identifier: random(),
            sent: Timestamp::now().into(),
        })
    }
}

/// An alert's own area is copied into the PIDF-LO.
fn location_of(area: &Area) -> Option<Location> {
    let circle = area.circles.first().map(|circle| Location::Circle {
        centre: circle.centre,
        radius: circle.radius_kilometres * 1000.0,
    });
    circle.or_else(|| {
        Some(Location::Polygon { exterior: area.polygons.first()?.clone(), interiors: Vec::new() })
    })
}
