//! What the intake tells the shards: prepared alerts, and what becomes of them.
//!
//! Every shard gets the same bulletins in the same order, and they are all that it knows of alerts.

use std::sync::Arc;

use bytes::Bytes;
use capcast_indexer::Target;
use capcast_protocol::cap::{
    Alert, Info, MessageType, Scope, Severity, Status, Urgency, list_items,
};
use capcast_protocol::mime;
use capcast_protocol::service::Services;
use capcast_protocol::sip::{Hex, Name, Uri, Value, Writer};
use capcast_protocol::text::collapse;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::tally::Tally;
use crate::time::Time;

/// One node's own number for an alert. It counts up from 1, and is never used again.
pub type AlertId = u32;
/// Names a list, on each shard, of those who were sent a message of one chain of alerts.
pub type RollId = u32;

/// What operators, feeds and other nodes know an alert by: a hash of its bytes, in the form of a UUID.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Fingerprint(#[serde(with = "hex_for_people")] pub [u8; 16]);

impl Fingerprint {
    pub fn of(digest: &[u8; 32], is_report: bool) -> Self {
        let mut bytes: [u8; 16] =
            std::array::from_fn(|at| digest[at + 16 * usize::from(is_report)]);
        // Version 8, which is for UUIDs made in one's own way (RFC 9562).
        (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x80, bytes[8] & 0x3f | 0x80);
        Self(bytes)
    }

    pub fn parse(text: &str) -> Option<Self> {
        Hex::parse(text).map(|Hex(bytes)| Self(bytes))
    }
}

impl std::fmt::Display for Fingerprint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

mod hex_for_people {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8; 16], out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            hex::encode(bytes).serialize(out)
        } else {
            bytes.serialize(out)
        }
    }

    pub fn deserialize<'d, D: Deserializer<'d>>(input: D) -> Result<[u8; 16], D::Error> {
        match input.is_human_readable() {
            true => hex::FromHex::from_hex(String::deserialize(input)?)
                .map_err(serde::de::Error::custom),
            false => Deserialize::deserialize(input),
        }
    }
}

/// `alerts` is live, and reaches the public.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Channel {
    #[serde(rename = "alerts")]
    Public,
    Drills,
}

impl Channel {
    pub fn of(uri: &Uri) -> Self {
        if uri.user_is(Self::Drills.user()) { Self::Drills } else { Self::Public }
    }

    pub fn for_status(status: Status) -> Self {
        if status == Status::Actual { Self::Public } else { Self::Drills }
    }

    pub fn user(self) -> &'static str {
        match self {
            Self::Public => "alerts",
            Self::Drills => "drills",
        }
    }
}

/// What goes first when not everything can go at once. Lower is sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u8);

impl Rank {
    /// The NOTIFY that answers a SUBSCRIBE.
    pub const ANSWER: Self = Self(0);
    pub const EXTREME_IMMEDIATE: Self = Self::of(Severity::Extreme, Urgency::Immediate);
    pub const LEAST_ALERT: Self = Self::of(Severity::Unknown, Urgency::Past);
    /// Probes, heartbeats and expiries.
    pub const CHORE: Self = Self(Self::LEAST_ALERT.0 + 1);
    /// Not queued at all.
    pub const NONE: Self = Self(u8::MAX);

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn from_number(number: u8) -> Self {
        Self(number).clamp(Self::EXTREME_IMMEDIATE, Self::LEAST_ALERT)
    }

    pub const fn of(severity: Severity, urgency: Urgency) -> Self {
        Self(1 + severity as u8 * Urgency::ALL.len() as u8 + urgency as u8)
    }
}

/// An alert, ready to be matched and sent. All shards share one.
#[derive(Debug)]
pub struct PreparedAlert {
    pub id: AlertId,
    pub fingerprint: Fingerprint,
    /// In milliseconds since 1970, by the node that took it.
    pub accepted_at: i64,
    pub channel: Channel,
    pub rank: Rank,
    pub sent: Timestamp,
    /// Where its recipients are entered.
    pub roll: RollId,
    pub audiences: Vec<Audience>,
    pub readers: Readers,
    pub bodies: Bodies,
    pub heading: Heading,
    pub tally: Tally,
}

/// What a list of alerts shows of one.
#[derive(Debug)]
pub struct Heading {
    pub title: String,
    pub summary: String,
    pub author: String,
    pub status: Status,
    pub message_type: MessageType,
    /// Of the gravest `info`.
    pub severity: Option<Severity>,
    pub end: Timestamp,
}

impl Heading {
    pub fn supersedes(&self) -> bool {
        matches!(self.message_type, MessageType::Update | MessageType::Cancel)
    }

