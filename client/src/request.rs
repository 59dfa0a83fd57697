//! Builds the headers that all of a client's requests share, and runs each request as a
//! transaction. On UDP a request is sent again at growing intervals until it is answered or its
//! time is up (RFC 3261 §17.1.2). A caller can block until the final response, or drive the
//! transaction from a loop of its own.

use std::io;
use std::time::{Duration, Instant};

use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{
    BRANCH_COOKIE, EVENT_PACKAGE, Message, Name, Status, Transport, Writer,
};

use crate::connection::Connection;
use crate::{Error, Server, T1, T2, TRANSACTION_TIMEOUT};

const DATAGRAM_BYTES: usize = 65_507;
/// One for the challenge, one for the answer, and one more if the nonce has gone stale meanwhile.
pub(crate) const ATTEMPTS: usize = 3;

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
        Self::from(from, uri)
    }

    pub fn from(from: String, uri: String) -> Self {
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
        let ((via, branch), mut bytes) = (via(connection), Vec::new());
        let mut writer = Writer::request(&mut bytes, method, target);
        writer
            .header(Name::Via, via)
            .header(Name::MaxForwards, "70")
            .header(Name::From, ("<", &self.from, ">;tag=", &self.tag))
            .header(Name::To, ("<", &self.uri, ">", remote_tag.map(|tag| (";tag=", tag))))
            .header(Name::CallId, &self.id)
            .header(Name::CSeq, (self.cseq, " ", method))
            .optional(Name::Event, (method != "MESSAGE").then_some(EVENT_PACKAGE));
        more(&mut writer);
        writer.finish(body);
        Transaction::new(branch, bytes, TRANSACTION_TIMEOUT)
    }
}

/// The Via of a new transaction, and its branch.
pub(crate) fn via(connection: &Connection) -> (String, String) {
    let branch = BRANCH_COOKIE.to_owned() + &random_token();
    let (transport, local) = (connection.transport.upper(), connection.local);
    (format!("SIP/2.0/{transport} {local};branch={branch};rport"), branch)
}

/// The challenge in a 401 or 407, and the header that answers it.
pub(crate) fn challenge<'a>(response: &Message<'a>) -> Option<(Challenge<'a>, Name)> {
    let (asking, answering) = match response.status()? {
        Status::UNAUTHORIZED => (Name::WwwAuthenticate, Name::Authorization),
        Status::PROXY_UNAUTHORIZED => (Name::ProxyAuthenticate, Name::ProxyAuthorization),
        _ => return None,
    };
    Some((response.all(asking).find_map(Challenge::parse)?, answering))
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
    pub fn new(branch: String, bytes: Vec<u8>, patience: Duration) -> Self {
        let now = Instant::now();
        Self { branch, bytes, send_at: Some(now), interval: T1, give_up_at: now + patience }
    }

    /// Carries it through to its final response.
    pub fn finish(
        &mut self,
        connection: &mut Connection,
        server: &Server,
    ) -> Result<(Status, Vec<u8>), Error> {
        while Instant::now() < self.give_up_at {
            let until = self.send(connection, server)?;
            let bytes = connection
                .receive(until)
                .map_err(|error| server.unreachable(error))?
                .unwrap_or_default();
            let response =
                Message::parse(&bytes).filter(|response| response.branch() == Some(&self.branch));
            if let Some(status) =
                response.and_then(|response| response.status()).filter(|s| !s.is_provisional())
            {
                return Ok((status, bytes));
            }
        }
        Err(Error::Timeout(server.to_string()))
    }

    /// [`drive`](Self::drive), with errors for a user.
    pub fn send(&mut self, connection: &mut Connection, server: &Server) -> Result<Instant, Error> {
        if connection.transport == Transport::Udp && self.bytes.len() > DATAGRAM_BYTES {
            return Err(Error::TooLargeForUdp(self.bytes.len()));
        }
        self.drive(connection).map_err(|error| server.unreachable(error))
    }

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
