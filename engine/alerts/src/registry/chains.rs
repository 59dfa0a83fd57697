//! Keeps track of which alerts belong together through their references.
//!
//! Such a chain has lists, on each shard, of everyone who was sent any of its messages. An Update
//! or a Cancel goes to those lists, wherever those people are now.

use capcast_model::alert::RecipientListId;
use foldhash::{HashMap, HashSet};

/// Each chain starts with a recipient list of its own and keeps it, so a recipient list also names its chain. When a
/// message references several chains they become one, with all their recipient lists.
#[derive(Default)]
pub struct Chains {
    /// For each recipient list, the first recipient list of its chain.
    heads: HashMap<RecipientListId, RecipientListId>,
    /// For each first recipient list, all the recipient lists of its chain.
    recipient_lists: HashMap<RecipientListId, Vec<RecipientListId>>,
    last: RecipientListId,
    /// Recipient lists whose entry in `heads` is not stored yet.
    changed: Vec<RecipientListId>,
}

impl Chains {
    pub fn restore(
        heads: HashMap<RecipientListId, RecipientListId>,
        last: RecipientListId,
    ) -> Self {
        let mut recipient_lists: HashMap<_, Vec<_>> = HashMap::default();
        heads.iter().for_each(|(&recipient_list, &head)| {
            recipient_lists.entry(head).or_default().push(recipient_list)
        });
        Self { heads, recipient_lists, last, changed: Vec::new() }
    }

    /// Each recipient list with the first of its chain, or with `None` if it was dropped.
    pub fn take_changes(
        &mut self,
    ) -> impl Iterator<Item = (RecipientListId, Option<RecipientListId>)> {
        self.changed
            .drain(..)
            .map(|recipient_list| (recipient_list, self.heads.get(&recipient_list).copied()))
    }

    pub fn last(&self) -> RecipientListId {
        self.last
    }

    pub fn has(&self, recipient_list: RecipientListId) -> bool {
        self.heads.contains_key(&recipient_list)
    }

    /// Joins the chains of these recipient lists, or starts one if there are none, and gives a recipient list of it.
    pub fn join(&mut self, members: &[RecipientListId]) -> RecipientListId {
        let heads = || members.iter().map(|recipient_list| self.heads[recipient_list]);
        let Some(longest) = heads().max_by_key(|head| self.recipient_lists[head].len()) else {
            self.last += 1;
            self.heads.insert(self.last, self.last);
            self.recipient_lists.insert(self.last, vec![self.last]);
            self.changed.push(self.last);
            return self.last;
        };
        for head in heads().filter(|&head| head != longest).collect::<Vec<_>>() {
            let moved = self.recipient_lists.remove(&head).unwrap_or_default();
            self.heads.extend(moved.iter().map(|&recipient_list| (recipient_list, longest)));
            self.changed.extend(&moved);
            self.recipient_lists.entry(longest).or_default().extend(moved);
        }
        longest
    }

    /// Every recipient list of the chains that these belong to.
    pub fn recipient_lists(&self, members: &[RecipientListId]) -> Vec<RecipientListId> {
        let mut heads: Vec<_> =
            members.iter().map(|recipient_list| self.heads[recipient_list]).collect();
        heads.sort_unstable();
        heads.dedup();
        heads.iter().flat_map(|head| &self.recipient_lists[head]).copied().collect()
    }

    /// Drops the chains to which none of `used` belongs, and gives their recipient lists.
    pub fn retain(&mut self, used: impl Iterator<Item = RecipientListId>) -> Vec<RecipientListId> {
        let used: HashSet<_> = used.map(|recipient_list| self.heads[&recipient_list]).collect();
        let dropped: Vec<_> = self
            .recipient_lists
            .extract_if(|head, _| !used.contains(head))
            .flat_map(|(_, recipient_lists)| recipient_lists)
            .collect();
        self.heads.retain(|_, head| used.contains(head));
        self.changed.extend(&dropped);
        dropped
    }
}
