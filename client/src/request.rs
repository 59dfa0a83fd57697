//! What all of a client's requests have in common.

use std::io;
use std::time::{Duration, Instant};

use capcast_protocol::sip::{BRANCH_COOKIE, EVENT_PACKAGE, Name, Transport, Writer};

use crate::connection::Connection;
use crate::{T1, T2, TRANSACTION_TIMEOUT};

pub(crate) fn random_token() -> String {
    format!("{:016x}", rand::random::<u64>())
}

/// Our side of a dialog, or of a series of requests outside one.
pub(crate) struct Call {
    /// The resource that is published or subscribed to.
    pub uri: String,
    from: String,
    pub id: String,
    pub tag: String,
    cseq: u32,
}

impl Call {
    /// A server challenges a subscriber only if From names one of its accounts.
    pub fn new(uri: String, account: Option<&str>) -> Self {
        let host = uri.rsplit('@').next().unwrap_or_default();
        let from = account.map_or("sip:anonymous@anonymous.invalid".to_owned(), |name| {
            format!("sip:{name}@{host}")
        });
        Self { uri, from, id: random_token() + &random_token(), tag: random_token(), cseq: 0 }
    }

    /// A request to `target`. `more` adds the headers that are particular to it.
    pub fn request(
        &mut self,
        connection: &Connection,
        (method, target): (&str, &str),
        remote_tag: Option<&str>,
        more: impl FnOnce(&mut Writer),
        body: &[u8],
    ) -> Transaction {
        self.cseq += 1;
        let (branch, mut bytes) = (BRANCH_COOKIE.to_owned() + &random_token(), Vec::new());
        let sent_by = ("SIP/2.0/", connection.transport.upper(), " ", connection.local);
        let mut writer = Writer::request(&mut bytes, method, target);
        writer
            .header(Name::Via, (sent_by, ";branch=", &branch, ";rport"))
            .header(Name::MaxForwards, "70")
            .header(Name::From, ("<", &self.from, ">;tag=", &self.tag))
            .header(Name::To, ("<", &self.uri, ">", remote_tag.map(|tag| (";tag=", tag))))
            .header(Name::CallId, &self.id)
            .header(Name::CSeq, (self.cseq, " ", method))
            .header(Name::Event, EVENT_PACKAGE);
        more(&mut writer);
        writer.finish(body);
        let now = Instant::now();
        Transaction {
            branch,
            bytes,
            send_at: Some(now),
            interval: T1,
            give_up_at: now + TRANSACTION_TIMEOUT,
        }
    }
}

/// A request, and when to send it again.
pub(crate) struct Transaction {
    pub branch: String,
    pub bytes: Vec<u8>,
    send_at: Option<Instant>,
    interval: Duration,
    pub give_up_at: Instant,
}

impl Transaction {
    /// Sends the request if that is due, and tells when to call again.
    pub fn drive(&mut self, connection: &mut Connection) -> io::Result<Instant> {
        let now = Instant::now();
        if self.send_at.is_some_and(|at| at <= now) {
            self.send_at = (connection.transport == Transport::Udp).then_some(now + self.interval);
            self.interval = T2.min(2 * self.interval);
            connection.send(&self.bytes)?;
        }
        Ok(self.send_at.map_or(self.give_up_at, |at| at.min(self.give_up_at)))
    }
}
