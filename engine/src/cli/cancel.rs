//! `capcast cancel` calls off an alert.
//!
//! It writes the Cancel from the file that was published, or from the alert's name, and publishes
//! it over SIP.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use capcast_client::Publication;
use capcast_client::options::{Login, Target};
use capcast_model::alert::{Channel, DEFAULT_CANCEL_NOTE};
use capcast_protocol::cap::{Alert, AlertKey, MessageType, Status};
use capcast_protocol::text::printable;
use jiff::Timestamp;

use super::{publish, reading, say};

#[derive(clap::Args)]
pub struct Options {
    /// The file that was published, or the alert's name as SENDER,IDENTIFIER,SENT
    alert: String,
    /// The reason, which recipients are shown
    #[arg(long, default_value = DEFAULT_CANCEL_NOTE)]
    note: String,
    /// The name is that of a drill. A file says so itself
    #[arg(long)]
    drill: bool,
    #[command(flatten)]
    signing: publish::Signing,
    #[command(flatten)]
    reading: reading::Options,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    login: Login,
}

pub fn run(options: &Options) -> Result<()> {
    let publisher = options.login.publisher(&options.target, Channel::Public.user())?;
    let path = Path::new(&options.alert);
    let alerts = if options.alert.contains(',') && !path.exists() {
        let key = AlertKey::parse(&options.alert)
            .context("that is neither a file nor SENDER,IDENTIFIER,SENT")?;
        vec![Alert {
            status: if options.drill { Status::Exercise } else { Status::Actual },
            ..Alert::new(key)
        }]
    } else {
        options.reading.alerts(path, &publisher.name)?
    };
    ensure!(
        !options.drill || alerts.iter().all(|alert| alert.status != Status::Actual),
        "that file is a live alert; to cancel a drill of it, give the name that --as-drill printed"
    );
    for alert in alerts {
        ensure!(
            alert.message_type != MessageType::Cancel,
            "that is itself a Cancel; send it with `capcast publish`"
        );
        let document = alert.cancellation(Timestamp::now(), &options.note).to_xml();
        let receipt = publisher.publish(Publication {
            document: &options.signing.apply(document.as_bytes(), &options.target)?,
            ..Publication::default()
        })?;
        say(format_args!(
            "{} a Cancel for {}.",
            if receipt.is_held { "An operator must release" } else { "Sent" },
            printable(&alert.key.to_string()).collect::<String>()
        ))?;
        publish::warn(&receipt);
    }
    Ok(())
}
