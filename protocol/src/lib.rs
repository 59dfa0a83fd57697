//! Reads and writes the formats that capcast speaks: SIP, MIME, CAP, subscription filters, PIDF-LO,
//! LoST and feeds. Nothing here does I/O or reads a clock, so the engine, the clients and the fuzz
//! targets can all use the same code. The input comes from strangers, and [`limits`] bounds what it
//! can cost.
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
