//! The settings of the `[cluster]` table, and how they secure the connection to NATS.
//!
//! They are read once at the start, and a change takes a restart.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::ConnectOptions;
use capcast_trust::{Credential, Trust, tls};

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub node: String,
    pub servers: Vec<String>,
    pub replicas: usize,
    /// How long a node that is stopping goes on serving, while its route is withdrawn.
    pub drain: Duration,
    pub login: Option<(String, String)>,
    /// The text of a `.creds` file.
    pub credentials: Option<String>,
    pub certificates: Vec<PathBuf>,
    /// Our own certificate and key.
    pub credential: Option<(PathBuf, PathBuf)>,
}

impl Settings {
    pub fn has_tls(&self) -> bool {
        !self.certificates.is_empty()
            || self.credential.is_some()
            || self.servers.iter().any(|url| url.starts_with("tls:"))
    }

    /// Adds our login and certificates.
    pub fn secure(&self, mut options: ConnectOptions) -> Result<ConnectOptions> {
        if let Some((user, password)) = self.login.clone() {
            options = options.user_and_password(user, password);
        }
        if let Some(text) = &self.credentials {
            options = options.credentials(text).context("the credentials_file cannot be read")?;
        }
        let credential = self
            .credential
            .as_ref()
            .map(|(certificate, key)| Credential::load(certificate, key))
            .transpose()?;
        if self.has_tls() {
            let config = tls::client(&Trust::load(&self.certificates)?, credential.as_ref())?;
            options =
                options.require_tls(true).tls_client_config(rustls::ClientConfig::clone(&config));
        }
        Ok(options)
    }
}
