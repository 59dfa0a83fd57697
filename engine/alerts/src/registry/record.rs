//! What the registry remembers of one alert.
//!
//! The record outlasts the alert itself, which the shards hold only while it can still be sent. A
//! record may also stand for an alert that has never arrived, if a message has referenced it.

use std::sync::Arc;

use capcast_model::alert::{PreparedAlert, Rank, RecipientListId};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_protocol::cap::AlertKey;
use capcast_records::Source;

pub struct Record {
    /// `None` while the alert is known only from a reference to it.
    pub digest: Option<[u8; 32]>,
    pub recipient_list: RecipientListId,
    pub rank: Rank,
    pub loaded: Option<LoadedAlert>,
    pub retired_by: Option<AlertKey>,
    /// By an operator.
    pub is_stopped: bool,
    /// Of the alert or, while that is unseen, of any message that retired it.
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
}
