//! Writes the head of a NOTIFY. One alert can take millions of these, so they do not go through the
//! general [`Writer`](super::Writer). The text that is the same for many is prepared beforehand,
//! and most values are copied without a check for line breaks.

use super::syntax::split_first;
use super::{
    Address, BRANCH_COOKIE, EVENT_PACKAGE, OneLine, Rates, SubscriptionState, Transport, Uri, Value,
};

/// The notifier's Contact: a self-made GRUU (RFC 5627 §3.1.1, RFC 6665 §4.5.1).
#[derive(Clone, Copy, Debug)]
pub struct LocalTarget<'a> {
    /// Whether the scheme is `sips`.
    pub secure: bool,
    pub user: &'a str,
    pub host_port: &'a str,
    pub transport: Transport,
}

impl Value for LocalTarget<'_> {
    #[inline]
    fn write_to(&self, out: &mut Vec<u8>) {
        let scheme = if self.secure { "<sips:" } else { "<sip:" };
        (OneLine(scheme), OneLine(self.user), "@", OneLine(self.host_port)).write_to(out);
        let transport = match self.transport {
            Transport::Udp => None,
            Transport::Tls if self.secure => None,
            Transport::Wss => Some("ws"),
            other => Some(other.lower()),
        };
        transport.map(|name| (OneLine(";transport="), OneLine(name))).write_to(out);
        ";gr>".write_to(out);
    }
}

/// The top Via of a NOTIFY up to the end of the magic cookie, which is the same for a whole hop.
pub fn via_start(transport: Transport, host_port: &str) -> String {
    format!("SIP/2.0/{} {host_port};branch={BRANCH_COOKIE}", transport.upper())
}

/// None of the text may have a line break in it.
#[derive(Clone, Copy, Debug)]
pub struct Notify<'a, Branch, Tag> {
    pub remote_target: &'a str,
    /// The route set, separated by commas; may be empty.
    pub routes: &'a str,
    /// Whether the first route lacks `lr`.
    pub strict_routing: bool,
    /// From [`via_start`].
    pub via_start: &'a str,
    /// What follows the magic cookie.
    pub branch: Branch,
    /// With `rport`, answers come back to the socket that sent this, even through a NAT.
    pub wants_rport: bool,
    pub local_uri: &'a str,
    pub local_tag: Tag,
    /// Written end to end.
    pub remote_uri: [&'a str; 2],
    /// Empty if the subscriber gave none, as is `event_id`.
    pub remote_tag: &'a str,
    pub call_id: &'a str,
    pub cseq: u32,
    /// A [`LocalTarget`], written out.
    pub contact: &'a str,
    pub event_id: &'a str,
    pub state: SubscriptionState<'a>,
    pub rates: Rates,
}

/// Fixed text, line ends and all.
struct Verbatim(&'static str);

impl Value for Verbatim {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.0.as_bytes());
    }
}

/// Nothing, if the value is empty.
#[inline(always)]
fn optional(name: &'static str, value: &str, out: &mut Vec<u8>) {
    if !value.is_empty() {
        (Verbatim(name), OneLine(value)).write_to(out);
    }
}

impl<Branch: Value, Tag: Value> Notify<'_, Branch, Tag> {
    /// Writes everything but the headers that describe the body. The fixed text between two values
    /// is one piece, since the number of copies is what this costs.
    #[inline(always)]
    pub fn write(&self, out: &mut Vec<u8>) {
        let strict = if self.strict_routing { self.strict_route() } else { None };
        (Verbatim("NOTIFY "), OneLine(strict.map_or(self.remote_target, |(first, _)| first)))
            .write_to(out);
        (Verbatim(" SIP/2.0\r\nVia: "), OneLine(self.via_start), &self.branch).write_to(out);
        self.wants_rport.then_some(Verbatim(";rport")).write_to(out);
        if let Some((_, rest)) = strict {
            let rest = rest.map(|rest| (rest.trim_ascii(), ","));
            (Verbatim("\r\nRoute: "), rest, "<", self.remote_target, ">").write_to(out);
        } else {
            optional("\r\nRoute: ", self.routes, out);
        }
        (Verbatim("\r\nMax-Forwards: 70\r\nFrom: <"), OneLine(self.local_uri)).write_to(out);
        (Verbatim(">;tag="), &self.local_tag).write_to(out);
        (
            Verbatim("\r\nTo: <"),
            OneLine(self.remote_uri[0]),
            OneLine(self.remote_uri[1]),
            Verbatim(">"),
        )
            .write_to(out);
        optional(";tag=", self.remote_tag, out);
        (Verbatim("\r\nCall-ID: "), OneLine(self.call_id), Verbatim("\r\nCSeq: "), self.cseq)
            .write_to(out);
        (Verbatim(" NOTIFY\r\nContact: "), OneLine(self.contact)).write_to(out);
        (Verbatim("\r\nEvent: "), Verbatim(EVENT_PACKAGE)).write_to(out);
        optional(";id=", self.event_id, out);
        (Verbatim("\r\nSubscription-State: "), self.state, self.rates, Verbatim("\r\n"))
            .write_to(out);
    }

    /// A strict router's URI becomes the Request-URI (RFC 3261 §12.2.1.1).
    #[cold]
    fn strict_route(&self) -> Option<(&str, Option<&str>)> {
        let (first, rest) = split_first(self.routes, b',');
        Some((Uri::parse(Address::parse(first)?.uri).ok()?.without_headers, rest))
    }
}
