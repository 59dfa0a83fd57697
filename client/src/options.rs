//! The command-line options that say which server to use and how to log in. The client commands and
//! the load generator share them, so that they are spelled the same everywhere. The defaults reach
//! an engine that was started without a configuration in the same folder.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use capcast_protocol::sip::HostPort;
use capcast_protocol::text::decode_file;
use capcast_trust::{Credential, FileError, Trust, tls};

use crate::{Dns, Error, LostClient, Publisher, Server};

/// The publisher that `capcast serve` sets up when it has no configuration file.
pub const LOCAL_PUBLISHER: &str = "local";
pub const LOCAL_PASSWORD_FILE: &str = "capcast-data/publisher.password";
const LOST_TIMEOUT: Duration = Duration::from_secs(20);
const PASSWORD_VARIABLE: &str = "CAPCAST_PASSWORD";

#[derive(clap::Args)]
#[command(next_help_heading = "Server")]
pub struct Target {
    /// The server or a proxy in front of it, as [udp:|tcp:|tls:]HOST[:PORT]
    #[arg(short, long, env = "CAPCAST_SERVER", default_value = "tcp:127.0.0.1:5060")]
    server: Server,
    /// The server's SIP domain [default: the host in --server]
    #[arg(long, env = "CAPCAST_DOMAIN", value_parser = host)]
    domain: Option<String>,
    #[command(flatten)]
    pub network: Network,
    /// Our own certificate, for TLS and for --sign
    #[arg(long, env = "CAPCAST_CERT", value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "CAPCAST_KEY", value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Network {
    /// For TLS: the server's certificate, or its authority's [default: the system's authorities]
    #[arg(long, env = "CAPCAST_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The name server to ask for SIP and LoST servers [default: the system's]
    #[arg(long, env = "CAPCAST_DNS", value_name = "ADDRESS[:PORT]", value_parser = name_server)]
    dns: Option<SocketAddr>,
}

impl Network {
    pub fn lost_client(&self) -> Result<LostClient, FileError> {
        Ok(LostClient::new(&Trust::load(&self.ca)?, Dns(self.dns), LOST_TIMEOUT))
    }
}

fn name_server(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
    address.map_err(|_| "give an address like 192.0.2.53 or [2001:db8::53]:53")
}

fn host(text: &str) -> Result<String, &'static str> {
    HostPort::parse(text).map(|_| text.to_owned()).ok_or("give a host name like alerts.example")
}

impl Target {
    pub fn server(&self) -> Result<Server, Error> {
        self.equip(self.server.clone())
    }

    /// Gives any server our certificates and our name server.
    pub fn equip(&self, mut server: Server) -> Result<Server, Error> {
        if self.network.ca.is_some() || self.cert.is_some() || server.transport().is_secure() {
            server.tls =
                Some(tls::client(&Trust::load(&self.network.ca)?, self.credential()?.as_ref())?);
        }
        server.dns = Dns(self.network.dns);
        Ok(server)
    }

    pub fn credential(&self) -> Result<Option<Credential>, FileError> {
        self.cert
            .as_ref()
            .zip(self.key.as_ref())
            .map(|(certificate, key)| Credential::load(certificate, key))
            .transpose()
    }

    pub fn uri(&self, user: &str) -> String {
        format!("sip:{user}@{}", self.domain.as_ref().unwrap_or(&self.server.host))
    }
}

/// There is no option for the password itself, which other users could see in the process list.
#[derive(clap::Args)]
#[command(next_help_heading = "Login")]
pub struct Login {
    /// The account's name [default: local; for watch, none]
    #[arg(short, long, env = "CAPCAST_USER")]
    user: Option<String>,
    /// A file with its password [default: $CAPCAST_PASSWORD, or else capcast-data/publisher.password]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl Login {
    /// A publisher for this user part of the target's domain.
    pub fn publisher(&self, target: &Target, resource: &str) -> Result<Publisher, Error> {
        let password = match self.password() {
            // A client certificate may be all that the server wants.
            Err(_)
                if target.cert.is_some()
                    && target.server.transport().is_secure()
                    && self.password_file.is_none() =>
            {
                String::new()
            }
            password => password?,
        };
        let name = self.user.clone().unwrap_or(LOCAL_PUBLISHER.into());
        Ok(Publisher { server: target.server()?, uri: target.uri(resource), name, password })
    }

    /// The name and password, by default those of the local engine.
    pub fn credentials(&self) -> Result<(String, String), Error> {
        Ok((self.user.clone().unwrap_or(LOCAL_PUBLISHER.into()), self.password()?))
    }

    /// The name and password, if a name was given.
    pub fn account(&self) -> Result<Option<(String, String)>, Error> {
        self.user.clone().map(|name| Ok((name, self.password()?))).transpose()
    }

    /// The same, or else the local publisher if its password is at hand.
    pub fn account_or_local(&self) -> Result<Option<(String, String)>, Error> {
        Ok(self.account()?.or_else(|| Some((LOCAL_PUBLISHER.into(), self.password().ok()?))))
    }

    fn password(&self) -> Result<String, Error> {
        if let (None, Ok(password)) = (&self.password_file, std::env::var(PASSWORD_VARIABLE)) {
            return Ok(password);
        }
        let path = self.password_file.clone().unwrap_or(LOCAL_PASSWORD_FILE.into());
        Ok(password_in(&std::fs::read(&path).map_err(|error| Error::NoPassword(path, error))?))
    }
}

/// A password file's content, less the line end that editors add.
pub fn password_in(file: &[u8]) -> String {
    decode_file(file).0.trim_end_matches('\n').to_owned()
}
