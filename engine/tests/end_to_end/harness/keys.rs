//! Makes an authority, certificates and keys for a test with OpenSSL, in a temporary folder.

use std::process::Command;

use capcast_trust::{Credential, Trust, tls};
use tempfile::TempDir;

use super::{Agent, Process, has_program};

/// A folder with `NAME.pem` and `NAME.key` for each certificate.
pub struct Keys(TempDir);

impl Keys {
    /// Starts with the authority `ca`, and `server`, which it has issued for 127.0.0.1.
    pub fn new() -> Option<Self> {
        let keys = has_program("openssl").then(|| Self(TempDir::new().unwrap()))?;
        keys.openssl("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN=ca -keyout ca.key -out ca.pem");
        keys.issue("server", Some("ca"));
        Some(keys)
    }

    /// A certificate that is no authority's. Its key is RSA if its name starts with "rsa".
    pub fn issue(&self, name: &str, issuer: Option<&str>) {
        self.issue_for(name, issuer, "127.0.0.1");
    }

    pub fn issue_for(&self, name: &str, issuer: Option<&str>, address: &str) {
        let key = if name.starts_with("rsa") {
            "rsa:2048"
        } else {
            "ec -pkeyopt ec_paramgen_curve:P-256"
        };
        let issuer = issuer
            .map(|issuer| format!("-CA {issuer}.pem -CAkey {issuer}.key"))
            .unwrap_or_default();
        self.openssl(&format!(
            "req -x509 -newkey {key} -nodes -days 365 -subj /CN={name} -keyout {name}.key -out {name}.pem {issuer} \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{address}"
        ));
    }

    pub fn openssl(&self, arguments: &str) {
        Process::start(
            Command::new("openssl").args(arguments.split_whitespace()).current_dir(&self.0),
        )
        .ends_with(0);
    }

    pub fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    /// A `[tls]` table, to which lines can be added.
    pub fn table(&self) -> String {
        format!(
            "[tls]\ncertificate = '{}'\nkey = '{}'\n",
            self.path("server.pem"),
            self.path("server.key")
        )
    }

    pub fn credential(&self, name: &str) -> Credential {
        Credential::load(
            self.path(&format!("{name}.pem")).as_ref(),
            self.path(&format!("{name}.key")).as_ref(),
        )
        .unwrap()
    }

    pub fn client(&self, own: Option<&str>) -> std::sync::Arc<rustls::ClientConfig> {
        tls::client(
            &Trust::load([self.path("ca.pem")]).unwrap(),
            own.map(|name| self.credential(name)).as_ref(),
        )
        .unwrap()
    }

    /// A TLS client, with this certificate of its own.
    pub fn agent(&self, server: std::net::SocketAddr, own: Option<&str>) -> Agent {
        let session = tls::connect(&self.client(own), "127.0.0.1").unwrap();
        Agent::tcp(server).wrapped("TLS", |below| rustls::StreamOwned::new(session, below))
    }
}
