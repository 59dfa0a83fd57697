//! Checks the `[cluster]` table, and turns it into the cluster's settings.
//!
//! Certificates and credentials are read here already, so that `check-config` finds a bad one.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::{ConnectOptions, ServerAddr};
use capcast_cluster::Settings;

use super::file::Cluster;
use super::loader::Loader;
use super::read_text;

const DEFAULT_REPLICAS: usize = 3;
const DEFAULT_DRAIN: u32 = 3;

impl Loader<'_> {
    pub(super) fn cluster(&mut self, table: Cluster) -> Result<Settings> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
        ensure!(
            (1..=64).contains(&table.node.len()) && table.node.chars().all(is_plain),
            "node must be a name like \"fra-1\""
        );
        ensure!(
            !table.servers.is_empty(),
            "servers is empty; add one like \"nats://127.0.0.1:4222\""
        );
        for (number, url) in (1..).zip(&table.servers) {
            // The URL may hold a password, so it is not quoted.
            url.parse::<ServerAddr>().ok().with_context(|| {
                format!("server {number} is not a URL like \"nats://127.0.0.1:4222\"")
            })?;
        }
        let (replicas, password) = (
            table.replicas.unwrap_or(DEFAULT_REPLICAS),
            self.password(table.password, table.password_file)?,
        );
        ensure!((1..=5).contains(&replicas), "replicas must be from 1 to 5");
        ensure!(
            table.user.is_some() == password.is_some(),
            "give both a user and a password, or neither"
        );
        ensure!(
            table.certificate.is_some() == table.key.is_some(),
            "give both a certificate and a key, or neither"
        );
        self.watch_expiry(table.certificates.iter().chain(&table.certificate))?;
        let path = |path| self.folder.join::<PathBuf>(path);
        let settings = Settings {
            node: table.node,
            servers: table.servers,
            replicas,
            drain: Duration::from_secs(
                table.drain.map_or(DEFAULT_DRAIN, |seconds| seconds.0).into(),
            ),
            login: table.user.zip(password),
            credentials: table
                .credentials_file
                .map(|file| read_text(&path(file), &mut self.guesses))
                .transpose()?,
            certificates: table.certificates.into_iter().map(path).collect(),
            credential: table.certificate.map(path).zip(table.key.map(path)),
        };
        settings.secure(ConnectOptions::new())?;
        Ok(settings)
    }
}

/// Whether somebody on the way could read and forge what the nodes share.
pub fn is_exposed(settings: &Settings) -> bool {
    let is_local = |url: &String| {
        url.parse::<ServerAddr>().is_ok_and(|server| {
            server.host() == "localhost"
                || server.host().parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
        })
    };
    !settings.has_tls() && !settings.servers.iter().all(is_local)
}
