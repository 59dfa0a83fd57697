//! The configuration file's keys, as written. docs/configuration.md describes each.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use capcast_access::Role;
use capcast_client::{LostServer, Server};
use capcast_model::patterns::Patterns;
use capcast_protocol::cap::{Category, Severity};
use capcast_protocol::lost::ServerName;
use capcast_protocol::sip::digest::Algorithm;
use capcast_protocol::sip::{Transport, Uri};
use capcast_protocol::urn::ServiceUrn;
use ipnet::IpNet;
use jiff::SignedDuration;
use jiff::tz::{Offset, TimeZone};
use serde::Deserialize;
use tokio_xmpp::jid::BareJid;

use super::peers::{Emergency, Feed, Reports, Upstream, Xmpp};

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
    pub cluster: Option<super::cluster::Cluster>,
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

/// Declares a value that is written as a string, with its parser and what it should look like.
macro_rules! written_as_text {
    ($($name:ident($kind:ty) = $parse:expr, $wanted:literal;)*) => {$(
        #[derive(Clone, Debug, PartialEq, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(pub $kind);

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                let parse: fn(&str) -> Option<$kind> = $parse;
                parse(text.trim()).map(Self).ok_or_else(|| format!("{text:?} is not {}", $wanted))
            }
        }
    )*};
}

written_as_text! {
    Listener((Transport, SocketAddr)) = |text| {
        let (transport, address) = text.split_once(':')?;
        Transport::parse(transport).zip(address.parse().ok())
    }, "a listener like \"udp:0.0.0.0:5060\" or \"tcp:[::]:5060\"";

    Network(IpNet) = |text| text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)),
        "an address or a network like \"192.0.2.0/24\"";

    Seconds(u32) = |text| text.parse::<SignedDuration>().ok()?.as_secs().try_into().ok(),
        "a duration like \"90s\", \"10m\" or \"24h\"";

    LostName(ServerName) = |text| text.parse().ok(), "a DNS name with a dot, like \"lost.alerts.example\"";

    LostUrl(LostServer) = |text| text.parse().ok().filter(|server| matches!(server, LostServer::Url(_))),
        "a URL like \"https://alerts.example/lost\"";

    Service(ServiceUrn) = |text| text.parse().ok(), "a service URN like \"urn:service:warning.met\"";

    WebUrl(url::Url) = |text| url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https")), "a URL like \"https://agency.example/alerts.atom\"";
    SipUri(String) = |text| Uri::parse(text).ok().filter(|uri| Server::of_uri(uri).is_some()).map(|uri| uri.without_headers.to_owned()), "a SIP URI like \"sip:alerts@alerts.example\"";
    Jid(BareJid) = |text| text.parse().ok(), "an XMPP address like \"capcast@alerts.example\"";
    SeverityName(Severity) = Severity::parse, "a CAP severity like \"Severe\"";
    CategoryName(Category) = Category::parse, "a CAP category like \"Met\" or \"Fire\"";

    DigestAlgorithm(Algorithm) = Algorithm::parse, "\"SHA-256\" or \"MD5\"";

    Zone(TimeZone) = |text| TimeZone::get(text).ok().or_else(|| fixed_offset(text).map(TimeZone::fixed)),
        "a time zone like \"Europe/Oslo\" or \"+07:00\"";
}

fn fixed_offset(text: &str) -> Option<Offset> {
    jiff::fmt::strtime::parse("%:z", text).ok()?.offset()
}
