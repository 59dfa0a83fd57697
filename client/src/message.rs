//! Sends a single SIP request outside any dialog, and waits for its final response. [`Report`] is a
//! sensor's own data-only alert (RFC 8876), and answers a digest challenge if it has a login.
//! [`forward`] passes on someone else's request, as a proxy does. Where a server has several
//! addresses for one transport, both divide their time among them.

use std::time::{Duration, Instant};

use capcast_protocol::data_only::Content;
use capcast_protocol::sip::{Message, Name, Status, Writer};
use capcast_protocol::text::printable;

use crate::connection::Connection;
use crate::request::{ATTEMPTS, Call, Transaction, challenge, random_token, via};
use crate::{Error, Server};

pub struct Report<'a> {
    pub from: &'a str,
    /// An aggregator's SIP URI, or a service URN.
    pub to: &'a str,
    pub content: Content<'a>,
    pub headers: &'a [(Name, String)],
    /// A name and password.
    pub login: Option<(&'a str, &'a str)>,
    pub patience: Duration,
}

#[derive(Clone, Debug)]
pub struct Acknowledgement {
    /// Set if the message was taken, but its alert was bad.
    pub alert_error: Option<String>,
    pub warnings: Vec<String>,
}

impl Report<'_> {
    pub fn send(&self, server: &Server) -> Result<Acknowledgement, Error> {
        Connection::try_each(
            server,
            server.hops_or_udp(Instant::now() + self.patience),
            Some(Instant::now() + self.patience),
            |connection, until| self.send_over(connection, server, until),
        )
    }

    fn send_over(
        &self,
        mut connection: Connection,
        server: &Server,
        until: Instant,
    ) -> Result<Acknowledgement, Error> {
        let (mut call, line, mut last) =
            (Call::from(self.from.into(), self.to.into()), ("MESSAGE", self.to), Vec::new());
        for _ in 0..ATTEMPTS {
            let (token, asked) = (random_token() + &random_token(), Message::parse(&last));
            // This call is only for the body. The one below writes the same token's headers.
            let body = self.content.write(&mut Writer::resume(&mut Vec::new()), &token);
            let headers = |writer: &mut Writer| {
                if let Some(((challenge, name), login)) =
                    asked.as_ref().and_then(challenge).zip(self.login)
                {
                    writer.header(name, challenge.answer(login, line, &random_token()));
                }
                self.headers.iter().for_each(|(name, value)| _ = writer.header(*name, value));
                self.content.write(writer, &token);
            };
            let mut request = call.request(&connection, line, None, headers, &body);
            request.give_up_at = until;
            let (status, bytes) = request.finish(&mut connection, server)?;
            let response = Message::parse(&bytes).expect("it has a status");
            match challenge(&response).filter(|_| self.login.is_some()) {
                Some((challenge, _)) if asked.is_none() || challenge.stale => {}
                Some(_) => break,
                None if status.is_success() => return Ok(Acknowledgement::of(&response)),
                None => return Err(Error::refusal(status, &response)),
            }
            drop((asked, response));
            last = bytes;
        }
        Err(Error::Password)
    }
}

impl Acknowledgement {
    fn of(response: &Message) -> Self {
        let alert_error = response.get(Name::AlertMsgError).map(|text| printable(text).collect());
        Self { alert_error, warnings: crate::warnings(response) }
    }
}

/// Sends the request that `compose` writes under a given top Via, and gives its final response
/// with its status.
/// A 503 is an error, since it says nothing of the request.
pub fn forward(
    server: &Server,
    deadline: Instant,
    compose: impl Fn(&str) -> Vec<u8>,
) -> Result<(Status, Vec<u8>), Error> {
    Connection::try_each(
        server,
        server.hops_or_udp(deadline),
        Some(deadline),
        |mut connection, until| {
            let (via, branch) = via(&connection);
            let mut request = Transaction::new(
                branch,
                compose(&via),
                until.saturating_duration_since(Instant::now()),
            );
            match request.finish(&mut connection, server)? {
                (status @ Status::UNAVAILABLE, _) => {
                    Err(Error::Refused { status, warnings: Vec::new() })
                }
                answer => Ok(answer),
            }
        },
    )
}
