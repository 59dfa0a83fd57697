//! Reads and writes alerts in the Common Alerting Protocol. Versions 1.0 to 1.2 are read, and 1.2
//! is written.
//!
//! [`read`] takes alerts as agencies really send them. A mistake that can only mean one thing is
//! repaired and noted in the [`Remarks`]. An ambiguous one is refused, unless the publisher's
//! [`Dialect`] settles it.

mod alert;
mod derive;
mod dialect;
mod document;
mod element;
mod error;
mod geometry;
mod info;
mod reader;
mod remarks;
mod shorten;
mod time;
mod write;

pub use alert::{Alert, AlertKey, Area, Circle, Info, Pair, Resource, list_items};
pub use dialect::Dialect;
pub use document::{Document, read};
pub(crate) use document::{is_alert, standalone};
pub use element::CAP_1_2;
pub use error::CapError;
pub use remarks::{Remark, RemarkKind, Remarks};
pub use shorten::SHORTENED_CODE;
pub use time::Time;

pub use crate::vocabulary::{
    Category, Certainty, MessageType, ResponseType, Scope, Severity, Status, Urgency,
};