    pub fn of(alert: &Alert) -> Self {
        let of_info =
            |field: fn(&Info) -> &String| alert.infos.first().map_or("", |info| field(info));
        let first = |texts: [&str; 2], most: usize| -> String {
            let text = texts.into_iter().find(|text| !text.trim().is_empty()).unwrap_or_default();
            collapse(&text[..text.floor_char_boundary(most)])
        };
        let event = if alert.infos.is_empty() { &alert.note } else { of_info(|info| &info.event) };
        let subject = first([of_info(|info| &info.headline), event], 300);
        let status = Some(alert.status.to_string()).filter(|word| {
            alert.status != Status::Actual && !subject.starts_with(&format!("{word}:"))
        });
        let kind = Some(alert.message_type.to_string())
            .filter(|_| alert.supersedes() || subject.is_empty());
        let title: Vec<_> = [status, kind, Some(subject)]
            .into_iter()
            .flatten()
            .filter(|part| !part.is_empty())
            .collect();
        Self {
            title: title.join(": "),
            summary: first([of_info(|info| &info.description), &alert.note], 1000),
            author: first([of_info(|info| &info.sender_name), &alert.key.sender], 200),
            status: alert.status,
            message_type: alert.message_type,
            severity: alert.infos.iter().map(|info| info.severity).min(),
            end: alert.end(),
        }
    }
}

/// Who is entitled to an alert, by its `scope`.
#[derive(Clone, Debug)]
pub enum Readers {
    Everyone,
    Restricted(String),
    Private(Vec<String>),
    /// From the sensor with this publisher's name.
    Report(String),
}

impl Readers {
    pub fn of(alert: &Alert) -> Self {
        match alert.scope {
            Scope::Public => Self::Everyone,
            Scope::Restricted => Self::Restricted(alert.restriction.trim().to_owned()),
            Scope::Private => {
                Self::Private(list_items(&alert.addresses).map(str::to_owned).collect())
            }
        }
    }
}

/// The people whom one `info` is for.
#[derive(Clone, Debug)]
pub struct Audience {
    pub target: Arc<Target>,
    pub services: Services,
    pub until: Time,
}

/// Each form in which an alert may be sent, encoded once.
#[derive(Debug)]
pub struct Bodies {
    pub whole: Body,
    /// Shorter copies, each smaller than the one before.
    pub shorter: Vec<Body>,
    /// Random, and drawn after the text was fixed, so that no text can hold its boundary.
    pub boundary: u128,
}

impl Bodies {
    /// The whole, and then the shorter copies.
    pub fn all(&self) -> impl Iterator<Item = &Body> {
        std::iter::once(&self.whole).chain(&self.shorter)
    }
}

#[derive(Debug)]
pub struct Body {
    pub plain: Bytes,
    /// Where it is smaller, and fits a datagram.
    pub gzip: Option<Bytes>,
    pub charset: Option<&'static str>,
    /// What `describe` writes for `plain`, as each of `mime::CAP_TYPES`.
    pub lines: [Vec<u8>; 3],
}

impl Body {
    pub fn new(plain: Bytes, gzip: Option<Bytes>, charset: Option<&'static str>) -> Self {
        let mut body = Self { plain, gzip, charset, lines: Default::default() };
        body.lines = mime::CAP_TYPES.map(|media_type| {
            let mut lines = Vec::new();
            body.describe(Writer::resume(&mut lines), media_type, None);
            lines
        });
        body
    }

    pub fn content_type(&self, media_type: &'static str) -> impl Value + use<> {
        (media_type, self.charset.map(|name| (";charset=", name)))
    }

    /// Ends the head of a NOTIFY that carries this alone.
    pub fn describe(&self, mut writer: Writer, media_type: &'static str, gzip: Option<&Bytes>) {
        writer.header(Name::ContentType, self.content_type(media_type));
        writer.optional(Name::ContentEncoding, gzip.map(|_| "gzip"));
        writer.finish_head(gzip.unwrap_or(&self.plain).len());
    }
}

#[derive(Clone, Debug)]
pub enum Bulletin {
    /// Makes an alert known. By itself this sends it to nobody.
    Post(Arc<PreparedAlert>),
    /// Sends it to everyone on these rolls, whatever their filter and even if it has expired.
    Follow { alert: AlertId, rolls: Vec<RollId> },
    /// Sends it to its audiences, and to those who join them before `until`. A time in the past
    /// withdraws it from latecomers.
    Offer { alert: AlertId, until: Time },
    /// It is superseded: whoever is still waiting for it no longer gets it.
    Retire(AlertId),
    /// After `Retire`, for a message that is all that ties its successor to what it references.
    /// Relays still get it.
    Link(AlertId),
    /// No transaction can still need it.
    Remove(AlertId),
    /// Names the roll of an alert that is over or superseded, and so was not posted in this run.
    Recall(Fingerprint, RollId),
    /// No message of this roll's chain can be referenced any more.
    Forget(RollId),
}

/// All those whom an alert is for.
#[derive(Debug)]
pub struct Reach {
    pub channel: Channel,
    pub audiences: Vec<Audience>,
    pub rolls: Vec<RollId>,
    pub readers: Readers,
}

/// A question to every shard: how many would this alert reach?
#[derive(Debug)]
pub struct Census {
    pub reach: Reach,
    /// Has room for every shard's answer.
    pub answers: crossbeam_channel::Sender<u64>,
}
