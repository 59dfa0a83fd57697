//! What the intake tells the shards about alerts.
//!
//! Every shard gets the same changes in the same order, and they are all that it knows of alerts.
//! The feeds and the cluster's heartbeat follow them too.

use std::sync::Arc;

use super::PreparedAlert;
use super::names::{AlertId, Fingerprint, RecipientListId};
use super::rank::Rank;
use crate::time::Time;

#[derive(Clone, Debug)]
pub enum AlertChange {
    /// Makes an alert known. By itself this sends it to nobody.
    Add(Arc<PreparedAlert>),
    /// Takes the place of the alert with this id, to which another publisher has added audiences.
    Widen(Arc<PreparedAlert>),
    /// Sends an Update or a Cancel to those who had what it ends, whatever their filter and even if
    /// it has expired. It comes again, whole, if a later message changes who they are.
    FollowUp { alert: AlertId, followers: Arc<[Followers]> },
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
    /// This recipient list's message can no longer be referenced.
    ForgetList(RecipientListId),
}

/// Those who were sent one of some messages that an Update or a Cancel ends.
#[derive(Clone, Debug, PartialEq)]
pub struct Followers {
    pub lists: Vec<RecipientListId>,
    /// For them it ranks as high as what they had.
    pub rank: Rank,
    /// For a Cancel: the Updates that have replaced those messages too, and go on. Someone for whom
    /// one of them stands is sent that in place of an all-clear.
    pub standing: Vec<AlertId>,
    /// For a Cancel that leaves an Update standing: those of the messages that the shards hold.
    pub loaded: Vec<AlertId>,
}

/// The changes with which a shard takes up the last run's work.
#[derive(Default)]
pub struct RestoredAlerts {
    /// Before it restores its subscriptions: the alerts that they refer to.
    pub before: Vec<AlertChange>,
    /// After that: whom those alerts are still to be sent to.
    pub after: Vec<AlertChange>,
}
