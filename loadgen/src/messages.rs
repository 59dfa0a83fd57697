//! Writes the crowd's SUBSCRIBEs and its responses to NOTIFYs, as long as those of real phones.
//!
//! A person's number is hidden in the Call-ID, so an incoming message is matched to its person without
//! a table. When the crowd stands behind a simulated proxy, what Kamailio would add is written here
//! too: its Via, two routes with the phone's tag, and an alias in the Contact.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::net::{Ipv4Addr, SocketAddr};

use capcast_protocol::filter::Interest;
use capcast_protocol::location::Location;
use capcast_protocol::mime;
use capcast_protocol::sip::{
    BRANCH_COOKIE, EVENT_PACKAGE, Hex, Message, Name, Transport, Value, Writer,
};
use foldhash::quality::RandomState;

use crate::Access;
use crate::dialogs::{Dialog, Dialogs};
use crate::people::Person;

pub const EXPIRES: u32 = 3600;
const USER_AGENT: &str = concat!(
    "User-Agent: ",
    concat!("capcast-loadgen/", env!("CARGO_PKG_VERSION"), " (Linux; simulated phone)"),
    "\r\n"
);
/// The simulated proxy's side towards the phones. Nothing is ever sent to it, or to them.
const PROXY_OUTSIDE: &str = "192.0.2.10";

/// What the crowd subscribes to.
#[derive(Clone)]
pub enum Package {
    /// Alerts at this URI, each person with a filter.
    Alerts(String),
    /// For a server that knows no alerts: another event, and no filter. People are dealt out to
    /// the resources `sip:r0@host`, `sip:r1@host` and so on.
    Other { event: &'static str, host: String, resources: u32 },
}

pub struct RequestWriter {
    package: Package,
    access: Access,
    transport: Transport,
    /// Keeps this run's dialogs apart from those of any other.
    run: RandomState,
    /// Of the requests within dialogs that are being sent.
    pub cseq: u32,
    pub accepts_gzip: bool,
    /// Only behind a real proxy.
    pub dialogs: Option<Dialogs>,
}

impl RequestWriter {
    pub fn new(package: Package, access: Access, transport: Transport) -> Self {
        Self {
            package,
            access,
            transport,
            cseq: 1,
            accepts_gzip: false,
            dialogs: None,
            run: RandomState::default(),
        }
    }

    /// Whose dialog a message belongs to.
    pub fn person_of(&self, message: &Message) -> Option<u32> {
        let call_id = message.get(Name::CallId)?;
        let [check, hidden] = [call_id.get(..8)?, call_id.get(28..)?].map(Hex::parse);
        let (check, hidden) = (u32::from_be_bytes(check?.0), u32::from_be_bytes(hidden?.0));
        Some(check ^ hidden).filter(|&number| self.noise(number, 0)[..4] == check.to_be_bytes())
    }

    /// Bytes that look random, and are the same each time for a person and a purpose.
    fn noise(&self, number: u32, purpose: u8) -> [u8; 8] {
        self.run.hash_one((number, purpose)).to_be_bytes()
    }

    /// In the form of a UUID.
    fn call_id(&self, number: u32) -> impl Value {
        let ([a, b, c, d, e, f, g, h], [i, j, k, l, ..]) =
            (self.noise(number, 0), self.noise(number, 1));
        let hidden = Hex((u32::from_be_bytes([a, b, c, d]) ^ number).to_be_bytes());
        (
            (Hex([a, b, c, d]), "-", Hex([e, f]), "-"),
            (Hex([g, h]), "-", Hex([i, j]), "-"),
            Hex([k, l]),
            hidden,
        )
    }

    fn tag(&self, number: u32) -> Hex<5> {
        let [tag @ .., _, _, _] = self.noise(number, 2);
        Hex(tag)
    }

    /// The CSeq of a person's latest request.
    pub fn cseq_of(&self, number: u32, is_within_dialog: bool) -> u32 {
        let first_try = if is_within_dialog { self.cseq } else { 1 };
        first_try + self.dialog(number).map_or(0, |dialog| dialog.retries)
    }

    pub fn dialog(&self, number: u32) -> Option<&Dialog> {
        self.dialogs.as_ref()?.get(number)
    }

