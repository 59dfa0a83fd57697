//! The SIP that the crowd writes.

use std::net::SocketAddr;

use capcast_protocol::filter::Interest;
use capcast_protocol::location::Location;
use capcast_protocol::mime;
use capcast_protocol::sip::{BRANCH_COOKIE, EVENT_PACKAGE, Hex, Message, Name, Transport, Writer};

use crate::Access;
use crate::people::Person;

const EXPIRES: u32 = 3600;

pub struct Phrasebook {
    uri: String,
    access: Access,
    transport: Transport,
    /// Keeps this run's dialogs apart from those of any other.
    run: String,
}

impl Phrasebook {
    pub fn new(uri: &str, access: Access, transport: Transport) -> Self {
        Self {
            uri: uri.to_owned(),
            access,
            transport,
            run: format!("{:012x}", rand::random::<u64>() >> 16),
        }
    }

    /// Whose dialog a message belongs to.
    pub fn person_of(&self, message: &Message) -> Option<u32> {
        u32::from_str_radix(message.get(Name::CallId)?.strip_prefix(&self.run)?, 16).ok()
    }

    pub fn subscribe(&self, out: &mut Vec<u8>, number: u32, source: SocketAddr, person: &Person) {
        let filter = Interest {
            locations: vec![Location::Point(person.position)],
            services: person.services,
        }
        .to_xml("1");
        let mut writer = self.start(out, number, source, None);
        if self.access == Access::Proxy {
            writer.header(
                Name::RecordRoute,
                ("<sip:", source, ";transport=", self.transport.lower(), ";lr>"),
            );
        }
        writer.header(Name::Expires, EXPIRES).header(Name::ContentType, mime::FILTER);
        writer.finish(filter.as_bytes());
    }

    pub fn unsubscribe(
        &self,
        out: &mut Vec<u8>,
        number: u32,
        source: SocketAddr,
        remote_tag: &str,
    ) {
        let mut writer = self.start(out, number, source, Some(remote_tag));
        writer.header(Name::Expires, "0");
        writer.finish(b"");
    }

    fn start<'o>(
        &self,
        out: &'o mut Vec<u8>,
        number: u32,
        source: SocketAddr,
        remote_tag: Option<&str>,
    ) -> Writer<'o> {
        let (id, cseq) = (Hex(number.to_be_bytes()), 1 + u32::from(remote_tag.is_some()));
        let branch = (";branch=", BRANCH_COOKIE, &self.run, id, cseq);
        let mut writer = Writer::request(out, "SUBSCRIBE", &self.uri);
        writer.header(Name::Via, ("SIP/2.0/", self.transport.upper(), " ", source, branch));
        let mut phone = source;
        if self.access == Access::Proxy {
            // An address for documentation, to which nothing is ever sent.
            phone = SocketAddr::from(([198, 51, 100, number as u8], 5060));
            writer.header(Name::Via, ("SIP/2.0/UDP ", phone, branch));
        }
        let transport =
            (self.access == Access::Tcp).then_some((";transport=", self.transport.lower()));
        writer
            .header(Name::MaxForwards, "70")
            .header(Name::From, ("<sip:p", number, "@crowd.example>;tag=", id))
            .header(Name::To, ("<", &self.uri, ">", remote_tag.map(|tag| (";tag=", tag))))
            .header(Name::CallId, (&self.run, id))
            .header(Name::CSeq, (cseq, " SUBSCRIBE"))
            .header(Name::Contact, (("<sip:p", number, "@"), phone, transport, ">"))
            .header(Name::Event, EVENT_PACKAGE);
        writer
    }
}

/// The 200 to a NOTIFY.
pub fn acknowledge(out: &mut Vec<u8>, notify: &Message) {
    out.extend_from_slice(b"SIP/2.0 200 OK\r\n");
    let mut writer = Writer::resume(out);
    for name in [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq] {
        for value in notify.all(name) {
            writer.header(name, value);
        }
    }
    writer.finish_head(0);
}
