//! The types that all parts of the engine speak in: time, names, the prepared alert, delivery
//! counts, refusals and limits.
//!
//! Nothing here does I/O or reads a clock, so the notifier can depend on it. Like the engine's
//! other parts, this crate is internal, and its items may change in any release.

pub use live::Live;

pub mod alert;
pub mod content;
pub mod delivery;
pub mod flow;
pub mod geography;
pub mod keys;
pub mod limits;
mod live;
pub mod node;
pub mod patterns;
pub mod question;
pub mod quota;
pub mod refusal;
pub mod reply;
pub mod time;
