//! Command-line options that all clients share.

use std::path::PathBuf;

use capcast_protocol::sip::HostPort;
use capcast_protocol::text::decode_file;

use crate::{Error, Publisher, Server};

/// The publisher that `capcast serve` sets up when it has no configuration file.
pub const LOCAL_PUBLISHER: &str = "local";
pub const LOCAL_PASSWORD_FILE: &str = "capcast-data/publisher.password";
const PASSWORD_VARIABLE: &str = "CAPCAST_PASSWORD";

#[derive(clap::Args)]
#[command(next_help_heading = "Server")]
pub struct Target {
    /// The server or a proxy in front of it, as [udp:|tcp:]HOST[:PORT]
    #[arg(short, long, env = "CAPCAST_SERVER", default_value = "tcp:127.0.0.1:5060")]
    pub server: Server,
    /// The server's SIP domain [default: the host in --server]
    #[arg(long, env = "CAPCAST_DOMAIN", value_parser = host)]
    domain: Option<String>,
}

fn host(text: &str) -> Result<String, &'static str> {
    HostPort::parse(text).map(|_| text.to_owned()).ok_or("give a host name like alerts.example")
}

impl Target {
    pub fn uri(&self, user: &str) -> String {
        format!("sip:{user}@{}", self.domain.as_ref().unwrap_or(&self.server.host))
    }
}

/// There is no option for the password itself, which other users could see in the process list.
#[derive(clap::Args)]
#[command(next_help_heading = "Publisher")]
pub struct Login {
    /// The publisher's name
    #[arg(short, long, env = "CAPCAST_USER", default_value = LOCAL_PUBLISHER)]
    user: String,
    /// A file with the publisher's password [default: $CAPCAST_PASSWORD, or else capcast-data/publisher.password]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl Login {
    /// A publisher for this user part of the target's domain.
    pub fn publisher(&self, target: &Target, resource: &str) -> Result<Publisher, Error> {
        let password = match (&self.password_file, std::env::var(PASSWORD_VARIABLE)) {
            (None, Ok(password)) => password,
            (path, _) => {
                let path = path.clone().unwrap_or(LOCAL_PASSWORD_FILE.into());
                password_in(&std::fs::read(&path).map_err(|error| Error::NoPassword(path, error))?)
            }
        };
        Ok(Publisher {
            server: target.server.clone(),
            uri: target.uri(resource),
            name: self.user.clone(),
            password,
        })
    }
}

/// A password file's content, less the line end that editors add.
pub fn password_in(file: &[u8]) -> String {
    decode_file(file).0.trim_end_matches('\n').to_owned()
}
