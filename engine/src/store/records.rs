//! The stored format, version 1. Values are in postcard's encoding, which has no field names:
//! **any change to these types needs a new format version and a migration.**
//!
//! Times are milliseconds since 1970.

use std::net::SocketAddr;

use anyhow::Context;
use capcast_indexer::PlaceRecord;
use fjall::Slice;
use serde::{Deserialize, Serialize};

/// The first byte of each key. What follows it is big-endian.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Table {
    /// A hash of channel and name: [`AlertRecord`].
    Alerts = b'a',
    /// An alert's id: [`Source`].
    Bodies = b'b',
    /// A roll: the first roll of its chain.
    Chains = b'c',
    /// A held alert's id: [`HeldRecord`].
    Held = b'h',
    /// An alert's id, run, shard and serial: the tags of dialogs that acknowledged it, end to end.
    Acknowledgements = b'k',
    /// A shard: when it last sent an alert.
    LastSent = b'l',
    /// Nothing: the number of commits.
    Commits = b'm',
    /// Nothing: the last alert id and the last roll.
    Counters = b'n',
    /// An entity tag: [`PublicationRecord`].
    Publications = b'p',
    /// A roll, run, shard and serial: the tags of dialogs that were entered on it, end to end.
    Rolls = b'r',
    /// A dialog's tag: [`SubscriptionRecord`].
    Subscriptions = b's',
    /// A publisher's name: the operator who suspended it.
    Suspensions = b'x',
}

pub enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeletePrefix(Vec<u8>),
}

impl Table {
    pub fn key(self, rest: &[u8]) -> Vec<u8> {
        [&[self as u8], rest].concat()
    }

    pub fn put(self, key: &[u8], record: &impl Serialize) -> Write {
        let value =
            postcard::to_extend(record, Vec::with_capacity(256)).expect("records can be written");
        Write::Put(self.key(key), value)
    }

    /// Puts the record, or deletes the key if there is none.
    pub fn set(self, key: &[u8], record: Option<impl Serialize>) -> Write {
        record.map_or_else(|| self.delete(key), |record| self.put(key, &record))
    }

    pub fn delete(self, key: &[u8]) -> Write {
        Write::Delete(self.key(key))
    }

    pub fn delete_prefix(self, prefix: &[u8]) -> Write {
        Write::DeletePrefix(self.key(prefix))
    }
}

/// All that the store held at the start.
#[derive(Default)]
pub struct Saved {
    /// In the order of their keys.
    entries: Vec<(Slice, Slice)>,
    /// The number of the run that is starting.
    pub run: u32,
    /// Whether the last run wrote all that it had.
    pub is_complete: bool,
}

impl Saved {
    pub fn new(entries: Vec<(Slice, Slice)>, run: u32, is_complete: bool) -> Self {
        Self { entries, run, is_complete }
    }

    /// Keys, less their first byte, and values.
    pub fn table(&self, table: Table) -> impl Iterator<Item = (&[u8], &[u8])> {
        let start = self.entries.partition_point(|(key, _)| key.first() < Some(&(table as u8)));
        let own = self.entries[start..]
            .iter()
            .take_while(move |(key, _)| key.first() == Some(&(table as u8)));
        own.map(|(key, value)| (&key[1..], &value[..]))
    }

    pub fn records<'s, R: Deserialize<'s>>(
        &'s self,
        table: Table,
    ) -> impl Iterator<Item = anyhow::Result<(&'s [u8], R)>> {
        self.table(table).map(|(key, value)| Ok((key, decode(value)?)))
    }
}

pub fn decode<'s, R: Deserialize<'s>>(value: &'s [u8]) -> anyhow::Result<R> {
    postcard::from_bytes(value).context("the store has a record that cannot be read")
}

/// The first bytes of a key.
pub fn leading<const N: usize>(key: &[u8]) -> [u8; N] {
    key.first_chunk().copied().unwrap_or([0; N])
}

#[derive(Serialize, Deserialize)]
pub struct SubscriptionRecord<'a> {
    pub run: u32,
    pub local_cseq: u32,
    pub remote_cseq: u32,
    pub remote_branch: u32,
    pub expires: i64,
    /// Remote target, remote URI, remote tag, Call-ID, routes, local URI and event id.
    #[serde(borrow)]
    pub dialog: [&'a str; 7],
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

/// Sender, identifier, and `sent` in CAP's form.
pub type KeyRecord = [String; 3];

#[derive(Serialize, Deserialize)]
pub struct AlertRecord {
    pub is_drill: bool,
    pub key: KeyRecord,
    pub digest: Option<[u8; 32]>,
    pub roll: u32,
    pub rank: u8,
    pub retired_by: Option<KeyRecord>,
    pub is_stopped: bool,
    pub forget_at: i64,
    /// The id of its body, and when that is removed.
    pub posting: Option<(u32, i64)>,
}

/// What an alert is prepared from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub publisher: String,
    pub bytes: Vec<u8>,
    pub charset: Option<String>,
    /// The alert as plain CAP, where reading `bytes` took the publisher's own settings.
    pub plain: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PublicationRecord {
    pub publisher: String,
    pub alerts: Vec<u32>,
    pub end: i64,
    pub until: i64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HeldRecord {
    pub source: Source,
    pub key: KeyRecord,
    pub recipients: u64,
    /// When it is dropped if nobody has decided.
    pub until: i64,
}
