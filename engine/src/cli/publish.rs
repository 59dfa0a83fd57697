//! `capcast publish` sends an alert to a server over SIP.
//!
//! The file goes as it is, unless it is to be signed or turned into a drill. The server's warnings
//! are printed on standard error.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use capcast_client::options::{Login, Target};
use capcast_client::{Publication, Publisher, Receipt};
use capcast_model::alert::Channel;
use capcast_protocol::cap::MessageType;
use jiff::Timestamp;

use super::{reading, say};

#[derive(clap::Args)]
pub struct Options {
    /// A CAP alert, or an envelope or batch of them; - for standard input
    file: PathBuf,
    /// Only count the subscribers that it would reach
    #[arg(long)]
    dry_run: bool,
    /// Send it as a new Exercise that starts now, to the drill channel only
    #[arg(long)]
    as_drill: bool,
    /// Offer it to latecomers only for this long [default: until the alert expires]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    expires: Option<u32>,
    #[command(flatten)]
    signing: Signing,
    #[command(flatten)]
    reading: reading::Options,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    login: Login,
}

#[derive(clap::Args)]
pub struct Signing {
    /// Sign it with --cert and --key
    #[arg(long, requires = "cert")]
    sign: bool,
}

impl Signing {
    pub fn apply(&self, document: &[u8], target: &Target) -> Result<Vec<u8>> {
        Ok(match target.credential()?.filter(|_| self.sign) {
            Some(credential) => {
                capcast_trust::signature::sign(document, None, &credential)?.into_bytes()
            }
            None => document.to_vec(),
        })
    }
}

pub fn run(options: &Options) -> Result<()> {
    let channel = if options.as_drill { Channel::Drills } else { Channel::Public };
    let publisher = options.login.publisher(&options.target, channel.user())?;
    if !options.as_drill {
        return publish(options, &publisher, &reading::alert_bytes(&options.file)?, "");
    }
    for alert in options.reading.alerts(&options.file, &publisher.name)? {
        ensure!(
            alert.message_type != MessageType::Cancel,
            "a Cancel has no area, so it cannot be sent as a drill"
        );
        let drill = alert.drill(Timestamp::now());
        let name: String = capcast_protocol::text::printable(&drill.key.to_string()).collect();
        publish(options, &publisher, drill.to_xml().as_bytes(), &format!(" as the drill {name}"))?;
    }
    Ok(())
}

fn publish(options: &Options, publisher: &Publisher, document: &[u8], how: &str) -> Result<()> {
    let publication = Publication {
        document: &options.signing.apply(document, &options.target)?,
        expires: options.expires,
        dry_run: options.dry_run,
        entity_tag: None,
    };
    let receipt = publisher.publish(publication)?;
    if options.dry_run {
        let count = receipt.recipients.context("the server gave no count")?;
        say(format_args!(
            "It would reach {count} subscriber{}. Nothing was sent.",
            if count == 1 { "" } else { "s" }
        ))?;
    } else if receipt.is_held {
        say(format_args!("Held{how}: it is NOT sent until an operator releases it."))?;
    } else {
        say(format_args!("Published{how}."))?;
    }
    warn(&receipt);
    Ok(())
}

pub fn warn(receipt: &Receipt) {
    receipt.warnings.iter().for_each(|text| eprintln!("warning: {text}"));
}
