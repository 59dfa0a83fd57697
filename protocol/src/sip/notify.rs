//! The head of a NOTIFY: the one message that is written millions of times.

use super::syntax::split_first;
use super::{
    Address, BRANCH_COOKIE, EVENT_PACKAGE, Name, OneLine, Rates, SubscriptionState, Transport, Uri,
    Value, Writer,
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

/// None of the text may have a line break in it.
#[derive(Clone, Copy, Debug)]
pub struct Notify<'a, Branch, Tag> {
    pub remote_target: &'a str,
    /// The route set, separated by commas; may be empty.
    pub routes: &'a str,
    /// Whether the first route lacks `lr`.
    pub strict_routing: bool,
    pub transport: Transport,
    /// What follows the magic cookie.
    pub branch: Branch,
    pub local_uri: &'a str,
    pub local_tag: Tag,
    pub remote_uri: &'a str,
    /// Empty if the subscriber gave none, as is `event_id`.
    pub remote_tag: &'a str,
    pub call_id: &'a str,
    pub cseq: u32,
    pub contact: LocalTarget<'a>,
    pub event_id: &'a str,
    pub state: SubscriptionState<'a>,
    pub rates: Rates,
}

impl<Branch: Value, Tag: Value> Notify<'_, Branch, Tag> {
    /// Writes everything but the headers that describe the body.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        let param =
            |name, value| (!str::is_empty(value)).then_some((OneLine(name), OneLine(value)));
        let strict = if self.strict_routing { self.strict_route() } else { None };
        let uri = strict.map_or(self.remote_target, |(first, _)| first);
        let mut writer = Writer::request(out, "NOTIFY", OneLine(uri));
        let sent_by =
            ("SIP/2.0/", OneLine(self.transport.upper()), " ", OneLine(self.contact.host_port));
        // With `rport`, answers come back to the socket that sent this, even through a NAT.
        let rport = (self.transport == Transport::Udp).then_some(OneLine(";rport"));
        writer.header(
            Name::Via,
            (sent_by, OneLine(";branch="), OneLine(BRANCH_COOKIE), &self.branch, rport),
        );
        if let Some((_, rest)) = strict {
            let rest = rest.map(|rest| (rest.trim_ascii(), ","));
            writer.header(Name::Route, (rest, "<", self.remote_target, ">"));
        } else if !self.routes.is_empty() {
            writer.header(Name::Route, OneLine(self.routes));
        }
        writer
            .header(Name::MaxForwards, "70")
            .header(Name::From, ("<", OneLine(self.local_uri), OneLine(">;tag="), &self.local_tag))
            .header(Name::To, ("<", OneLine(self.remote_uri), ">", param(";tag=", self.remote_tag)))
            .header(Name::CallId, OneLine(self.call_id))
            .header(Name::CSeq, (self.cseq, OneLine(" NOTIFY")))
            .header(Name::Contact, self.contact)
            .header(Name::Event, (OneLine(EVENT_PACKAGE), param(";id=", self.event_id)))
            .header(Name::SubscriptionState, (self.state, self.rates));
    }

    /// A strict router's URI becomes the Request-URI (RFC 3261 §12.2.1.1).
    #[cold]
    fn strict_route(&self) -> Option<(&str, Option<&str>)> {
        let (first, rest) = split_first(self.routes, b',');
        Some((Uri::parse(Address::parse(first)?.uri).ok()?.without_headers, rest))
    }
}
