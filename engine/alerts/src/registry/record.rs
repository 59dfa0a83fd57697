//! What the registry remembers of one alert.
//!
//! The record outlasts the alert itself, which the shards hold only while it can still be sent. A
//! record may also stand for an alert that was only held, or that has never arrived but is referenced.

use std::sync::Arc;

use capcast_model::alert::{Followers, PreparedAlert, Rank, RecipientListId};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_protocol::cap::AlertKey;
use capcast_records::Source;
use sha2::{Digest, Sha256};

use crate::graph::MessageId;
use crate::prepare::Namespace;

pub struct Record {
    pub(super) namespace: Namespace,
    pub key: AlertKey,
    /// `None` unless the alert has been accepted.
    pub digest: Option<[u8; 32]>,
    pub recipient_list: RecipientListId,
    /// Its own.
    pub rank: Rank,
    pub loaded: Option<LoadedAlert>,
    pub retired_by: Option<AlertKey>,
    /// By an operator.
    pub is_stopped: bool,
    /// Of the alert or, while that is unseen, of the first message that referenced it.
    pub is_public: bool,
    pub forget_at: Time,
}

impl Record {
    /// Also once it has expired, since those who got a false alarm still need to be told.
    pub fn can_be_cancelled(&self) -> bool {
        let is_cancel = self.loaded.as_ref().is_some_and(|loaded| loaded.is_cancel);
        self.digest.is_some() && self.retired_by.is_none() && !is_cancel
    }

    /// When the last of it and all that it supersedes would have expired.
    pub(super) fn chain_end(&self) -> Time {
        Time(self.forget_at - Time(limits::ALERT_MEMORY))
    }

    pub fn is_live(&self) -> bool {
        self.retired_by.is_none() && !self.is_stopped
    }
}

/// An alert that the shards hold.
pub struct LoadedAlert {
    pub alert: Arc<PreparedAlert>,
    /// Less its bytes, which are the alert's body.
    pub source: Source,
    pub remove_at: Time,
    pub is_cancel: bool,
    /// What it supersedes.
    pub references: Vec<AlertKey>,
    /// As the shards were last told.
    pub(super) followers: Option<Arc<[Followers]>>,
}

pub(super) fn store_key(namespace: Namespace, key: &AlertKey) -> [u8; 32] {
    let AlertKey { sender, identifier, sent } = key;
    Sha256::digest(format!(
        "{} {} {} {} {sender}{identifier}",
        namespace.channel.user(),
        namespace.has_reports,
        sent.instant().as_second(),
        sender.len()
    ))
    .into()
}

pub(super) fn message_id(namespace: Namespace, key: &AlertKey) -> MessageId {
    MessageId(u128::from_be_bytes(capcast_records::leading(&store_key(namespace, key))))
}
