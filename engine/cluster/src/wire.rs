//! What nodes tell each other, in postcard's encoding.
//!
//! NATS and the outbox hold these messages, and nodes of two releases run side by side. So **a
//! change needs a new [`VERSION`], and must still read the old**. For the same reason, the names of
//! topics never change.

use anyhow::{Context, Result, bail};
use capcast_model::alert::Fingerprint;
use capcast_model::delivery::{Progress, Shortfall};
use capcast_model::keys::Tag;
use capcast_model::reply::EntityTag;
use capcast_model::time::SECOND;
use capcast_notifier::Answer;
use capcast_records::{Claim, DialogCopies, HeldRecord, PublicationRecord, ReportRecord, Source};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
pub const HEARTBEAT_INTERVAL: u64 = SECOND;

pub type MemberId = u64;

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, vec![VERSION]).expect("messages can be written")
}

pub fn decode<M: DeserializeOwned>(bytes: &[u8]) -> Result<M> {
    match bytes {
        [VERSION, rest @ ..] => {
            postcard::from_bytes(rest).context("a message from another node cannot be read")
        }
        _ => bail!("a message is from a newer capcast"),
    }
}

/// Made by the first node of a cluster.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ClusterIdentity {
    pub dialog_key: [u8; 16],
    pub generation: u64,
}

/// What one commit of one node has for the others.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    pub author: MemberId,
    pub name: String,
    pub date: i64,
    pub events: Vec<Event>,
}

#[derive(Serialize, Deserialize)]
pub enum Event {
    Admitted(Source),
    Reported(ReportRecord),
    /// It has ended if there is no record. The fingerprints stand for the record's ids.
    Publication(EntityTag, Option<PublicationRecord>, Vec<Fingerprint>),
    Held(Fingerprint, HeldRecord),
    /// By this operator.
    Decided(String, Decision),
    /// The events before this one were all that is in force.
    Restated,
    Claims(Vec<Claim>),
    Released(DialogCopies),
}

#[derive(Serialize, Deserialize)]
pub enum Decision {
    Release(Fingerprint),
    Reject(Fingerprint),
    /// Send it to nobody else.
    Stop(Fingerprint),
    Suspend(String),
    Resume(String),
}

/// A heartbeat.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub phase: Phase,
    pub date: i64,
    pub subscriptions: u64,
    /// Whether any subscriber may still be paced.
    pub was_sending: bool,
    pub progress: Vec<(Fingerprint, Progress)>,
    /// These come last and may be missing. A node that does not know them passes them over.
    #[serde(skip_deserializing)]
    pub shortfalls: Vec<(Fingerprint, Shortfall)>,
}

impl Status {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let whole = decode(bytes).map(|(status, shortfalls)| Self { shortfalls, ..status });
        whole.or_else(|_| decode(bytes))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Starting,
    Serving,
    Draining,
    Left,
}

/// Who takes over the dialogs of a member that has gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Takeover {
    /// The sequence number of its last heartbeat.
    pub beat: u64,
    /// Its log goes no further than this.
    pub log_end: u64,
    pub successors: Vec<MemberId>,
}

/// What one node sends another directly.
#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Is answered with [`Copies`].
    Copy(Vec<Tag>),
    /// Is answered with the number of recipients.
    Count(Source),
    Answers(Vec<Answer>),
    /// To all.
    Used(Vec<capcast_access::Use>),
    /// To all: there are events up to this sequence number.
    NewEvents(u64),
    /// Is answered with its findings.
    Question(capcast_model::question::Question),
}

pub type Copies = Vec<DialogCopies>;

/// The topic under which NATS keeps one kind of message from a member.
pub fn topic(kind: &str, member: MemberId) -> String {
    format!("{kind}-{member:016x}")
}

/// The kind, the member and any share.
pub fn parse_topic(topic: &str) -> Option<(&str, MemberId, Option<usize>)> {
    let mut parts = topic.split('-');
    Some((
        parts.next()?,
        MemberId::from_str_radix(parts.next()?, 16).ok()?,
        parts.next().and_then(|share| share.parse().ok()),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heartbeat_is_read_with_its_shortfalls_and_without() {
        let shortfalls =
            vec![(Fingerprint([1; 16]), Shortfall { lost: 2, ..Shortfall::default() })];
        let bytes = encode(&Status {
            subscriptions: 7,
            shortfalls: shortfalls.clone(),
            ..Status::default()
        });
        assert_eq!(Status::decode(&bytes).unwrap().shortfalls, shortfalls);
        let released = [VERSION, 0, 0, 0, 7, 0, 0];
        assert!(bytes.starts_with(&released));
        assert_eq!(Status::decode(&released).unwrap().subscriptions, 7);
    }
}
