//! SIP (RFC 3261). Parsed values borrow from the bytes that were received.
//!
//! [`Message`] splits bytes into a start line, headers and a body, and [`Framer`] finds messages in
//! a stream. [`Request`] then checks the headers that every request needs, and [`Writer`] builds
//! messages.

mod address;
mod defect;
pub mod digest;
mod event;
mod header;
mod message;
mod method;
mod notify;
mod plain_ok;
mod request;
mod status;
mod stream;
pub(crate) mod syntax;
mod uri;
mod via;
mod writer;

pub use address::Address;
pub use defect::Defect;
pub use event::{EVENT_PACKAGE, Event, Rate, Rates, SubscriptionState};
pub(crate) use header::Line;
pub use header::Name;
pub use message::{Message, StartLine};
pub use method::Method;
pub use notify::{LocalTarget, Notify, Routes, via_start};
pub use plain_ok::PlainOk;
pub use request::{CSeq, Request};
pub use status::Status;
pub use stream::{Frame, Framer};
pub use syntax::Params;
pub use uri::{HostPort, Uri, canonical_identity};
pub(crate) use uri::{split_scheme, unescaped};
pub use via::{BRANCH_COOKIE, Transport, Via};
pub use writer::{Hex, OneLine, Value, Writer};

/// The option tag that makes a PUBLISH only count its recipients. It goes in Require, so that a
/// server that does not know it refuses the request and does not send the alert.
pub const DRY_RUN: &str = "capcast-dry-run";
/// The option tag of a relay, which wants every Update and Cancel, and of a notifier that obliges.
pub const CATCH_UP: &str = "capcast-catch-up";
