//! What the nodes of a cluster keep and exchange about subscriptions.
//!
//! A node's changes reach NATS through the store's queue, so that they keep the order in which they
//! go to its own disk. Nodes of two releases run side by side, so the encoding of these types is as
//! fixed as the store's.

use capcast_model::alert::Fingerprint;
use capcast_model::keys::Tag;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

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

/// A change to this node's subscriptions, for the cluster's copy of them.
pub enum Replicated {
    Page(Vec<u8>),
    /// The tags of dialogs that have acknowledged an alert, end to end.
    Acknowledged(Fingerprint, Vec<u8>),
    Claims(Vec<Claim>),
    Released(DialogCopies),
    /// The shards begin to write all their subscriptions again, and have done so.
    NewLog,
    LogIsWhole,
}

/// The later refresh is the stronger, and after that the later term.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub tag: Tag,
    pub remote_cseq: u32,
    pub term: u32,
    /// The claimant has no connection to the subscriber, and cannot make one.
    pub is_stranded: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DialogCopies {
    /// What the dialogs' lists are indexes into.
    pub alerts: Vec<Fingerprint>,
    pub dialogs: Vec<DialogCopy>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DialogCopy {
    pub tag: Tag,
    /// A [`SubscriptionRecord`](crate::SubscriptionRecord); empty from a node that has let go.
    pub record: Vec<u8>,
    pub is_verified: bool,
    /// Milliseconds.
    pub paced_for: u16,
    pub acknowledged: SmallVec<[u32; 4]>,
    /// A message of each chain of which it was sent anything.
    pub listed: SmallVec<[u32; 4]>,
}

impl DialogCopies {
    pub fn index_of(&mut self, alert: Fingerprint) -> u32 {
        self.alerts.iter().rposition(|known| *known == alert).unwrap_or_else(|| {
            self.alerts.push(alert);
            self.alerts.len() - 1
        }) as u32
    }

    /// Each alert that a dialog was sent, and whether it acknowledged that.
    pub fn deliveries<'d>(
        &'d self,
        copy: &'d DialogCopy,
    ) -> impl Iterator<Item = (Fingerprint, bool)> + 'd {
        let only_sent = copy.listed.iter().filter(|at| !copy.acknowledged.contains(at));
        let all =
            copy.acknowledged.iter().map(|at| (at, true)).chain(only_sent.map(|at| (at, false)));
        all.filter_map(|(&at, is_acknowledged)| {
            Some((*self.alerts.get(at as usize)?, is_acknowledged))
        })
    }
}
