//! capcast's wire formats. Nothing here does I/O or reads a clock.
//!
//! This crate is internal to capcast: its items may change in any release.

#![forbid(unsafe_code)]

mod byte_search;
pub mod cap;
pub mod data_only;
pub mod feed;
pub mod filter;
pub mod gzip;
pub mod limits;
pub mod location;
pub mod lost;
pub mod mime;
pub mod pidf;
pub mod service;
pub mod sip;
pub mod stun;
pub mod text;
pub mod urn;
mod vocabulary;
pub mod xml;
