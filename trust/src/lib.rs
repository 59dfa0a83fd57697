//! Certificates, and the three things that capcast checks with them: TLS peers, XML signatures and
//! the SIP Identity header. All three take a [`Trust`], which is the set of certificates that an
//! operator has configured.
//!
//! This crate is internal to capcast: its items may change in any release.

#![forbid(unsafe_code)]

mod certificates;
pub mod passport;
pub mod signature;
pub mod tls;
mod validity;

pub use certificates::{Certificate, Credential, FileError, Trust, Untrusted};
pub use validity::Validity;
