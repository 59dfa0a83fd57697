//! Numbers the recipient lists, and tells when one is no longer needed.
//!
//! Each message has a list, on each shard, of everyone who was sent it. A store may also have lists
//! that several messages of a chain share, and groups of lists that stand for one chain together.
//! Those are kept as they are until their messages are forgotten.

use capcast_model::alert::RecipientListId;
use foldhash::HashMap;

#[derive(Default)]
pub struct Lists {
    /// For each list, the first list of its group. Most are alone in theirs.
    heads: HashMap<RecipientListId, RecipientListId>,
    groups: HashMap<RecipientListId, Group>,
    last: RecipientListId,
    /// Lists whose entry in `heads` is not stored yet.
    changed: Vec<RecipientListId>,
}

#[derive(Default)]
struct Group {
    lists: Vec<RecipientListId>,
    /// The records that have one of them.
    users: usize,
}

impl Lists {
    /// Each record must then be [noted](Self::note_use).
    pub fn restore(
        heads: HashMap<RecipientListId, RecipientListId>,
        last: RecipientListId,
    ) -> Self {
        let mut groups: HashMap<_, Group> = HashMap::default();
        heads.iter().for_each(|(&list, &head)| groups.entry(head).or_default().lists.push(list));
        Self { heads, groups, last, changed: Vec::new() }
    }

    pub fn note_use(&mut self, list: RecipientListId) {
        let head = *self.heads.entry(list).or_insert(list);
        self.groups.entry(head).or_insert_with(|| Group { lists: vec![list], users: 0 }).users += 1;
    }

    /// Each list with the first of its group, or with `None` if it was dropped.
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

    /// For a new record.
    pub fn start(&mut self) -> RecipientListId {
        self.last += 1;
        self.note_use(self.last);
        self.changed.push(self.last);
        self.last
    }

    /// All that are read for the recipients of a message with this list.
    pub fn group_of(&self, list: RecipientListId) -> &[RecipientListId] {
        self.heads.get(&list).map_or(&[], |head| &self.groups[head].lists)
    }

    /// A record has gone. Gives the lists that go with it.
    pub fn release(&mut self, list: RecipientListId) -> Vec<RecipientListId> {
        let Some(head) = self.heads.get(&list).copied() else { return Vec::new() };
        self.groups.entry(head).and_modify(|group| group.users -= 1);
        if self.groups[&head].users > 0 {
            return Vec::new();
        }
        let dropped = self.groups.remove(&head).unwrap_or_default().lists;
        dropped.iter().for_each(|list| _ = self.heads.remove(list));
        self.changed.extend(&dropped);
        dropped
    }
}
