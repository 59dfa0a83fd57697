//! A subscription as the log holds it: its dialog, its flow and its filters.
//!
//! The record borrows its text, since millions are written and read, and each only once.

use std::net::SocketAddr;

use anyhow::Context;
use capcast_indexer::PlaceRecord;
use serde::{Deserialize, Serialize};

use crate::saved::UNREADABLE;

#[derive(Serialize, Deserialize)]
pub struct SubscriptionRecord<'a> {
    pub run: u32,
    pub local_cseq: u32,
    pub remote_cseq: u32,
    pub remote_branch: u32,
    pub expires: i64,
    /// Remote target, remote URI in two pieces, remote tag, Call-ID, routes, local URI and event id.
    #[serde(borrow)]
    pub dialog: [&'a str; 8],
    pub flow: FlowRecord<'a>,
    pub is_verified: bool,
    pub credit: u16,
    pub is_for_drills: bool,
    pub is_secure: bool,
    pub is_strict: bool,
    /// An index into the three CAP types; multipart; gzip.
    pub accepts: (u8, bool, bool),
    /// `max-rate`, `min-rate` and `adaptive-min-rate` in steps of 10⁻¹⁰, or 0.
    pub rates: [u64; 3],
    pub account: Option<&'a str>,
    pub filters: Vec<FilterRecord>,
    /// One more byte, which may be missing, and which a reader that does not know it passes over.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none", serialize_with = "bare")]
    pub traits: Option<Traits>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Traits {
    /// The lowest bit.
    pub is_last_hop_udp: bool,
    pub is_relay: bool,
}

impl<'a> SubscriptionRecord<'a> {
    pub fn decode(value: &'a [u8]) -> anyhow::Result<Self> {
        let (record, rest) = postcard::take_from_bytes::<Self>(value).context(UNREADABLE)?;
        let read = |byte| Traits { is_last_hop_udp: byte & 1 != 0, is_relay: byte & 2 != 0 };
        Ok(Self { traits: rest.first().copied().map(read), ..record })
    }
}

fn bare<S: serde::Serializer>(traits: &Option<Traits>, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_u8(
        traits.map_or(0, |it| u8::from(it.is_last_hop_udp) | u8::from(it.is_relay) << 1),
    )
}

#[derive(Serialize, Deserialize)]
pub struct FlowRecord<'a> {
    /// As in a listener's address.
    pub transport: &'a str,
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// Where a proxy is dialled, and its name in TLS.
    pub redial: Option<(SocketAddr, &'a str)>,
}

#[derive(Serialize, Deserialize)]
pub struct FilterRecord {
    pub id: String,
    pub is_for_domain: bool,
    pub is_enabled: bool,
    /// One bit for each CAP category, in the standard's order.
    pub services: u16,
    pub places: Vec<PlaceRecord>,
}
