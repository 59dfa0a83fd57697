//! Reads and checks the configuration.
//!
//! The result has two halves. [`Settings`] take a restart to change, and the [`Policy`] is replaced
//! by a reload. No other crate knows the file: each defines the settings that it needs, and they
//! are filled in here.

mod cluster;
mod file;
mod loader;
mod lost;
mod peers;
mod policy;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use capcast_protocol::sip::digest::Algorithm;
use capcast_protocol::sip::{HostPort, Transport};
use capcast_protocol::text::decode_file;
pub use file::Web;
use ipnet::IpNet;
use loader::Loader;
pub use policy::{LivePolicy, Policy};

const DEFAULT_MIN_EXPIRES: u32 = 60;
const DEFAULT_MAX_EXPIRES: u32 = 24 * 3600;
const DEFAULT_MAX_SUBSCRIPTIONS: u32 = 20_000_000;
/// RFC 6665 §4.2.1.1 does not allow an hour or more to be refused as too brief.
const LONGEST_MIN_EXPIRES: u32 = 3600;
const LONGEST_MAX_EXPIRES: u32 = 30 * 24 * 3600;
const MOST_SHARDS: u16 = 1024;

pub struct Config {
    pub settings: Settings,
    pub policy: Policy,
    /// About files whose encoding had to be guessed.
    guesses: Vec<String>,
}

/// What takes a restart to change.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub shards: u16,
    pub domain: String,
    pub listen: Vec<(Transport, SocketAddr)>,
    pub advertise: Option<String>,
    pub xdp_interface: Option<String>,
    pub trusted_proxies: Vec<IpNet>,
    pub min_expires: u32,
    pub max_expires: u32,
    pub max_subscriptions: u32,
    pub digest_algorithms: Vec<Algorithm>,
    pub extreme_skips_wait: bool,
    pub http: Option<Web>,
    pub admin: Option<Web>,
    pub cluster: Option<capcast_cluster::Settings>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut guesses = Vec::new();
        let parsed = Self::parse(&read_text(path, &mut guesses)?, folder);
        let mut config = parsed.with_context(|| path.display().to_string())?;
        config.guesses.extend(guesses);
        Ok(config)
    }

    /// Relative paths start at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        // The parser's own report quotes the line, which may hold a password.
        let mut file: file::File = toml::from_str(text).map_err(|error| {
            let line = 1 + text
                .bytes()
                .take(error.span().map_or(0, |span| span.start))
                .filter(|&b| b == b'\n')
                .count();
            anyhow!("line {line}: {}", error.message().trim_end())
        })?;
        let mut loader = Loader { folder, guesses: Vec::new(), validities: Default::default() };
        let (mut policy, sip) = (loader.policy(&mut file)?, file.sip);
        let settings = Settings {
            data_dir: folder.join(file.data_dir),
            shards: file.shards.unwrap_or_else(|| {
                std::thread::available_parallelism().map_or(1, |n| n.get() as u16)
            }),
            domain: sip.domain,
            listen: sip.listen.into_iter().map(|listener| listener.0).collect(),
            advertise: sip.advertise,
            xdp_interface: sip.xdp_interface,
            trusted_proxies: sip.trusted_proxies.into_iter().map(|network| network.0).collect(),
            min_expires: sip.min_expires.map_or(DEFAULT_MIN_EXPIRES, |seconds| seconds.0),
            max_expires: sip.max_expires.map_or(DEFAULT_MAX_EXPIRES, |seconds| seconds.0),
            max_subscriptions: sip.max_subscriptions.unwrap_or(DEFAULT_MAX_SUBSCRIPTIONS),
            digest_algorithms: match sip.digest_algorithms {
                Some(listed) => listed.into_iter().map(|algorithm| algorithm.0).collect(),
                None => vec![Algorithm::Sha256, Algorithm::Md5],
            },
            extreme_skips_wait: file.pacing.extreme_skips_wait,
            http: file.http,
            admin: file.admin,
            cluster: file
                .cluster
                .map(|table| loader.cluster(table))
                .transpose()
                .context("[cluster]")?,
        };
        policy.admin.certificates = loader.validities.take();
        settings.check()?;
        settings.check_policy(&policy)?;
        Ok(Self { settings, policy, guesses: loader.guesses })
    }

    /// What is allowed but is probably not meant.
    pub fn doubts(&self) -> Vec<String> {
        let Self { settings, policy, .. } = self;
        let lacks_tcp = |&&(transport, address): &&(Transport, SocketAddr)| {
            transport == Transport::Udp && !settings.listen.contains(&(Transport::Tcp, address))
        };
        let mut doubts: Vec<_> = (settings.listen.iter().filter(lacks_tcp))
            .map(|(_, address)| format!("SIP expects a TCP listener beside udp:{address}"))
            .collect();
        doubts.extend_from_slice(&self.guesses);
        doubts.extend(policy.admin.certificate_problems(jiff::Timestamp::now()));
        if policy.lost.is_some() && settings.http.is_none() {
            doubts.push("there is no [http] listener for the LoST server".into());
        }
        if settings.cluster.as_ref().is_some_and(cluster::is_exposed) {
            doubts.push("whoever can change what goes to and from NATS can send alerts; use TLS for [cluster]".into());
        }
        if policy.access.publishers.as_slice().is_empty() {
            doubts.push("there is no [[publisher]], so no alert can be published".into());
        }
        if settings.trusted_proxies.iter().any(|network| network.prefix_len() == 0) {
            doubts.push("sip.trusted_proxies trusts everyone, which switches off the guards against amplification".into());
        }
        if !policy.admin.operators.iter().any(|operator| operator.is_approver)
            && policy.access.publishers.iter().any(|known| known.guards.approve_above.is_some())
        {
            doubts.push(
                "no [[operator]] has the role \"approver\", to release the alerts that approve_above holds".into(),
            );
        }
        if settings.admin.is_some_and(|admin| !admin.tls && !admin.listen.ip().is_loopback())
            && !policy.admin.operators.is_empty()
        {
            doubts.push("without admin.tls, operators can log in only from loopback or through a trusted proxy".into());
        }
        doubts
    }
}

