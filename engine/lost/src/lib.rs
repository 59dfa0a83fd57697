//! The LoST directory (RFC 5222): who provides which service for which place, by this server's own
//! mappings and by its peers'.
//!
//! The public asks it over HTTP where to subscribe, and the emergency proxy asks it where to send a
//! call. It is a crate of its own because both need it.

mod coverage;
mod directory;
mod recursion;

pub use coverage::Coverage;
pub use directory::{Directory, Findings, Peer, Provider};
pub use recursion::conclude;
