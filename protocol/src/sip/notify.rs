//! Writes the head of a NOTIFY. One alert can take millions of these, so they do not go through the
//! general [`Writer`](super::Writer). The text that is the same for many is prepared beforehand,
//! and most values are copied without a check for line breaks.

use std::borrow::Cow;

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

/// A route set, separated by commas; may be empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Routes<'a> {
    /// Without the subscriber's tag, where proxies repeat that.
    pub text: &'a str,
    /// Where in the text that belongs, in order.
    pub tag_places: &'a [u16],
}

impl<'a> From<&'a str> for Routes<'a> {
    fn from(text: &'a str) -> Self {
        Self { text, tag_places: &[] }
    }
}

impl<'a> Routes<'a> {
    pub fn whole(self, tag: &str) -> Cow<'a, str> {
        if self.tag_places.is_empty() {
            return self.text.into();
        }
        let mut whole = String::with_capacity(self.text.len() + self.tag_places.len() * tag.len());
        self.for_each_piece(tag, |piece| whole.push_str(piece));
        whole.into()
    }

    #[inline(always)]
    pub fn for_each_piece(self, tag: &str, mut take: impl FnMut(&str)) {
        let mut start = 0;
        for end in self.tag_places.iter().map(|&at| usize::from(at)) {
            take(&self.text[start..end]);
            take(tag);
            start = end;
        }
        take(&self.text[start..]);
    }
}

/// None of the text may have a line break in it.
#[derive(Clone, Copy, Debug)]
pub struct Notify<'a, Branch, Tag> {
    pub remote_target: &'a str,
    pub routes: Routes<'a>,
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
        let routes = self.strict_routing.then(|| self.routes.whole(self.remote_tag));
        let strict = routes.as_deref().and_then(strict_route);
        (Verbatim("NOTIFY "), OneLine(strict.map_or(self.remote_target, |(first, _)| first)))
            .write_to(out);
        (Verbatim(" SIP/2.0\r\nVia: "), OneLine(self.via_start), &self.branch).write_to(out);
        self.wants_rport.then_some(Verbatim(";rport")).write_to(out);
        if let Some((_, rest)) = strict {
            let rest = rest.map(|rest| (rest.trim_ascii(), ","));
            (Verbatim("\r\nRoute: "), rest, "<", self.remote_target, ">").write_to(out);
        } else if !self.routes.text.is_empty() {
            Verbatim("\r\nRoute: ").write_to(out);
            self.routes.for_each_piece(self.remote_tag, |piece| OneLine(piece).write_to(out));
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
}

/// A strict router's URI becomes the Request-URI (RFC 3261 §12.2.1.1).
#[cold]
fn strict_route(routes: &str) -> Option<(&str, Option<&str>)> {
    let (first, rest) = split_first(routes, b',');
    Some((Uri::parse(Address::parse(first)?.uri).ok()?.without_headers, rest))
}
