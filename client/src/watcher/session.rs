//! The state of one SUBSCRIBE and of the dialogs that it led to, of which there are several if a
//! proxy forked it. The session answers NOTIFYs, refreshes each dialog before it expires, and sends
//! keep-alives. It does not own the connection, so its dialogs can go on over a new one.

use std::io;
use std::time::{Duration, Instant};

use capcast_protocol::mime;
use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{
    Address, CATCH_UP, EVENT_PACKAGE, Event, Message, Method, Name, Request, StartLine, Status,
    SubscriptionState, Transport, Value, Writer,
};
use capcast_protocol::text::excerpt;

use super::Watch;
use crate::connection::Connection;
use crate::request::{Call, Transaction, random_token};
use crate::{Error, TRANSACTION_TIMEOUT};

const MOST_FORKS: usize = 32;
/// Shorter than the time for which NATs keep a UDP mapping.
const DATAGRAM_KEEP_ALIVE: Duration = Duration::from_secs(25);
/// On a connection, a keep-alive is also how silence is noticed.
const STREAM_KEEP_ALIVE: Duration = Duration::from_secs(10);

/// A server may be unable to repeat the empty NOTIFY that verifies a UDP address. Were our one
/// answer lost, it would drop a subscription that we take to be alive; so the answer is repeated.
const REPEAT_MILLISECONDS: [u64; 3] = [500, 1500, 3500];

pub enum Failure {
    /// The connection failed, but the subscription may well be there.
    Connection(io::Error),
    /// It takes a new subscription.
    SubscriptionLost {
        cause: String,
        retry_after: Option<u32>,
    },
    Final(Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Connection(error)
    }
}

pub struct Session<'w> {
    watch: &'w Watch,
    call: Call,
    expires: u32,
    dialogs: Vec<Dialog>,
    /// A SUBSCRIBE is repeated until its NOTIFY comes, even after its 200: a server sends an
    /// unverified address only as much as that address has sent.
    initial: Option<Transaction>,
    /// Until then, a NOTIFY from a new notifier is a fork (Timer N).
    forks_until: Instant,
    keep_alive_at: Instant,
    /// Answers to send again, and when.
    repeats: Vec<(Instant, Vec<u8>)>,
    /// Set by a response that says so.
    pub is_catching_up: bool,
}

struct Dialog {
    remote_tag: String,
    remote_target: String,
    routes: Vec<String>,
    remote_cseq: u32,
    refresh_at: Instant,
    refresh: Option<Transaction>,
    is_confirmed: bool,
}

impl<'w> Session<'w> {
    pub fn new(watch: &'w Watch) -> Self {
        let (call, now) = (
            Call::new(watch.uri.clone(), watch.account.as_ref().map(|(name, _)| &**name)),
            Instant::now(),
        );
        Self {
            watch,
            call,
            expires: watch.expires,
            dialogs: Vec::new(),
            initial: None,
            forks_until: now,
            keep_alive_at: now + STREAM_KEEP_ALIVE,
            repeats: Vec::new(),
            is_catching_up: false,
        }
    }

    /// Subscribes over a new connection, or moves the dialogs to it.
    pub fn begin(&mut self, connection: &Connection) {
        for dialog in &mut self.dialogs {
            (dialog.refresh_at, dialog.refresh, dialog.is_confirmed) =
                (Instant::now(), None, false);
        }
        if self.dialogs.is_empty() {
            self.initial = Some(self.subscribe(connection, None, None));
            self.forks_until = Instant::now() + TRANSACTION_TIMEOUT;
        }
    }

    fn subscribe(
        &mut self,
        connection: &Connection,
        dialog: Option<usize>,
        challenge: Option<&Challenge>,
    ) -> Transaction {
        let dialog = dialog.map(|at| &self.dialogs[at]);
        let filter = self
            .watch
            .interest
            .as_ref()
            .filter(|_| dialog.is_none())
            .map(|interest| interest.to_xml("watch"));
        let target = dialog.map_or(&self.watch.uri, |dialog| &dialog.remote_target);
        let authorization =
            challenge.zip(self.watch.account.as_ref()).map(|(challenge, (name, password))| {
                challenge.answer((name, password), ("SUBSCRIBE", target), &random_token()).to_text()
            });
        let headers = |writer: &mut Writer| {
            writer.optional(Name::Authorization, authorization);
            for route in dialog.iter().flat_map(|dialog| &dialog.routes) {
                writer.header(Name::Route, route);
            }
            writer
                .header(
                    Name::Contact,
                    (
                        "<sip:watch@",
                        connection.local,
                        ";transport=",
                        connection.transport.lower(),
                        ">",
                    ),
                )
                .header(Name::Expires, self.expires)
                .header(Name::Accept, (mime::CAP, ", ", mime::MULTIPART_MIXED))
                .header(Name::AcceptEncoding, "gzip")
                .optional(Name::Supported, self.watch.is_relay.then_some(CATCH_UP))
                .optional(Name::ContentType, filter.as_ref().map(|_| mime::FILTER));
        };
        let (remote_tag, body) =
            (dialog.map(|dialog| &*dialog.remote_tag), filter.as_deref().unwrap_or_default());
        self.call.request(connection, ("SUBSCRIBE", target), remote_tag, headers, body.as_bytes())
    }

