//! Keeps track of which alerts belong together through their references.
//!
//! Such a chain has lists, on each shard, of everyone who was sent any of its messages. An Update
//! or a Cancel goes to those lists, wherever those people are now.

use capcast_model::alert::RecipientListId;
use foldhash::{HashMap, HashSet};

/// Each chain starts with a recipient list of its own and keeps it, so a list also names its chain.
/// When a message references several chains they become one, with all their lists.
#[derive(Default)]
pub struct Chains {
    /// For each list, the first list of its chain.
    heads: HashMap<RecipientListId, RecipientListId>,
    /// For each first list, all the lists of its chain.
    lists: HashMap<RecipientListId, Vec<RecipientListId>>,
    last: RecipientListId,
    /// Lists whose entry in `heads` is not stored yet.
    changed: Vec<RecipientListId>,
}

impl Chains {
    pub fn restore(
        heads: HashMap<RecipientListId, RecipientListId>,
        last: RecipientListId,
    ) -> Self {
        let mut lists: HashMap<_, Vec<_>> = HashMap::default();
        heads.iter().for_each(|(&list, &head)| lists.entry(head).or_default().push(list));
        Self { heads, lists, last, changed: Vec::new() }
    }

    /// Each list with the first of its chain, or with `None` if it was dropped.
    pub fn take_changes(
        &mut self,
    ) -> impl Iterator<Item = (RecipientListId, Option<RecipientListId>)> {
        self.changed.drain(..).map(|list| (list, self.heads.get(&list).copied()))
    }

    pub fn last(&self) -> RecipientListId {
        self.last
    }

    pub fn has(&self, list: RecipientListId) -> bool {
        self.heads.contains_key(&list)
    }

    /// Joins the chains of these lists, or starts one if there are none, and gives a list of it.
    pub fn join(&mut self, members: &[RecipientListId]) -> RecipientListId {
        let heads = || members.iter().map(|list| self.heads[list]);
        let Some(longest) = heads().max_by_key(|head| self.lists[head].len()) else {
            self.last += 1;
            self.heads.insert(self.last, self.last);
            self.lists.insert(self.last, vec![self.last]);
            self.changed.push(self.last);
            return self.last;
        };
        for head in heads().filter(|&head| head != longest).collect::<Vec<_>>() {
            let moved = self.lists.remove(&head).unwrap_or_default();
            self.heads.extend(moved.iter().map(|&list| (list, longest)));
            self.changed.extend(&moved);
            self.lists.entry(longest).or_default().extend(moved);
        }
        longest
    }

    /// Every list of the chains that these belong to.
    pub fn recipient_lists(&self, members: &[RecipientListId]) -> Vec<RecipientListId> {
        let mut heads: Vec<_> = members.iter().map(|list| self.heads[list]).collect();
        heads.sort_unstable();
        heads.dedup();
        heads.iter().flat_map(|head| &self.lists[head]).copied().collect()
    }

    /// Drops the chains to which none of `used` belongs, and gives their lists.
    pub fn retain(&mut self, used: impl Iterator<Item = RecipientListId>) -> Vec<RecipientListId> {
        let used: HashSet<_> = used.map(|list| self.heads[&list]).collect();
        let dropped: Vec<_> = self
            .lists
            .extract_if(|head, _| !used.contains(head))
            .flat_map(|(_, lists)| lists)
            .collect();
        self.heads.retain(|_, head| used.contains(head));
        self.changed.extend(&dropped);
        dropped
    }
}
