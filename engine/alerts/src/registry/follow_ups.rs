//! Tells the shards whom each Update and Cancel is for, by recipient lists.
//!
//! The graph names the messages whose recipients those are. Lists whose people are all treated
//! alike are put together, so that a long chain is still one search.

use std::collections::BTreeMap;
use std::sync::Arc;

use capcast_model::alert::{AlertChange, AlertId, Followers, Rank};
use foldhash::HashSet;

use super::{Record, Registry};
use crate::graph::{Ended, MessageId};

impl Registry {
    /// For the live ones among those that were relinked, and for any that are `also` wanted.
    pub(super) fn announce_followers(&mut self, also: impl Fn(AlertId) -> bool) {
        let relinked = std::mem::take(&mut self.relinked);
        let goes_on = |id| self.live(id).is_some_and(|loaded| !loaded.alert.audiences.is_empty());
        let is_wanted = |id| {
            let is_it =
                |it: &Record| it.loaded.iter().any(|one| it.is_live() || also(one.alert.id));
            self.records.get(&id).is_some_and(|it| it.digest.is_some() && is_it(it))
        };
        for (id, ended) in self.graph.follow_ups(&relinked, is_wanted, goes_on) {
            let is_partial = ended.iter().any(|it| !it.standing.is_empty());
            if is_partial {
                self.keep_loaded(id, &ended);
            }
            let followers = self.followers(self.records[&id].rank, ended, is_partial);
            let loaded = self.records.get_mut(&id).and_then(|record| record.loaded.as_mut());
            if let Some(loaded) = loaded.filter(|it| it.followers.as_ref() != Some(&followers)) {
                loaded.followers = Some(Arc::clone(&followers));
                self.alert_changes
                    .push(AlertChange::FollowUp { alert: loaded.alert.id, followers });
            }
        }
    }

    /// The areas of what a Cancel has ended tell whom it concerns, for as long as it can be sent.
    fn keep_loaded(&mut self, cancel: MessageId, ended: &[Ended]) {
        let Some(until) = self.live(cancel).map(|loaded| loaded.remove_at) else { return };
        for Ended { id, .. } in ended.iter().filter(|it| it.standing.is_empty()) {
            let loaded = self.records.get_mut(id).and_then(|record| record.loaded.as_mut());
            if let Some(loaded) = loaded.filter(|loaded| loaded.remove_at < until) {
                loaded.remove_at = until;
                self.changed.insert(*id);
            }
        }
    }

    fn followers(&self, own: Rank, ended: Vec<Ended>, is_partial: bool) -> Arc<[Followers]> {
        let mut groups: BTreeMap<_, (Vec<_>, Vec<_>, HashSet<_>)> = BTreeMap::new();
        for Ended { id, standing } in ended {
            let Some(record) = self.records.get(&id) else { continue };
            let standing = standing.into_iter().filter_map(|it| Some(self.live(it)?.alert.id));
            let key = (own.min(record.rank), standing.collect::<Vec<_>>());
            let (lists, loaded, seen) = groups.entry(key).or_default();
            lists.extend(
                self.lists.group_of(record.recipient_list).iter().filter(|&&it| seen.insert(it)),
            );
            loaded.extend(record.loaded.iter().filter(|_| is_partial).map(|it| it.alert.id));
        }
        let followers =
            |((rank, standing), (lists, loaded, _))| Followers { lists, rank, standing, loaded };
        groups.into_iter().map(followers).collect()
    }
}
