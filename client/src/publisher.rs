//! Publishing alerts (RFC 3903).

use std::time::Instant;

use capcast_protocol::mime;
use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{DRY_RUN, Message, Name, Status, Transport, Value, Writer};

use crate::connection::Connection;
use crate::request::{Call, Transaction, random_token};
use crate::{Error, Server};

const DATAGRAM_BYTES: usize = 65_507;
/// One for the challenge, one for the answer, and one more if the nonce has gone stale meanwhile.
const ATTEMPTS: usize = 3;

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
    /// If one of the domain's servers is silent or unavailable, the next is tried (RFC 3263 §4.3).
    pub fn publish(&self, publication: Publication) -> Result<Receipt, Error> {
        let mut failure = None;
        for hop in self.server.hops().map_err(|error| self.unreachable(error))? {
            match self
                .begin(Connection::open_to(&self.server, hop), publication)
                .and_then(Pending::finish)
            {
                Err(error @ Error::Refused { status: Status::UNAVAILABLE, .. }) => {
                    failure = Some(error)
                }
                Err(error @ (Error::Unreachable(..) | Error::Timeout(_))) => {
                    failure = failure.or(Some(error))
                }
                outcome => return outcome,
            }
        }
        Err(failure.expect("a server has a hop"))
    }

    /// Connects and fetches a challenge, so that [`Pending::send`] is all that is left to do.
    pub fn prepare<'a>(&'a self, publication: Publication<'a>) -> Result<Pending<'a>, Error> {
        let mut pending = self.begin(
            Connection::open(&self.server, 0),
            Publication { dry_run: true, ..Publication::default() },
        )?;
        let (_, bytes) = pending.exchange()?;
        pending.publication = publication;
        pending.renew(challenge(&Message::parse(&bytes).expect("it has a status")).as_ref());
        Ok(pending)
    }

    fn begin<'a>(
        &'a self,
        connection: std::io::Result<Connection>,
        publication: Publication<'a>,
    ) -> Result<Pending<'a>, Error> {
        let connection = connection.map_err(|error| self.unreachable(error))?;
        let mut call = Call::new(self.uri.clone(), None);
        let request = self.compose((&mut call, &connection), publication, None);
        Ok(Pending {
            publisher: self,
            publication,
            connection,
            call,
            is_authorised: false,
            request,
        })
    }

    fn compose(
        &self,
        (call, connection): (&mut Call, &Connection),
        publication: Publication,
        challenge: Option<&Challenge>,
    ) -> Transaction {
        let (line, cnonce) = (("PUBLISH", &*self.uri), random_token());
        let authorization = challenge.map(|challenge| {
            challenge.answer((&self.name, &self.password), line, &cnonce).to_text()
        });
        let headers = |writer: &mut Writer| {
            writer
                .optional(Name::Authorization, authorization)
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

    fn unreachable(&self, error: std::io::Error) -> Error {
        Error::Unreachable(self.server.to_string(), error)
    }
}

impl Pending<'_> {
    /// Sends the request if that is due, and tells when it will be again.
    pub fn send(&mut self) -> Result<Instant, Error> {
        let length = self.request.bytes.len();
        if self.connection.transport == Transport::Udp && length > DATAGRAM_BYTES {
            return Err(Error::TooLargeForUdp(length));
        }
        self.request.drive(&mut self.connection).map_err(|error| self.publisher.unreachable(error))
    }

    pub fn finish(mut self) -> Result<Receipt, Error> {
        for _ in 0..ATTEMPTS {
            let (status, bytes) = self.exchange()?;
            let response = Message::parse(&bytes).expect("it has a status");
            match challenge(&response) {
                Some(challenge) if !self.is_authorised || challenge.stale => {
                    self.renew(Some(&challenge))
                }
                Some(_) => break,
                None if status.is_success() => return Ok(Receipt::of(&response)),
                None => return Err(Error::refusal(status, &response)),
            }
        }
        Err(Error::Password)
    }

    fn renew(&mut self, challenge: Option<&Challenge>) {
        self.is_authorised = challenge.is_some();
        self.request =
            self.publisher.compose((&mut self.call, &self.connection), self.publication, challenge);
    }

    /// The final response.
    fn exchange(&mut self) -> Result<(Status, Vec<u8>), Error> {
        while Instant::now() < self.request.give_up_at {
            let until = self.send()?;
            let received = self.connection.receive(until);
            let bytes =
                received.map_err(|error| self.publisher.unreachable(error))?.unwrap_or_default();
            let response = Message::parse(&bytes)
                .filter(|response| response.branch() == Some(&self.request.branch));
            if let Some(status) =
                response.and_then(|response| response.status()).filter(|s| !s.is_provisional())
            {
                return Ok((status, bytes));
            }
        }
        Err(Error::Timeout(self.publisher.server.to_string()))
    }
}

fn challenge<'a>(response: &Message<'a>) -> Option<Challenge<'a>> {
    let challenge = response.all(Name::WwwAuthenticate).find_map(Challenge::parse);
    challenge.filter(|_| response.status() == Some(Status::UNAUTHORIZED))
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
