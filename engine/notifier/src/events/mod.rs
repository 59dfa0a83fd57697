//! What the notifier does about each kind of event.
//!
//! These files have the methods of [`Notifier`](crate::Notifier). They only say which part does
//! what, and in which order; the rules themselves are with the parts.

mod alert;
mod answer;
mod handover;
mod request;
mod store;
mod timeout;
mod transmit;

pub use transmit::Transmit;