    pub fn subscribe(&self, out: &mut Vec<u8>, number: u32, source: SocketAddr, person: &Person) {
        let mut writer = self.start(out, number, source, None);
        if self.access.is_proxied() {
            let end = (";r2=on;lr;ftag=", self.tag(number), ">");
            let inside = (source, ";transport=", self.transport.lower());
            writer.header(Name::RecordRoute, ("<sip:", inside, &end));
            writer.header(Name::RecordRoute, ("<sip:", PROXY_OUTSIDE, &end));
        }
        writer.header(Name::Expires, EXPIRES);
        if let Package::Other { .. } = self.package {
            return writer.finish(b"");
        }
        let locations = vec![match person.radius_metres {
            0 => Location::Point(person.position),
            radius => Location::Circle { centre: person.position, radius: radius.into() },
        }];
        writer.header(Name::ContentType, mime::FILTER);
        writer.finish(Interest { locations, services: person.services }.to_xml("1").as_bytes());
    }

    /// With 0, it unsubscribes.
    pub fn refresh(
        &self,
        out: &mut Vec<u8>,
        number: u32,
        source: SocketAddr,
        (remote_tag, expires): (&str, u32),
    ) {
        let mut writer = self.start(out, number, source, Some(remote_tag));
        writer.header(Name::Expires, expires);
        writer.finish(b"");
    }

    fn start<'o>(
        &self,
        out: &'o mut Vec<u8>,
        number: u32,
        source: SocketAddr,
        remote_tag: Option<&str>,
    ) -> Writer<'o> {
        let cseq = self.cseq_of(number, remote_tag.is_some());
        let branch = (";branch=", BRANCH_COOKIE, Hex(self.noise(number, 3)), cseq);
        let (uri, event) = match &self.package {
            Package::Alerts(uri) => (Cow::from(uri), EVENT_PACKAGE),
            Package::Other { event, host, resources } => {
                (format!("sip:r{}@{host}", number % resources).into(), *event)
            }
        };
        let dialog = remote_tag.and(self.dialog(number));
        let target = dialog.and_then(|dialog| dialog.target.as_deref());
        let mut writer = Writer::request(out, "SUBSCRIBE", target.unwrap_or(&uri));
        writer.header(Name::Via, ("SIP/2.0/", self.transport.upper(), " ", source, branch));
        let (mut phone, mut alias) = (source, None);
        if self.access.is_proxied() {
            // A private address, behind a NAT whose own is among those for benchmarks (RFC 2544).
            let [a, b, c, d, e, f, g, h] = self.noise(number, 4);
            let port = |bytes| 1024 + u16::from_be_bytes(bytes) % 60_000;
            phone = SocketAddr::from(([10, a, b, c], port([d, e])));
            alias = Some((
                ";alias=",
                Ipv4Addr::new(198, 18, f, g).to_string(),
                "~",
                u32::from(port([g, h])),
                "~1",
            ));
            writer.header(Name::Via, ("SIP/2.0/UDP ", phone, branch));
        }
        let user = ("<sip:+49151", 100_000_000 + number, "@");
        let transport =
            (self.access == Access::Tcp).then_some((";transport=", self.transport.lower()));
        writer
            .optional(Name::Route, dialog.and_then(|dialog| dialog.route.as_deref()))
            .header(Name::MaxForwards, "70")
            .header(
                Name::From,
                (("\"Person ", number, "\" "), user, "crowd.example>;tag=", self.tag(number)),
            )
            .header(Name::To, ("<", &*uri, ">", remote_tag.map(|tag| (";tag=", tag))))
            .header(Name::CallId, self.call_id(number))
            .header(Name::CSeq, (cseq, " SUBSCRIBE"))
            .header(Name::Contact, (user, phone, transport, alias, ">"))
            .header(Name::Event, event)
            .optional(Name::AcceptEncoding, self.accepts_gzip.then_some("gzip"));
        out.extend_from_slice(USER_AGENT.as_bytes());
        Writer::resume(out)
    }
}

/// The 200 to a NOTIFY.
pub fn acknowledge(out: &mut Vec<u8>, notify: &Message) {
    respond(out, b"SIP/2.0 200 OK\r\n", notify);
}

pub fn respond(out: &mut Vec<u8>, status_line: &[u8], notify: &Message) {
    out.extend_from_slice(status_line);
    let mut writer = Writer::resume(out);
    for name in [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq] {
        for value in notify.all(name) {
            writer.header(name, value);
        }
    }
    // A simulated proxy is still on the NOTIFY's route, and would have recorded itself.
    for route in notify.list(Name::RecordRoute).chain(notify.list(Name::Route)) {
        writer.header(Name::RecordRoute, route);
    }
    out.extend_from_slice(USER_AGENT.as_bytes());
    Writer::resume(out).finish_head(0);
}
