//! The stored format, version 1. Values are in postcard's encoding, which has no field names:
//! **any change to these types needs a new format version and a migration.**
//!
//! Times are milliseconds since 1970.

use std::net::SocketAddr;

use anyhow::Context;
use capcast_indexer::PlaceRecord;
use capcast_model::alert::Fingerprint;
use serde::{Deserialize, Serialize};

use super::log::Pages;

/// The first byte of each key. What follows it is big-endian.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Table {
    /// A hash of channel, kind and name: [`AlertRecord`].
    Alerts = b'a',
    /// An alert's id: [`Source`].
    Bodies = b'b',
    /// A roll: the first roll of its chain.
    Chains = b'c',
    /// A held alert's fingerprint: [`HeldRecord`].
    Held = b'h',
    /// Nothing: [`MemberRecord`].
    Membership = b'i',
    /// An alert's id, run, shard and serial: the tags of dialogs that acknowledged it, end to end.
    Acknowledgements = b'k',
    /// A shard: when it last sent an alert.
    LastSent = b'l',
    /// Nothing: the number of commits.
    Commits = b'm',
    /// Nothing: the last alert id and the last roll.
    Counters = b'n',
    /// A serial number: an event that the cluster has yet to get.
    Outbox = b'o',
    /// An entity tag: [`PublicationRecord`].
    Publications = b'p',
    /// A report's id: [`ReportRecord`].
    Reports = b'q',
    /// A roll, run, shard and serial: the tags of dialogs that were entered on it, end to end.
    Rolls = b'r',
    /// A publisher's name: the operator who suspended it.
    Suspensions = b'x',
}

pub enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeletePrefix(Vec<u8>),
    /// For the [log](super::log) of subscriptions.
    Page(Vec<u8>),
    /// Asks for a new log, unless the shards are still filling one. This shard would write so many bytes.
    LogIsOutdated(usize),
    /// The new log has all of this shard's subscriptions.
    LogIsRewritten,
    /// Not for the disk, but for the cluster, in its place among the pages.
    Shared(crate::cluster::Entry),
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
pub struct Saved {
    /// Subscriptions are read as they are restored, so that they are never in memory twice.
    pub pages: Pages,
    /// Keys and values end to end, in the order of the keys. As one allocation, it goes back to
    /// the system when it is dropped.
    bytes: Vec<u8>,
    /// Where each key and value start, and where the value ends.
    entries: Vec<[usize; 3]>,
    /// The number of the run that is starting.
    pub run: u32,
    /// Whether the last run wrote all that it had.
    pub is_complete: bool,
}

impl Saved {
    pub fn new(run: u32, is_complete: bool) -> Self {
        let pages: Pages = Box::new(|| Box::new(std::iter::empty()));
        Self { pages, bytes: Vec::new(), entries: Vec::new(), run, is_complete }
    }

    /// Keys must come in order.
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        let start = self.bytes.len();
        [key, value].into_iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.entries.push([start, start + key.len(), self.bytes.len()]);
    }

    /// Keys, less their first byte, and values.
    pub fn table(&self, table: Table) -> impl Iterator<Item = (&[u8], &[u8])> {
        let [start, end] = [table as u8, table as u8 + 1]
            .map(|first| self.entries.partition_point(|&[key, ..]| self.bytes[key] < first));
        self.entries[start..end]
            .iter()
            .map(|&[key, value, end]| (&self.bytes[key + 1..value], &self.bytes[value..end]))
    }

    pub fn records<'s, R: Deserialize<'s>>(
        &'s self,
        table: Table,
    ) -> impl Iterator<Item = anyhow::Result<(&'s [u8], R)>> {
        self.table(table).map(|(key, value)| Ok((key, decode(value)?)))
    }
}

pub fn decode<'s, R: Deserialize<'s>>(value: &'s [u8]) -> anyhow::Result<R> {
    postcard::from_bytes(value).context(UNREADABLE)
}

const UNREADABLE: &str = "the store has a record that cannot be read";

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

/// Sender, identifier, and `sent` in CAP's form.
pub type KeyRecord = [String; 3];

#[derive(Serialize, Deserialize)]
pub struct AlertRecord {
    pub is_drill: bool,
    pub is_report: bool,
    pub key: KeyRecord,
    pub digest: Option<[u8; 32]>,
    pub roll: u32,
    pub rank: u8,
    pub retired_by: Option<KeyRecord>,
    pub is_stopped: bool,
    pub is_public: bool,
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
    /// The alert as plain CAP, where reading `bytes` took a label or the publisher's own settings.
    pub plain: Option<String>,
    /// Set if it is a sensor's report.
    pub reported_at: Option<i64>,
    /// Not while it is held.
    pub accepted_at: Option<i64>,
}

/// A node's place in its cluster.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MemberRecord {
    pub name: String,
    /// Stands for this store, so a node that comes back without it is a new member.
    pub id: u64,
    pub dialog_key: [u8; 16],
    /// Tells NATS's streams from any that they have replaced.
    pub generation: u64,
    /// The last event that was acted on, and the last whose claims the shards have stored.
    pub cursor: u64,
    pub claims_cursor: u64,
    pub restated_at: i64,
    /// What the other nodes held, for estimating recipients after a start without NATS.
    pub subscriptions_elsewhere: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ReportRecord {
    pub fingerprint: Fingerprint,
    pub source: Source,
    pub key: KeyRecord,
    /// At least one. They are its sender's own names.
    pub incidents: Vec<String>,
    /// A PIDF-LO, and when that must be discarded.
    pub place: Option<(String, i64)>,
    pub is_escalated: bool,
    /// Whether the webhook, and an answering point, have yet to get it.
    pub owes: [bool; 2],
    pub forget_at: i64,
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
    /// Who submitted it, if an operator did.
    pub operator: Option<String>,
    pub bearing: Bearing,
}

