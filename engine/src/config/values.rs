//! The values that the configuration writes as text, such as listeners, durations and networks.
//!
//! Each is parsed as the file is read, so that a mistake is reported with its line and an example
//! of what is wanted.

use std::net::{IpAddr, SocketAddr};

use capcast_client::{LostServer, Server};
use capcast_protocol::cap::{Category, Severity};
use capcast_protocol::lost::ServerName;
use capcast_protocol::sip::digest::Algorithm;
use capcast_protocol::sip::{Transport, Uri};
use capcast_protocol::urn::ServiceUrn;
use ipnet::IpNet;
use jid::BareJid;
use jiff::SignedDuration;
use jiff::tz::{Offset, TimeZone};
use serde::Deserialize;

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
        "a time zone like \"+07:00\", or one of the system's tzdata like \"Europe/Oslo\"";
}

fn fixed_offset(text: &str) -> Option<Offset> {
    jiff::fmt::strtime::parse("%:z", text).ok()?.offset()
}
