//! Writes the crowd's SUBSCRIBEs and its responses to NOTIFYs. A person's number is part of the
//! Call-ID, so an incoming message is matched to its person without a table. When the crowd stands
//! behind a simulated proxy, the Via and Record-Route of that proxy are written here too.

use std::borrow::Cow;
use std::net::SocketAddr;

use capcast_protocol::filter::Interest;
use capcast_protocol::location::Location;
use capcast_protocol::mime;
use capcast_protocol::sip::{BRANCH_COOKIE, EVENT_PACKAGE, Hex, Message, Name, Transport, Writer};

use crate::Access;
use crate::dialogs::{Dialog, Dialogs};
use crate::people::Person;

pub const EXPIRES: u32 = 3600;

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
    run: String,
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
            run: format!("{:012x}", rand::random::<u64>() >> 16),
        }
    }

    /// Whose dialog a message belongs to.
    pub fn person_of(&self, message: &Message) -> Option<u32> {
        Hex::parse(message.get(Name::CallId)?.strip_prefix(&self.run)?)
            .map(|id| u32::from_be_bytes(id.0))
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
            writer.header(
                Name::RecordRoute,
                ("<sip:", source, ";transport=", self.transport.lower(), ";lr>"),
            );
        }
        writer.header(Name::Expires, EXPIRES);
        if let Package::Other { .. } = self.package {
            return writer.finish(b"");
        }
        let locations = vec![Location::Point(person.position)];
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
        let (id, cseq) = (Hex(number.to_be_bytes()), self.cseq_of(number, remote_tag.is_some()));
        let branch = (";branch=", BRANCH_COOKIE, &self.run, id, cseq);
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
        let mut phone = source;
        if self.access.is_proxied() {
            // An address for documentation, to which nothing is ever sent.
            phone = SocketAddr::from(([198, 51, 100, number as u8], 5060));
            writer.header(Name::Via, ("SIP/2.0/UDP ", phone, branch));
        }
        let transport =
            (self.access == Access::Tcp).then_some((";transport=", self.transport.lower()));
        writer
            .optional(Name::Route, dialog.and_then(|dialog| dialog.route.as_deref()))
            .header(Name::MaxForwards, "70")
            .header(Name::From, ("<sip:p", number, "@crowd.example>;tag=", id))
            .header(Name::To, ("<", &*uri, ">", remote_tag.map(|tag| (";tag=", tag))))
            .header(Name::CallId, (&self.run, id))
            .header(Name::CSeq, (cseq, " SUBSCRIBE"))
            .header(Name::Contact, (("<sip:p", number, "@"), phone, transport, ">"))
            .header(Name::Event, event)
            .optional(Name::AcceptEncoding, self.accepts_gzip.then_some("gzip"));
        writer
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
    writer.finish_head(0);
}
