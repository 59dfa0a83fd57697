//! A subscriber (RFC 6665 §4.1) that stays subscribed through failures of the server or the
//! network. When a connection breaks, it reconnects and refreshes its dialogs, which brings what it
//! missed. When the subscription itself is lost, it makes a new one. The pauses between attempts
//! grow and are partly random, so that a crowd does not return all at once.

mod alerts;
mod session;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use alerts::Alerts;
use capcast_protocol::cap::Document;
use capcast_protocol::filter::Interest;
use session::{Failure, Session};

use crate::connection::Connection;
use crate::{Error, Server};

/// How soon a request to stop is noticed.
const STOP_INTERVAL: Duration = Duration::from_millis(100);
const UNSUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Watch {
    pub server: Server,
    /// The Request-URI.
    pub uri: String,
    /// `None` for everything.
    pub interest: Option<Interest>,
    pub expires: u32,
    /// A name and password, for alerts that are not Public.
    pub account: Option<(String, String)>,
    /// A relay asks for the Updates and Cancels that it may have missed, and is told of every
    /// alert that a new subscription brings, even if it has had it.
    pub is_relay: bool,
}

#[derive(Debug)]
pub enum Update<'a> {
    /// A subscription is about to be made, which knows nothing of what an earlier one was sent.
    Starting,
    /// The notifier has agreed to make up for that, as a relay asks it to.
    CatchingUp,
    /// A notifier has confirmed. If the request was forked, each one does.
    Subscribed,
    /// Each alert once, however often and from however many notifiers it comes.
    Alert(&'a Document),
    /// For a relay: a message that is not in force, but ties a later one to an earlier.
    /// It comes as its bytes and their charset.
    Link(&'a [u8], Option<&'static str>),
    /// Somebody may still be able to read it.
    Unreadable { cause: String, bytes: &'a [u8] },
    /// Alerts may be late until the next `Subscribed`.
    Interrupted(String),
}

impl Watch {
    /// Runs until `stop` is set, and then unsubscribes. It fails only if the server cannot be
    /// reached at first, or refuses for good.
    pub fn run(&self, stop: &AtomicBool, report: &mut dyn FnMut(Update)) -> Result<(), Error> {
        let (mut session, mut alerts) = (Session::new(self), Alerts::default());
        let (mut has_worked, mut pause, mut failures) = (false, FIRST_PAUSE, 0);
        report(Update::Starting);
        while !stop.load(Ordering::Relaxed) {
            let mut confirmed = false;
            let mut report_and_note = |update: Update| {
                confirmed |= matches!(update, Update::Subscribed);
                report(update);
            };
            let outcome = Connection::open(&self.server, failures)
                .map_err(Failure::Connection)
                .and_then(|connection| {
                    run_connection(
                        connection,
                        &mut session,
                        &mut alerts,
                        stop,
                        &mut report_and_note,
                    )
                });
            has_worked |= confirmed;
            failures += usize::from(!confirmed);
            pause = if confirmed { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
            let (cause, wait) = match outcome {
                Ok(()) => break,
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::Connection(error))
                    if !has_worked
                        && failures >= self.server.hops().map_or(0, |hops| hops.len()) =>
                {
                    return Err(Error::Unreachable(self.server.to_string(), error));
                }
                // The dialogs are kept: a refresh on a new connection brings what was missed.
                Err(Failure::Connection(error)) => (error.to_string(), pause),
                Err(Failure::SubscriptionLost { cause, retry_after }) => {
                    session = Session::new(self);
                    if self.is_relay {
                        alerts = Alerts::default();
                    }
                    report(Update::Starting);
                    (
                        cause,
                        retry_after
                            .map_or(pause, |seconds| Duration::from_secs(seconds.min(3600).into())),
                    )
                }
            };
            report(Update::Interrupted(cause));
            // Spread out, so that a crowd does not come back all at once.
            sleep(wait.mul_f64(rand::random_range(1.0..1.5)), stop);
        }
        Ok(())
    }
}

fn run_connection(
    mut connection: Connection,
    session: &mut Session,
    alerts: &mut Alerts,
    stop: &AtomicBool,
    report: &mut dyn FnMut(Update),
) -> Result<(), Failure> {
    session.begin(&connection);
    while !stop.load(Ordering::Relaxed) {
        let until = session.drive(&mut connection)?.min(Instant::now() + STOP_INTERVAL);
        if let Some(bytes) = connection.receive(until)? {
            session.handle(&mut connection, &bytes, &mut |notify, is_new| {
                if is_new {
                    report(Update::Subscribed);
                }
                alerts.extract(notify, report);
            })?;
            if std::mem::take(&mut session.is_catching_up) {
                report(Update::CatchingUp);
            }
        }
    }
    // If this fails, the subscription merely lasts until it expires.
    let _ = session.end(&mut connection, Instant::now() + UNSUBSCRIBE_TIMEOUT);
    Ok(())
}

/// Tells whether it slept to the end.
pub fn sleep(time: Duration, stop: &AtomicBool) -> bool {
    let until = Instant::now() + time;
    while Instant::now() < until && !stop.load(Ordering::Relaxed) {
        std::thread::sleep(STOP_INTERVAL.min(time));
    }
    !stop.load(Ordering::Relaxed)
}
