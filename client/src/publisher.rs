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

impl Publisher {
    pub fn publish(&self, publication: Publication) -> Result<Receipt, Error> {
        let mut connection =
            Connection::open(&self.server).map_err(|error| self.unreachable(error))?;
        let (mut call, mut authorization) = (Call::new(self.uri.clone(), None), None);
        for _ in 0..ATTEMPTS {
            let headers = |writer: &mut Writer| {
                writer
                    .optional(Name::Authorization, authorization.as_ref())
                    .optional(Name::SipIfMatch, publication.entity_tag)
                    .optional(Name::Expires, publication.expires)
                    .optional(Name::Require, publication.dry_run.then_some(DRY_RUN))
                    .optional(
                        Name::ContentType,
                        (!publication.document.is_empty()).then_some(mime::CAP),
                    );
            };
            let request = call.request(
                &connection,
                ("PUBLISH", &self.uri),
                None,
                headers,
                publication.document,
            );
            let (status, bytes) = self.exchange(&mut connection, request)?;
            let response = Message::parse(&bytes).expect("it has a status");
            let challenge = response.all(Name::WwwAuthenticate).find_map(Challenge::parse);
            match challenge.filter(|_| status == Status::UNAUTHORIZED) {
                Some(challenge) if authorization.is_none() || challenge.stale => {
                    let cnonce = random_token();
                    let answer = challenge.answer(
                        (&self.name, &self.password),
                        ("PUBLISH", &self.uri),
                        &cnonce,
                    );
                    authorization = Some(answer.to_text());
                }
                Some(_) => break,
                None if status.is_success() => return Ok(Receipt::of(&response)),
                None => return Err(Error::refusal(status, &response)),
            }
        }
        Err(Error::Password)
    }

    /// The final response.
    fn exchange(
        &self,
        connection: &mut Connection,
        mut request: Transaction,
    ) -> Result<(Status, Vec<u8>), Error> {
        if connection.transport == Transport::Udp && request.bytes.len() > DATAGRAM_BYTES {
            return Err(Error::TooLargeForUdp(request.bytes.len()));
        }
        while Instant::now() < request.give_up_at {
            let received = request.drive(connection).and_then(|until| connection.receive(until));
            let bytes = received.map_err(|error| self.unreachable(error))?.unwrap_or_default();
            let response = Message::parse(&bytes)
                .filter(|response| response.branch() == Some(&request.branch));
            if let Some(status) =
                response.and_then(|response| response.status()).filter(|s| !s.is_provisional())
            {
                return Ok((status, bytes));
            }
        }
        Err(Error::Timeout(self.server.to_string()))
    }

    fn unreachable(&self, error: std::io::Error) -> Error {
        Error::Unreachable(self.server.to_string(), error)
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
