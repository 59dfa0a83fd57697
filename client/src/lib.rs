//! Clients that publish alerts, subscribe to them, send data-only reports and ask LoST servers. The
//! commands, the load generator and the engine's own outgoing calls all use them. They work on
//! blocking sockets, so a caller that must not wait runs them on another thread.
//!
//! This crate is internal to capcast: its items may change in any release.

#![forbid(unsafe_code)]

mod connection;
mod dns;
pub mod http;
mod https;
mod lookups;
mod lost;
mod message;
pub mod options;
mod providers;
mod publisher;
mod request;
mod server;
mod watcher;

use std::time::Duration;

use capcast_protocol::sip::{Message, Status};
use capcast_protocol::text::printable;
pub use dns::Dns;
pub use lookups::slow_names;
pub use lost::{LostClient, LostError, LostServer};
pub use message::{Acknowledgement, Report, forward};
pub use providers::{Providers, WatchAll};
pub use publisher::{Pending, Publication, Publisher, Receipt};
pub use server::Server;
pub use watcher::{Update, Watch, sleep};

// RFC 3261 §17.1.2.2.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach {0}: {1}. Is the server running there?")]
    Unreachable(String, std::io::Error),
    #[error("{0} did not answer in time")]
    Timeout(String),
    #[error(transparent)]
    File(#[from] capcast_trust::FileError),
    #[error(transparent)]
    Lost(#[from] LostError),
    #[error("no provider of these services there can be reached by SIP")]
    NoProvider,
    #[error("the name or password was refused")]
    Password,
    #[error("refused with {status}{}", .warnings.iter().map(|text| format!(": {text}")).collect::<String>())]
    Refused { status: Status, warnings: Vec<String> },
    #[error("the server ended the subscription for good ({0})")]
    Terminated(String),
    #[error("{0} bytes do not fit a datagram; use tcp:")]
    TooLargeForUdp(usize),
    #[error(
        "cannot read the password from {}: {}. Give --password-file or set CAPCAST_PASSWORD; \
         the default is the file that `capcast serve` makes in the folder where it runs",
        .0.display(), .1
    )]
    NoPassword(std::path::PathBuf, std::io::Error),
}

impl Error {
    fn refusal(status: Status, response: &Message) -> Self {
        Self::Refused { status, warnings: warnings(response) }
    }
}

fn warnings(response: &Message) -> Vec<String> {
    response.warnings().map(|text| printable(&text).collect()).collect()
}
