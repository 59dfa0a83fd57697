//! The graph that references make, and what follows from it: which messages have ended, and whose
//! recipients each Update or Cancel is for.
//!
//! These are the rules:
//!
//! 1. An accepted message ends what it references, and their ancestors.
//! 2. A Cancel that names only superseded messages also ends their successors that were sent no
//!    later than it, unless it has an area that does not cover theirs.
//! 3. A message is for those who were sent something that it ends. A Cancel leaves out those for
//!    whom an Update of the same messages goes on.
//!
//! No further message can undo an end, so the outcome is the same in any order of arrival.
//! [`Graph::judge`] works out what one message would do, and changes nothing. Publishing, dry runs,
//! holds, restarts, relays and the cluster all go by it.

mod followers;
mod judgement;
mod message;

use foldhash::{HashMap, HashSet};
pub use followers::Ended;
pub use judgement::Judgement;
pub use message::{Author, Extent, Kind, Message, MessageId, Objection, Standing};

/// A reference may lead to a message that has not come yet, or has been forgotten.
#[derive(Default)]
pub struct Graph {
    messages: HashMap<MessageId, Message>,
    /// The reverse of each message's `references` and `also_ends`.
    children: HashMap<MessageId, Vec<MessageId>>,
}

impl Graph {
    pub fn get(&self, id: MessageId) -> Option<&Message> {
        self.messages.get(&id)
    }

    /// Enters what was judged. Gives the other messages that this has changed.
    pub fn apply(&mut self, judgement: &Judgement) -> Vec<MessageId> {
        let Judgement { id, message, overruled, also_ends, .. } = judgement;
        self.insert(*id, message.clone());
        for child in overruled {
            self.change(*child, |child| child.references.retain(|parent| parent != id));
        }
        self.children.entry(*id).and_modify(|all| all.retain(|it| !overruled.contains(it)));
        for &(update, cancel) in also_ends {
            self.change(cancel, |cancel| cancel.also_ends.push(update));
            self.children.entry(update).or_default().push(cancel);
        }
        overruled.iter().copied().chain(also_ends.iter().map(|&(_, cancel)| cancel)).collect()
    }

    /// For a message that was judged in an earlier run.
    pub fn insert(&mut self, id: MessageId, message: Message) {
        self.remove(id);
        message.parents().for_each(|parent| self.children.entry(parent).or_default().push(id));
        self.messages.insert(id, message);
    }

    /// References to it stay.
    pub fn remove(&mut self, id: MessageId) {
        for parent in self.messages.remove(&id).iter().flat_map(Message::parents) {
            self.children.entry(parent).and_modify(|all| all.retain(|&child| child != id));
            if self.children.get(&parent).is_some_and(Vec::is_empty) {
                self.children.remove(&parent);
            }
        }
    }

    /// Keeps only the bounds of its areas.
    pub fn let_go(&mut self, id: MessageId) {
        self.change(id, |message| {
            if !matches!(&message.extent, Extent::Areas(areas) if areas.is_empty()) {
                message.extent = Extent::Bounds(message.extent.bounds());
            }
        });
    }

    fn change(&mut self, id: MessageId, change: impl FnOnce(&mut Message)) {
        self.messages.get_mut(&id).map(change);
    }

    fn children(&self, id: MessageId) -> impl Iterator<Item = MessageId> {
        self.children.get(&id).into_iter().flatten().copied()
    }
}

/// Whether a message of this kind, coming from below, ends `message` and goes on to its parents.
fn passes(kind: Kind, message: Option<&Message>) -> bool {
    kind == Kind::Cancel || message.is_none_or(|it| it.standing != Standing::WithheldLink)
}

/// `first` and their ancestors, as far as a message of this kind ends them, the nearest first.
fn ancestors<'a, I: Iterator<Item = MessageId>>(
    (first, kind): (impl Iterator<Item = MessageId>, Kind),
    get: impl Fn(MessageId) -> Option<&'a Message>,
    parents: impl Fn(MessageId) -> I,
) -> Vec<MessageId> {
    let is_passed = |&id: &MessageId| passes(kind, get(id));
    let mut found = reachable(first.filter(is_passed), |id| parents(id).filter(is_passed));
    // An Update that takes a Cancel's place must also reach all whom that was for.
    let is_cancel = |&id: &MessageId| {
        kind != Kind::Cancel
            && get(id).is_some_and(|it| it.kind == Kind::Cancel && it.is_accepted())
    };
    let beyond = reachable(found.iter().copied().filter(is_cancel), parents);
    if !beyond.is_empty() {
        found = reachable([found, beyond].concat(), |_| std::iter::empty());
    }
    found
}

/// `first` and all that `next` leads to from there, each once and the nearest first. References may
/// form a circle.
fn reachable<I: Iterator<Item = MessageId>>(
    first: impl IntoIterator<Item = MessageId>,
    mut next: impl FnMut(MessageId) -> I,
) -> Vec<MessageId> {
    let mut seen = HashSet::default();
    let mut found: Vec<_> = first.into_iter().filter(|&id| seen.insert(id)).collect();
    let mut at = 0;
    while let Some(&id) = found.get(at) {
        found.extend(next(id).filter(|&id| seen.insert(id)));
        at += 1;
    }
    found
}