    /// Sends what is due, and tells when more will be.
    pub fn drive(&mut self, connection: &mut Connection) -> Result<Instant, Failure> {
        let now = Instant::now();
        if now >= self.keep_alive_at {
            let is_udp = connection.transport == Transport::Udp;
            self.keep_alive_at = now + if is_udp { DATAGRAM_KEEP_ALIVE } else { STREAM_KEEP_ALIVE };
            connection.ping()?;
        }
        for (_, answer) in self.repeats.extract_if(.., |(at, _)| *at <= now) {
            connection.send(&answer)?;
        }
        let mut next =
            self.repeats.iter().map(|(at, _)| *at).fold(self.keep_alive_at, Instant::min);
        for at in 0..self.dialogs.len() {
            match self.dialogs[at] {
                Dialog { refresh: Some(_), .. } => {}
                Dialog { refresh_at, .. } if refresh_at > now => next = next.min(refresh_at),
                _ => self.dialogs[at].refresh = Some(self.subscribe(connection, Some(at), None)),
            }
        }
        for transaction in self
            .dialogs
            .iter_mut()
            .filter_map(|dialog| dialog.refresh.as_mut())
            .chain(&mut self.initial)
        {
            if now >= transaction.give_up_at {
                return Err(Failure::SubscriptionLost {
                    cause: "no NOTIFY came".into(),
                    retry_after: None,
                });
            }
            next = next.min(transaction.drive(connection)?);
        }
        Ok(next)
    }

    /// `deliver` gets each new NOTIFY, and whether it confirms a dialog.
    pub fn handle(
        &mut self,
        connection: &mut Connection,
        bytes: &[u8],
        deliver: &mut dyn FnMut(&Message, bool),
    ) -> Result<(), Failure> {
        let Some(message) = Message::parse(bytes) else { return Ok(()) };
        if !matches!(message.start(), StartLine::Request { method, .. } if method != Method::Ack) {
            return self.handle_response(connection, &message);
        }
        let (status, outcome) = match Request::check(&message) {
            Ok(request) if request.method == Method::Notify => {
                self.handle_notify(&request, deliver)
            }
            Ok(_) => (Status::METHOD_NOT_ALLOWED, Ok(())),
            Err(defect) => (defect.status(), Ok(())),
        };
        let (mut response, server) = (Vec::new(), connection.peer);
        let mut writer = Writer::response(&mut response, status, &message, server, &self.call.tag);
        writer.optional(Name::Allow, (status == Status::METHOD_NOT_ALLOWED).then_some("NOTIFY"));
        for route in message.all(Name::RecordRoute) {
            writer.header(Name::RecordRoute, route);
        }
        writer.finish(b"");
        connection.send(&response)?;
        let may_verify = connection.transport == Transport::Udp
            && status == Status::OK
            && message.body().is_empty();
        if may_verify && self.repeats.len() < MOST_FORKS * REPEAT_MILLISECONDS.len() {
            let repeat = |delay| (Instant::now() + Duration::from_millis(delay), response.clone());
            self.repeats.extend(REPEAT_MILLISECONDS.map(repeat));
        }
        outcome
    }

    fn handle_response(
        &mut self,
        connection: &Connection,
        response: &Message,
    ) -> Result<(), Failure> {
        let Some(status) = response.status().filter(|status| status.0 >= 300) else {
            self.is_catching_up |= response.list(Name::Supported).any(|tag| tag == CATCH_UP);
            return Ok(());
        };
        let is_answered = |transaction: &Option<Transaction>| {
            transaction
                .as_ref()
                .is_some_and(|transaction| response.branch() == Some(&transaction.branch))
        };
        let is_initial = is_answered(&self.initial);
        if !is_initial && !self.dialogs.iter().any(|dialog| is_answered(&dialog.refresh)) {
            return Ok(());
        }
        let challenge = response.all(Name::WwwAuthenticate).find_map(Challenge::parse);
        if let Some(challenge) = challenge.filter(|_| self.watch.account.is_some()) {
            let dialog = self.dialogs.iter().position(|dialog| is_answered(&dialog.refresh));
            let retry = self.subscribe(connection, dialog, Some(&challenge));
            let first =
                dialog.map_or(&mut self.initial, |at| &mut self.dialogs[at].refresh).replace(retry);
            let had_credentials = |request: Transaction| {
                Message::parse(&request.bytes)
                    .is_some_and(|sent| sent.get(Name::Authorization).is_some())
            };
            return if first.is_some_and(had_credentials) && !challenge.stale {
                Err(Failure::Final(Error::Password))
            } else {
                Ok(())
            };
        }
        let (error, longer) =
            (Error::refusal(status, response), response.number(Name::MinExpires).ok().flatten());
        match (status.0, longer) {
            (423, Some(longer)) if longer > self.expires => {
                self.expires = longer;
                self.begin(connection);
                Ok(())
            }
            (408 | 480 | 500 | 502..=504, _) => Err(Failure::SubscriptionLost {
                cause: error.to_string(),
                retry_after: response.retry_after(),
            }),
            _ if is_initial => Err(Failure::Final(error)),
            _ => Err(Failure::SubscriptionLost { cause: error.to_string(), retry_after: None }),
        }
    }

