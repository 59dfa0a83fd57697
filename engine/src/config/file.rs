//! The configuration file's tables and keys, as they are written. docs/configuration.md describes
//! each.
//!
//! An unknown key is an error, since a misspelt guard would otherwise be off without anyone
//! knowing.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use capcast_access::Role;
use capcast_model::patterns::Patterns;
use serde::Deserialize;

use super::values::{
    CategoryName, DigestAlgorithm, Jid, Listener, LostName, LostUrl, Network, Seconds, Service,
    SeverityName, SipUri, WebUrl, Zone,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(default = "default_data_dir")]
    pub data_dir: PathBuf,
    pub shards: Option<u16>,
    pub sip: Sip,
    #[serde(default)]
    pub pacing: Pacing,
    #[serde(default)]
    pub proxy: Vec<Proxy>,
    pub http: Option<Web>,
    pub admin: Option<Web>,
    pub console: Option<Console>,
    #[serde(default)]
    pub publisher: Vec<Publisher>,
    pub tls: Option<Tls>,
    #[serde(default)]
    pub subscriber: Vec<Subscriber>,
    #[serde(default)]
    pub operator: Vec<Operator>,
    #[serde(default)]
    pub identity: Vec<Identity>,
    #[serde(default)]
    pub gazetteer: Vec<Gazetteer>,
    pub lost: Option<Lost>,
    #[serde(default)]
    pub reports: Reports,
    #[serde(default)]
    pub emergency: Emergency,
    #[serde(default)]
    pub upstream: Vec<Upstream>,
    #[serde(default)]
    pub feed: Vec<Feed>,
    pub xmpp: Option<Xmpp>,
    pub cluster: Option<Cluster>,
}

fn default_data_dir() -> PathBuf {
    "data".into()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sip {
    pub domain: String,
    pub listen: Vec<Listener>,
    pub advertise: Option<String>,
    pub xdp_interface: Option<String>,
    #[serde(default)]
    pub trusted_proxies: Vec<Network>,
    pub min_expires: Option<Seconds>,
    pub max_expires: Option<Seconds>,
    pub max_subscriptions: Option<u32>,
    pub digest_algorithms: Option<Vec<DigestAlgorithm>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Pacing {
    pub extreme_skips_wait: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proxy {
    pub address: Network,
    pub max_message_bytes: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Web {
    pub listen: SocketAddr,
    #[serde(default)]
    pub tls: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    #[serde(default)]
    pub proxy_certificates: Vec<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Publisher {
    pub name: String,
    /// Any value, so that an error for one of the wrong type cannot quote it.
    pub password: Option<toml::Value>,
    pub password_file: Option<PathBuf>,
    #[serde(default)]
    pub identities: Patterns,
    #[serde(default)]
    pub client_certificates: Vec<PathBuf>,
    pub senders: Patterns,
    pub signers: Option<Vec<PathBuf>>,
    #[serde(default)]
    pub allow_sha1: bool,
    #[serde(default)]
    pub reports_only: bool,
    pub categories: Option<Vec<CategoryName>>,
    pub jurisdiction: Option<PathBuf>,
    pub max_recipients: Option<u64>,
    pub max_per_minute: Option<u32>,
    pub approve_above: Option<u64>,
    pub time_zone: Option<Zone>,
    #[serde(default)]
    pub buddhist_era: bool,
    #[serde(default)]
    pub longitude_first: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subscriber {
    pub name: String,
    pub password: Option<toml::Value>,
    pub password_file: Option<PathBuf>,
    #[serde(default)]
    pub identities: Patterns,
    #[serde(default)]
    pub client_certificates: Vec<PathBuf>,
    #[serde(default)]
    pub restrictions: Patterns,
    #[serde(default)]
    pub addresses: Patterns,
    #[serde(default)]
    pub reports: Patterns,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Operator {
    pub name: String,
    pub password: Option<toml::Value>,
    pub password_file: Option<PathBuf>,
    #[serde(default)]
    pub roles: Vec<Role>,
    pub publisher: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Console {
    pub tiles: String,
    #[serde(default)]
    pub attribution: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    pub identities: Patterns,
    pub certificates: Vec<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gazetteer {
    pub file: PathBuf,
    #[serde(default)]
    pub geocodes: BTreeMap<String, String>,
    #[serde(default)]
    pub civic: BTreeMap<String, String>,
    #[serde(default)]
    pub publishers: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lost {
    pub source: LostName,
    pub lifetime: Option<Seconds>,
    #[serde(default)]
    pub mapping: Vec<LostMapping>,
    #[serde(default)]
    pub peer: Vec<LostPeer>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LostMapping {
    pub service: Service,
    pub name: String,
    pub language: Option<String>,
    pub boundary: Option<PathBuf>,
    #[serde(default)]
    pub civic: Vec<BTreeMap<String, String>>,
    pub uris: Vec<String>,
    pub service_number: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LostPeer {
    pub name: LostName,
    pub url: Option<LostUrl>,
    #[serde(default)]
    pub certificates: Vec<PathBuf>,
    #[serde(default)]
    pub services: Vec<Service>,
    pub boundary: Option<PathBuf>,
    #[serde(default)]
    pub civic: Vec<BTreeMap<String, String>>,
    #[serde(default)]
    pub redirect: bool,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Reports {
    pub fetch_from: Patterns,
    pub certificates: Vec<PathBuf>,
    pub webhook: Option<WebUrl>,
    pub webhook_secret: Option<toml::Value>,
    pub webhook_secret_file: Option<PathBuf>,
    pub escalate_from: Option<SeverityName>,
    pub escalate_to: Option<Service>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Emergency {
    pub default_route: Option<SipUri>,
    pub unverified_per_minute: Option<u32>,
    pub unverified_per_minute_in_all: Option<u32>,
    pub certificates: Vec<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upstream {
    pub name: String,
    pub publisher: String,
    pub uri: SipUri,
    pub user: Option<String>,
    pub password: Option<toml::Value>,
    pub password_file: Option<PathBuf>,
    #[serde(default)]
    pub certificates: Vec<PathBuf>,
    #[serde(default)]
    pub allow_unprotected: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Feed {
    pub name: String,
    pub publisher: String,
    pub url: WebUrl,
    pub interval: Option<Seconds>,
    #[serde(default)]
    pub hosts: Patterns,
    #[serde(default)]
    pub certificates: Vec<PathBuf>,
    #[serde(default)]
    pub allow_unprotected: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Xmpp {
    pub account: Jid,
    pub password: Option<toml::Value>,
    pub password_file: Option<PathBuf>,
    pub server: Option<String>,
    pub tls: Option<bool>,
    #[serde(default)]
    pub certificates: Vec<PathBuf>,
    pub service: Jid,
    pub node: Option<String>,
    pub drill_node: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    pub node: String,
    pub servers: Vec<String>,
    pub replicas: Option<usize>,
    pub drain: Option<Seconds>,
    pub user: Option<String>,
    pub password: Option<toml::Value>,
    pub password_file: Option<PathBuf>,
    pub credentials_file: Option<PathBuf>,
    #[serde(default)]
    pub certificates: Vec<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}
