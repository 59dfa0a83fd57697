//! What the intake tells the shards about alerts.
//!
//! Every shard gets the same changes in the same order, and they are all that it knows of alerts.
//! The feeds and the cluster's heartbeat follow them too.

use std::sync::Arc;

use super::PreparedAlert;
use super::names::{AlertId, Fingerprint, RecipientListId};
use crate::time::Time;

#[derive(Clone, Debug)]
pub enum AlertChange {
    /// Makes an alert known. By itself this sends it to nobody.
    Add(Arc<PreparedAlert>),
    /// Sends it to everyone on these recipient lists, whatever their filter and even if it has
    /// expired.
    FollowUp { alert: AlertId, recipient_lists: Vec<RecipientListId> },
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
    /// Names the list of an alert that is over or superseded, and so was not added in this run.
    NameList(Fingerprint, RecipientListId),
    /// No message of this recipient list's chain can be referenced any more.
    ForgetList(RecipientListId),
}

/// The changes with which a shard takes up the last run's work.
#[derive(Default)]
pub struct RestoredAlerts {
    /// Before it restores its subscriptions: the alerts that they refer to.
    pub before: Vec<AlertChange>,
    /// After that: whom those alerts are still to be sent to.
    pub after: Vec<AlertChange>,
}
