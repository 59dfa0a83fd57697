//! Alerts as the store holds them, with their publications, holds and sensors' reports.
//!
//! An alert is kept as the bytes that its publisher sent, and is prepared again at each start.
//! Other nodes are sent the same records.

use anyhow::Context;
use capcast_model::alert::Fingerprint;
use capcast_protocol::cap::AlertKey;
use capcast_protocol::pidf::Pidf;
use serde::{Deserialize, Serialize};

use crate::saved::{UNREADABLE, decode};

/// Sender, identifier, and `sent` in CAP's form.
pub type KeyRecord = [String; 3];

pub fn key_record(key: &AlertKey) -> KeyRecord {
    [key.sender.clone(), key.identifier.clone(), key.sent.to_string()]
}

pub fn name_of(key: &KeyRecord) -> String {
    key.join(",")
}

pub fn alert_key([sender, identifier, sent]: KeyRecord) -> anyhow::Result<AlertKey> {
    Ok(AlertKey {
        sender,
        identifier,
        sent: sent.parse().context("the store has an alert whose time cannot be read")?,
    })
}

#[derive(Serialize, Deserialize)]
pub struct AlertRecord {
    pub is_drill: bool,
    pub is_report: bool,
    pub key: KeyRecord,
    pub digest: Option<[u8; 32]>,
    pub recipient_list: u32,
    pub rank: u8,
    pub retired_by: Option<KeyRecord>,
    pub is_stopped: bool,
    pub is_public: bool,
    pub forget_at: i64,
    /// The id of its body, and when that is removed.
    pub loaded: Option<(u32, i64)>,
}

/// Follows the [`AlertRecord`] of a message that has come, even if it was only held. It may be
/// missing, and is then made up from the other records.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct MessageRecord {
    pub is_update: bool,
    pub is_cancel: bool,
    pub is_accepted: bool,
    /// It was held, and came after its successor.
    pub is_withheld_link: bool,
    pub publishers: Vec<String>,
    /// West, south, east and north. A Cancel that gives no area has none.
    pub bounds: Option<[f64; 4]>,
    /// The first halves of other records' keys.
    pub references: Vec<[u8; 16]>,
    pub also_ends: Vec<[u8; 16]>,
}

impl AlertRecord {
    pub fn decode(value: &[u8]) -> anyhow::Result<(Self, Option<MessageRecord>)> {
        let (record, rest) = postcard::take_from_bytes(value).context(UNREADABLE)?;
        Ok((record, (!rest.is_empty()).then(|| decode(rest)).transpose()?))
    }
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

impl Source {
    pub fn text(&self) -> String {
        let decoded = capcast_protocol::xml::decode(&self.bytes, self.charset.as_deref());
        decoded.map_or_else(
            |_| String::from_utf8_lossy(&self.bytes).into_owned(),
            |read| read.text().to_owned(),
        )
    }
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

impl ReportRecord {
    pub fn bytes(&self) -> usize {
        self.source.bytes.len() + self.place.as_ref().map_or(0, |(pidf, _)| pidf.len())
    }

    pub fn pidf(&self) -> Option<Pidf> {
        Pidf::read(self.place.as_ref()?.0.as_bytes(), None).ok()
    }

    pub fn alert_key(&self) -> Option<AlertKey> {
        alert_key(self.key.clone()).ok()
    }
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
    pub effect: Effect,
}

/// What a message does to earlier ones.
#[derive(Clone, Serialize, Deserialize)]
pub struct Effect {
    pub is_drill: bool,
    pub is_cancel: bool,
    pub supersedes: Vec<KeyRecord>,
}