impl Settings {
    pub fn check_policy(&self, policy: &Policy) -> Result<()> {
        let needs_tls = self.listen.iter().any(|(transport, _)| transport.is_secure())
            || [self.http, self.admin].iter().flatten().any(|web| web.tls);
        ensure!(
            !needs_tls || policy.tls.is_some(),
            "a listener has TLS, so [tls] must give a certificate and a key"
        );
        Ok(())
    }

    fn check(&self) -> Result<()> {
        ensure!((1..=MOST_SHARDS).contains(&self.shards), "shards must be from 1 to {MOST_SHARDS}");
        let port_of = |text: &str| {
            let is_plain = text.len() < 256 && !text.contains(char::is_whitespace);
            HostPort::parse(text).filter(|_| is_plain).map(|parsed| parsed.port)
        };
        ensure!(
            port_of(&self.domain) == Some(None),
            "sip.domain must be a host name like \"alerts.example\""
        );
        ensure!(
            self.advertise.as_deref().is_none_or(|text| port_of(text).is_some()),
            "sip.advertise must be a host with an optional port, like \"alerts.example:5060\""
        );
        ensure!(
            !self.listen.is_empty(),
            "sip.listen is empty; add a listener like \"udp:127.0.0.1:5060\""
        );
        if let Some((transport, address)) =
            first_repeat(&self.listen).filter(|(_, address)| address.port() != 0)
        {
            bail!("sip.listen has {}:{address} twice", transport.lower());
        }
        ensure!(self.min_expires <= LONGEST_MIN_EXPIRES, "sip.min_expires may be at most 1h");
        ensure!(
            (self.min_expires.max(1)..=LONGEST_MAX_EXPIRES).contains(&self.max_expires),
            "sip.max_expires must be from sip.min_expires to 720h"
        );
        ensure!(self.max_subscriptions > 0, "sip.max_subscriptions must be at least 1");
        ensure!(!self.digest_algorithms.is_empty(), "sip.digest_algorithms is empty");
        Ok(())
    }
}

fn first_repeat<T: PartialEq>(items: &[T]) -> Option<&T> {
    items.iter().enumerate().find(|(at, item)| items[..*at].contains(item)).map(|(_, item)| item)
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn read_text(path: &Path, guesses: &mut Vec<String>) -> Result<String> {
    let (text, guessed) = decode_file(&read(path)?);
    guesses.extend(
        guessed
            .map(|name| format!("{} is not valid UTF-8, and was read as {name}", path.display())),
    );
    Ok(text)
}
