//! Who has yet to confirm an alert, counted by next hop and by reason.
//!
//! Each shard counts its own subscribers every few seconds, for as long as any is owed anything.
//! The counts are kept with the alert, where the intake and the cluster's heartbeat read them.

use std::sync::{Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use super::verdict::Verdict;
use crate::flow::ShardId;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Owed {
    /// A trusted proxy's address, `other proxies`, or `direct` and a transport.
    pub next_hop: String,
    pub reason: Verdict,
    pub subscribers: u64,
    /// Those of them for whom something has failed, or who have waited too long.
    pub overdue: u64,
}

/// The latest counts of each shard.
#[derive(Debug, Default)]
pub struct OwedByShard(Mutex<Vec<(ShardId, Vec<Owed>)>>);

impl OwedByShard {
    pub fn set(&self, shard: ShardId, counts: Vec<Owed>) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|(known, _)| *known != shard);
        all.extend((!counts.is_empty()).then_some((shard, counts)));
    }

    pub fn total(&self) -> Vec<Owed> {
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        sum(all.iter().flat_map(|(_, counts)| counts).cloned())
    }
}

/// One count for each next hop and reason, the largest first.
pub fn sum(counts: impl IntoIterator<Item = Owed>) -> Vec<Owed> {
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by(|a, b| (&a.next_hop, a.reason as u8).cmp(&(&b.next_hop, b.reason as u8)));
    counts.dedup_by(|more, kept| {
        let is_same = (&more.next_hop, more.reason) == (&kept.next_hop, kept.reason);
        if is_same {
            kept.subscribers += more.subscribers;
            kept.overdue += more.overdue;
        }
        is_same
    });
    counts.sort_by_key(|count| std::cmp::Reverse(count.subscribers));
    counts
}
