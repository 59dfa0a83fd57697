//! What a shard needs in order to give dialogs to other nodes of a cluster, and to take theirs.
//!
//! Each node numbers alerts and recipient lists in its own way, so between nodes they go by
//! fingerprint. `deliveries` translates what a dialog has been sent, in both directions. `claims`
//! settles which node keeps a dialog that two of them hold.

mod claims;
mod deliveries;

use std::sync::Arc;

use capcast_model::alert::{AlertChange, AlertId, Fingerprint, RecipientListId};
use capcast_model::keys::Tag;
use capcast_model::node::Presence;
use capcast_records::{Claim, DialogCopies, Replicated};
pub use claims::{Ruling, presumed_term, rule_on};
pub use deliveries::{ListIds, adopt_pacing, presume_listed, recent_alerts};
use foldhash::HashMap;

use crate::active_alerts::ActiveAlerts;
use crate::recipients::PendingWrites;

/// The cluster's names for this node's alerts, and what it has yet to tell the other nodes.
///
/// In a cluster, every recipient list has a fingerprint here until it is forgotten. Outside one,
/// no names are kept.
#[derive(Default)]
pub struct Handover {
    presence: Option<Arc<Presence>>,
    /// The alert's number is missing if it was over before this run began.
    known: HashMap<Fingerprint, (RecipientListId, Option<AlertId>)>,
    names: HashMap<RecipientListId, Fingerprint>,
    /// The recipient lists to which each Update or Cancel goes.
    followers: HashMap<AlertId, Vec<RecipientListId>>,
    /// Deliveries of alerts that a node which was cut off is about to share, and whether each was
    /// acknowledged.
    early: Vec<(Fingerprint, Tag, bool)>,
    claims: Vec<Claim>,
    released: Vec<DialogCopies>,
}

impl Handover {
    pub fn new(presence: Option<Arc<Presence>>) -> Self {
        Self { presence, ..Self::default() }
    }

    pub fn is_clustered(&self) -> bool {
        self.presence.is_some()
    }

    pub fn is_cut_off(&self) -> bool {
        self.presence.as_ref().is_some_and(|presence| !presence.is_connected())
    }

    /// Keeps the names up to date. Gives the fingerprint that this change has made known, if any.
    pub fn note_change(&mut self, change: &AlertChange) -> Option<Fingerprint> {
        self.presence.as_ref()?;
        match *change {
            AlertChange::Add(ref alert) => {
                self.known.insert(alert.fingerprint, (alert.recipient_list, Some(alert.id)));
                self.names.insert(alert.recipient_list, alert.fingerprint);
                return Some(alert.fingerprint);
            }
            AlertChange::NameList(fingerprint, list) => {
                self.known.insert(fingerprint, (list, None));
                self.names.entry(list).or_insert(fingerprint);
                return Some(fingerprint);
            }
            AlertChange::FollowUp { alert, ref recipient_lists } => {
                _ = self.followers.insert(alert, recipient_lists.clone())
            }
            AlertChange::Retire(alert) | AlertChange::Remove(alert) => {
                _ = self.followers.remove(&alert)
            }
            AlertChange::ForgetList(list) => {
                self.names.remove(&list);
                self.known.retain(|_, (known, _)| *known != list);
            }
            AlertChange::Offer { .. } | AlertChange::Link(_) => {}
        }
        None
    }

    /// Has the new owners told what was done here while two nodes held these dialogs.
    pub fn release(&mut self, copies: DialogCopies) {
        self.released.push(copies);
    }

    pub fn has_news(&self) -> bool {
        !self.claims.is_empty() || !self.released.is_empty()
    }

    pub fn take_news(&mut self) -> impl Iterator<Item = Replicated> {
        let claims = Some(std::mem::take(&mut self.claims)).filter(|claims| !claims.is_empty());
        claims
            .map(Replicated::Claims)
            .into_iter()
            .chain(self.released.drain(..).map(Replicated::Released))
    }
}

/// Other nodes are told who has confirmed what, so that they do not repeat it after a takeover.
pub fn acknowledgements(
    pending: &PendingWrites,
    alerts: &ActiveAlerts,
) -> impl Iterator<Item = Replicated> {
    pending.acknowledged().iter().filter_map(|(alert, tags)| {
        Some(Replicated::Acknowledged(alerts.get(*alert)?.fingerprint, tags.clone()))
    })
}
