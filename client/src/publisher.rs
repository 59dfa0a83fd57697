//! Publishes alerts with SIP PUBLISH (RFC 3903), and answers the server's digest challenge.
//! [`Publisher::publish`] does all of it in one call. [`Publisher::prepare`] connects and fetches
//! the challenge beforehand, so that a benchmark can time the alert from a single send.

use std::time::Instant;

use capcast_protocol::mime;
use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{DRY_RUN, Message, Name, Status, Writer};

use crate::connection::Connection;
use crate::request::{ATTEMPTS, Call, Transaction, challenge, random_token};
use crate::{Error, Server};

/// It has no `Debug`, so that the password cannot reach a log.
#[derive(Clone)]
pub struct Publisher {
    pub server: Server,
    /// The Request-URI.
    pub uri: String,
    pub name: String,
    pub password: String,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Publication<'a> {
    /// Empty to refresh or end the publication with `entity_tag`.
    pub document: &'a [u8],
    pub entity_tag: Option<&'a str>,
    pub expires: Option<u32>,
    /// Only count the recipients.
    pub dry_run: bool,
}

#[derive(Clone, Debug)]
pub struct Receipt {
    /// It is not sent until an operator releases it.
    pub is_held: bool,
    pub entity_tag: Option<String>,
    pub expires: Option<u32>,
    /// Of a dry run.
    pub recipients: Option<u32>,
    pub warnings: Vec<String>,
}

/// A PUBLISH that has been composed, on an open connection.
pub struct Pending<'a> {
    publisher: &'a Publisher,
    publication: Publication<'a>,
    connection: Connection,
    call: Call,
    is_authorised: bool,
    request: Transaction,
}

impl Publisher {
    pub fn publish(&self, publication: Publication) -> Result<Receipt, Error> {
        Connection::try_each(&self.server, self.server.hops(), None, |connection, _| {
            self.begin(connection, publication).finish()
        })
    }

    /// Connects and fetches a challenge, so that [`Pending::send`] is all that is left to do.
    pub fn prepare<'a>(&'a self, publication: Publication<'a>) -> Result<Pending<'a>, Error> {
        let connection =
            Connection::open(&self.server, 0).map_err(|error| self.server.unreachable(error))?;
        let mut pending =
            self.begin(connection, Publication { dry_run: true, ..Publication::default() });
        let (_, bytes) = pending.exchange()?;
        pending.publication = publication;
        pending.renew(challenge(&Message::parse(&bytes).expect("it has a status")));
        Ok(pending)
    }

    fn begin<'a>(&'a self, connection: Connection, publication: Publication<'a>) -> Pending<'a> {
        let mut call = Call::new(self.uri.clone(), None);
        let request = self.compose((&mut call, &connection), publication, None);
        Pending { publisher: self, publication, connection, call, is_authorised: false, request }
    }

    fn compose(
        &self,
        (call, connection): (&mut Call, &Connection),
        publication: Publication,
        challenge: Option<(Challenge, Name)>,
    ) -> Transaction {
        let (line, cnonce) = (("PUBLISH", &*self.uri), random_token());
        let headers = |writer: &mut Writer| {
            if let Some((challenge, name)) = challenge {
                writer.header(name, challenge.answer((&self.name, &self.password), line, &cnonce));
            }
            writer
                .optional(Name::SipIfMatch, publication.entity_tag)
                .optional(Name::Expires, publication.expires)
                .optional(Name::Require, publication.dry_run.then_some(DRY_RUN))
                .optional(
                    Name::ContentType,
                    (!publication.document.is_empty()).then_some(mime::CAP),
                );
        };
        call.request(connection, line, None, headers, publication.document)
    }
}

impl Pending<'_> {
    /// Sends the request if that is due, and tells when it will be again.
    pub fn send(&mut self) -> Result<Instant, Error> {
        self.request.send(&mut self.connection, &self.publisher.server)
    }

    pub fn finish(mut self) -> Result<Receipt, Error> {
        for _ in 0..ATTEMPTS {
            let (status, bytes) = self.exchange()?;
            let response = Message::parse(&bytes).expect("it has a status");
            match challenge(&response) {
                Some(challenge) if !self.is_authorised || challenge.0.stale => {
                    self.renew(Some(challenge))
                }
                Some(_) => break,
                None if status.is_success() => return Ok(Receipt::of(&response)),
                None => return Err(Error::refusal(status, &response)),
            }
        }
        Err(Error::Password)
    }

    fn renew(&mut self, challenge: Option<(Challenge, Name)>) {
        self.is_authorised = challenge.is_some();
        self.request =
            self.publisher.compose((&mut self.call, &self.connection), self.publication, challenge);
    }

    /// The final response.
    fn exchange(&mut self) -> Result<(Status, Vec<u8>), Error> {
        self.request.finish(&mut self.connection, &self.publisher.server)
    }
}

impl Receipt {
    fn of(response: &Message) -> Self {
        Self {
            is_held: response.status() == Some(Status::ACCEPTED),
            entity_tag: response
                .get(Name::SipETag)
                .map(|tag| capcast_protocol::text::printable(tag).collect()),
            expires: response.number(Name::Expires).ok().flatten(),
            recipients: response.number(Name::Recipients).ok().flatten(),
            warnings: crate::warnings(response),
        }
    }
}
