//! What a shard needs in order to give dialogs to other nodes of a cluster, and to take theirs.
//!
//! Each node numbers alerts and recipient lists in its own way, so between nodes they go by
//! fingerprint. `deliveries` translates what a dialog has been sent, in both directions. `claims`
//! settles which node keeps a dialog that two of them hold.

mod claims;
mod deliveries;

use std::sync::Arc;

use capcast_model::alert::{AlertChange, AlertId, Fingerprint, Rank, RecipientListId};
use capcast_model::keys::Tag;
use capcast_model::node::Presence;
use capcast_records::{Claim, DialogCopies, Replicated};
pub use claims::{Ruling, presumed_term, rule_on};
pub use deliveries::{ListIds, adopt_pacing, presume_listed, recent_alerts};
use foldhash::HashMap;
use smallvec::SmallVec;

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
    /// The last is the one that other nodes are told. Only a list of stored format 1 has several.
    names: HashMap<RecipientListId, SmallVec<[Fingerprint; 1]>>,
    /// The Updates and Cancels that go to each recipient list, and their ranks there.
    follow_ups: HashMap<RecipientListId, HashMap<AlertId, Rank>>,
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
                self.names.entry(alert.recipient_list).or_default().push(alert.fingerprint);
                return Some(alert.fingerprint);
            }
            AlertChange::NameList(fingerprint, list) => {
                self.known.insert(fingerprint, (list, None));
                self.names.entry(list).or_default().insert(0, fingerprint);
                return Some(fingerprint);
            }
            AlertChange::ForgetList(list) => {
                for name in self.names.remove(&list).unwrap_or_default() {
                    // The same bytes may have come again, and have a new list.
                    if self.known.get(&name).is_some_and(|(known, _)| *known == list) {
                        self.known.remove(&name);
                    }
                }
            }
            _ => {}
        }
        None
    }

    /// Before `alerts` takes the change.
    pub fn note_followers(&mut self, change: &AlertChange, alerts: &ActiveAlerts) {
        let (alert, followers) = match *change {
            AlertChange::FollowUp { alert, ref followers } => (alert, &followers[..]),
            AlertChange::Retire(alert) | AlertChange::Remove(alert) => (alert, &[][..]),
            _ => return,
        };
        if !self.is_clustered() || alerts.live(alert).is_none() {
            return;
        }
        for list in alerts.followers(alert).iter().flat_map(|some| &some.lists) {
            let Some(follow_ups) = self.follow_ups.get_mut(list) else { continue };
            follow_ups.remove(&alert);
            if follow_ups.is_empty() {
                self.follow_ups.remove(list);
            }
        }
        for some in followers {
            for &list in &some.lists {
                self.follow_ups.entry(list).or_default().insert(alert, some.rank);
            }
        }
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