    fn handle_notify(
        &mut self,
        notify: &Request,
        deliver: &mut dyn FnMut(&Message, bool),
    ) -> (Status, Result<(), Failure>) {
        let is_ours = (notify.call_id, notify.to.tag()) == (&self.call.id, Some(&self.call.tag))
            && matches!(
                Event::of(notify.message),
                Ok(Some(Event { package: EVENT_PACKAGE, id: "", .. }))
            );
        let Ok(state) = SubscriptionState::of(notify.message) else {
            return (Status::BAD_REQUEST, Ok(()));
        };
        let Some(at) = is_ours.then(|| self.dialog_of(notify)).flatten() else {
            return (Status::DOES_NOT_EXIST, Ok(()));
        };
        let dialog = &mut self.dialogs[at];
        if dialog.is_confirmed && notify.cseq <= dialog.remote_cseq {
            return (
                if notify.cseq == dialog.remote_cseq { Status::OK } else { Status::SERVER_ERROR },
                Ok(()),
            );
        }
        dialog.remote_cseq = notify.cseq;
        if let Some(contact) = notify.message.get(Name::Contact).and_then(Address::parse) {
            contact.uri.clone_into(&mut dialog.remote_target);
        }
        (self.initial, dialog.refresh) = (None, None);
        match state {
            SubscriptionState::Active { expires } | SubscriptionState::Pending { expires } => {
                let left = Duration::from_secs(expires.unwrap_or(self.expires).max(1).into());
                // Early enough to try again before it expires, and spread out over a crowd.
                dialog.refresh_at = Instant::now() + left.mul_f64(rand::random_range(0.5..0.7));
                deliver(notify.message, !std::mem::replace(&mut dialog.is_confirmed, true));
                (Status::OK, Ok(()))
            }
            SubscriptionState::Terminated { reason, retry_after } => {
                deliver(notify.message, false);
                self.dialogs.remove(at);
                let cause = excerpt(reason.unwrap_or("no reason"));
                let outcome = match reason {
                    Some("rejected" | "noresource" | "invariant") if self.dialogs.is_empty() => {
                        Err(Failure::Final(Error::Terminated(cause)))
                    }
                    Some("rejected" | "noresource" | "invariant") => Ok(()),
                    // Only a new SUBSCRIBE can reach this fork again.
                    _ => Err(Failure::SubscriptionLost {
                        cause: format!("the server ended the subscription ({cause})"),
                        retry_after,
                    }),
                };
                (Status::OK, outcome)
            }
        }
    }

    /// A new dialog takes its route set from the NOTIFY (RFC 6665 §4.4.1).
    fn dialog_of(&mut self, notify: &Request) -> Option<usize> {
        let known = self.dialogs.iter().position(|dialog| dialog.remote_tag == notify.sender_tag());
        if known.is_some() || Instant::now() > self.forks_until || self.dialogs.len() == MOST_FORKS
        {
            return known;
        }
        self.dialogs.push(Dialog {
            remote_tag: notify.sender_tag().to_owned(),
            remote_target: self.watch.uri.clone(),
            routes: notify.message.list(Name::RecordRoute).map(str::to_owned).collect(),
            remote_cseq: notify.cseq,
            refresh_at: Instant::now(),
            refresh: None,
            is_confirmed: false,
        });
        Some(self.dialogs.len() - 1)
    }

    /// Unsubscribes, and answers the final NOTIFYs until `deadline`.
    pub fn end(&mut self, connection: &mut Connection, deadline: Instant) -> io::Result<()> {
        self.expires = 0;
        for at in 0..self.dialogs.len() {
            self.dialogs[at].refresh = Some(self.subscribe(connection, Some(at), None));
        }
        while !self.dialogs.is_empty() {
            for request in self.dialogs.iter_mut().filter_map(|dialog| dialog.refresh.as_mut()) {
                request.drive(connection)?;
            }
            let Some(bytes) = connection.receive(deadline)? else { break };
            let _ = self.handle(connection, &bytes, &mut |_, _| {});
        }
        Ok(())
    }
}