/// What a message does to earlier ones.
#[derive(Clone, Serialize, Deserialize)]
pub struct Bearing {
    pub is_drill: bool,
    pub is_cancel: bool,
    pub supersedes: Vec<KeyRecord>,
}

#[cfg(test)]
mod tests {
    use capcast_model::keys::Tag;

    use super::*;
    use crate::store::log;
    use crate::store::log::Change;

    /// Stores in this format exist. If this fails, the change needs a new version and a migration.
    #[test]
    fn version_1_is_written_as_it_always_was() {
        let (key, address) =
            (|| ["s", "i", "t"].map(String::from), SocketAddr::from(([192, 0, 2, 1], 80)));
        let source = Source {
            publisher: "p".into(),
            bytes: vec![7],
            charset: Some("c".into()),
            plain: None,
            reported_at: Some(1),
            accepted_at: None,
        };
        let places = vec![
            PlaceRecord::Everywhere,
            PlaceRecord::Point([0.0, 2.0]),
            PlaceRecord::Disc([0.0, 0.0], 2.0),
        ];
        let subscription = SubscriptionRecord {
            run: 1,
            local_cseq: 2,
            remote_cseq: 3,
            remote_branch: 4,
            expires: 5,
            dialog: ["a", "", "b", "c", "d", "e", "f", "g"],
            flow: FlowRecord {
                transport: "tls",
                local: address,
                peer: address,
                redial: Some((address, "h")),
            },
            is_verified: true,
            credit: 6,
            is_for_drills: false,
            is_secure: true,
            is_strict: false,
            accepts: (2, true, false),
            rates: [7, 8, 9],
            account: Some("n"),
            filters: vec![FilterRecord {
                id: "1".into(),
                is_for_domain: false,
                is_enabled: true,
                services: 3,
                places,
            }],
            traits: None,
        };
        let plain = postcard::to_stdvec(&subscription).unwrap();
        let record = SubscriptionRecord::decode(&plain).unwrap();
        assert_eq!(record.traits, None);
        let traits = Some(Traits { is_last_hop_udp: false, is_relay: true });
        let longer = SubscriptionRecord { traits, ..record };
        let longer = postcard::to_stdvec(&longer).unwrap();
        assert_eq!(longer, [&plain[..], &[2]].concat());
        assert_eq!(SubscriptionRecord::decode(&longer).unwrap().traits, traits);
        let alert = AlertRecord {
            is_drill: true,
            is_report: false,
            key: key(),
            digest: None,
            roll: 2,
            rank: 3,
            retired_by: Some(key()),
            is_stopped: false,
            is_public: true,
            forget_at: 4,
            posting: Some((5, 6)),
        };
        let mut page = Vec::new();
        for change in [Change::Put(&subscription), Change::Verified, Change::Removed] {
            log::append(&mut page, Tag(0xab), change);
        }
        let writes = [
            Write::Page(page),
            Table::Alerts.put(&[], &alert),
            Table::Publications.put(
                &[],
                &PublicationRecord { publisher: "p".into(), alerts: vec![1], end: 2, until: 3 },
            ),
            Table::Held.put(
                &[],
                &HeldRecord {
                    source: source.clone(),
                    key: key(),
                    recipients: 1,
                    until: 2,
                    operator: None,
                    bearing: Bearing { is_drill: true, is_cancel: false, supersedes: vec![key()] },
                },
            ),
            Table::Reports.put(
                &[],
                &ReportRecord {
                    fingerprint: Fingerprint([9; 16]),
                    source,
                    key: key(),
                    incidents: vec!["n".into()],
                    place: Some(("x".into(), 1)),
                    is_escalated: true,
                    owes: [true, false],
                    forget_at: 2,
                },
            ),
            Table::Membership.put(
                &[],
                &MemberRecord {
                    name: "n".into(),
                    id: 1,
                    dialog_key: [9; 16],
                    generation: 2,
                    cursor: 3,
                    claims_cursor: 4,
                    restated_at: 4,
                    subscriptions_elsewhere: 5,
                },
            ),
        ];
        let text = |write| match write {
            Write::Put(key, value) => hex::encode([key, value].concat()),
            Write::Page(page) => hex::encode(page),
            _ => unreachable!(),
        };
        let expected = [
            concat!(
                "010203040a016100016201630164016501660167",
                "03746c7300c00002015000c0000201500100c0000201500168",
                "010600010002010007080901016e01013100010303",
                "000100000000000000000000000000000040",
                "020000000000000000000000000000000000000040",
                "0000006900000000000000ab70",
                "0000000000000000000000ab76",
                "0000000000000000000000ab72",
            ),
            "6101000173016901740002030101730169017400010801050c",
            "70017001010406",
            "680170010701016300010200017301690174010400010001017301690174",
            "7109090909090909090909090909090909017001070101630001020001730169017401016e0101780201010004",
            "69016e01090909090909090909090909090909090203040805",
        ];
        assert_eq!(writes.map(text), expected);
    }
}
