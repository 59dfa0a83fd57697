//! What one more message does to the graph.
//!
//! The message is laid over the graph, which stays as it is. It may come before or after those that
//! reference it, and may be the link that two parts of a chain were waiting for.

use foldhash::{HashMap, HashSet};

use super::{Graph, Kind, Message, MessageId, Objection, Standing, ancestors, passes, reachable};

#[derive(Debug)]
pub struct Judgement {
    pub id: MessageId,
    /// Less the references that it may not make, or that others imply.
    pub message: Message,
    /// Those that it references, but may not end.
    pub objections: Vec<(MessageId, Objection)>,
    /// Messages that came first and reference it, but turn out not to be entitled to.
    pub(super) overruled: Vec<MessageId>,
    /// Each Update that a Cancel now ends without naming it, and that Cancel.
    pub also_ends: Vec<(MessageId, MessageId)>,
    /// Messages that have ended with it in the graph, each with one that ends it. This has all that
    /// end only now, perhaps itself too, and may have some that had ended before.
    pub ends: HashMap<MessageId, MessageId>,
    pub descendants: Vec<MessageId>,
    /// For a Cancel: the accepted successors of what it names.
    pub successors: Vec<MessageId>,
}

/// The graph with one message added or replaced.
struct Overlay<'a> {
    graph: &'a Graph,
    id: MessageId,
    message: &'a Message,
    parents: HashSet<MessageId>,
    overruled: &'a [MessageId],
}

impl Graph {
    /// `message` takes the place of any that has this id.
    pub fn judge(&self, id: MessageId, mut message: Message) -> Judgement {
        let objection_to =
            |&parent: &MessageId| Some((parent, message.objection_to_ending(self.get(parent)?)?));
        let objections: Vec<_> = message.references.iter().filter_map(objection_to).collect();
        message
            .references
            .retain(|&it| it != id && objections.iter().all(|(other, _)| *other != it));
        if message.kind == Kind::Update {
            self.drop_implied(id, &mut message.references);
        }
        // What has ended an accepted message was judged then, and stands.
        let is_new = self.get(id).is_none_or(|known| !known.is_accepted());
        let is_overruled = |&child: &MessageId| {
            is_new && self.get(child).is_some_and(|it| it.objection_to_ending(&message).is_some())
        };
        let overruled: Vec<_> = self.children(id).filter(is_overruled).collect();

        let overlay = Overlay::new(self, id, &message, &overruled);
        let descendants = reachable(overlay.children(id), |it| overlay.children(it));
        let (also_ends, withdrawn) = overlay.ends_unnamed(&descendants);
        let mut ends = overlay.ends(&descendants, &also_ends);
        withdrawn.into_iter().for_each(|(update, cancel)| _ = ends.entry(update).or_insert(cancel));
        let named = message.references.iter().copied().filter(|_| message.kind == Kind::Cancel);
        let mut successors = overlay.updates_after(named);
        successors.retain(|&update| overlay.is_accepted(update));
        Judgement { id, message, objections, overruled, also_ends, ends, descendants, successors }
    }

    /// What a judged message ends if it is accepted, the nearest first.
    pub fn ancestors_of(&self, judgement: &Judgement) -> Vec<MessageId> {
        let Judgement { id, message, overruled, .. } = judgement;
        Overlay::new(self, *id, message, overruled).ancestors(message.parents(), message.kind)
    }

    /// Many agencies list a chain's every earlier message. Keeping only the latest makes the graph
    /// grow with the chain, and not with its square.
    fn drop_implied(&self, id: MessageId, references: &mut Vec<MessageId>) {
        let is_accepted = |it: &MessageId| self.get(*it).is_some_and(Message::is_accepted);
        let parents = |it| {
            let update = self.get(it).filter(|known| it != id && known.kind == Kind::Update);
            update.into_iter().flat_map(Message::parents).filter(is_accepted)
        };
        // Once from each end, since either may have the latest.
        for _ in 0..2 {
            let mut seen = HashSet::default();
            references.reverse();
            references.retain(|&reference| {
                let is_needed = seen.insert(reference);
                let mut next = Vec::from_iter(Some(reference).filter(is_accepted));
                while let Some(it) = next.pop().filter(|_| is_needed) {
                    next.extend(parents(it).filter(|&parent| seen.insert(parent)));
                }
                is_needed
            });
        }
    }
}

type Pairs = Vec<(MessageId, MessageId)>;

impl<'a> Overlay<'a> {
    fn new(
        graph: &'a Graph,
        id: MessageId,
        message: &'a Message,
        overruled: &'a [MessageId],
    ) -> Self {
        Self { graph, id, message, parents: message.parents().collect(), overruled }
    }

    fn get(&self, id: MessageId) -> Option<&Message> {
        if id == self.id { Some(self.message) } else { self.graph.get(id) }
    }

    fn is_accepted(&self, id: MessageId) -> bool {
        self.get(id).is_some_and(Message::is_accepted)
    }

    fn is(&self, id: MessageId, kind: Kind) -> bool {
        self.get(id).is_some_and(|message| message.kind == kind)
    }

    fn is_overruled(&self, child: MessageId, parent: MessageId) -> bool {
        parent == self.id && self.overruled.contains(&child)
    }

    fn parents(&self, id: MessageId) -> impl Iterator<Item = MessageId> {
        let all = self.get(id).into_iter().flat_map(Message::parents);
        all.filter(move |&parent| !self.is_overruled(id, parent))
    }

    fn children(&self, id: MessageId) -> impl Iterator<Item = MessageId> {
        let known = self.graph.children(id);
        let known = known.filter(move |&child| child != self.id && !self.is_overruled(child, id));
        known.chain(self.parents.contains(&id).then_some(self.id))
    }

    fn ancestors(&self, parents: impl Iterator<Item = MessageId>, kind: Kind) -> Vec<MessageId> {
        ancestors((parents, kind), |id| self.get(id), |id| self.parents(id))
    }

    /// The Updates of these messages, the Updates of those, and so on.
    fn updates_after(&self, named: impl Iterator<Item = MessageId>) -> Vec<MessageId> {
        reachable(named.flat_map(|id| self.updates_of(id)), |id| self.updates_of(id))
    }

    fn updates_of(&self, id: MessageId) -> impl Iterator<Item = MessageId> {
        self.children(id).filter(|&child| self.is(child, Kind::Update))
    }

    /// Rule 1, for the new message and for all that reach further now that it is there.
    fn ends(&self, descendants: &[MessageId], also_ends: &Pairs) -> HashMap<MessageId, MessageId> {
        let mut ends = HashMap::default();
        for kind in [Kind::Update, Kind::Cancel] {
            let enders = [self.id].into_iter().chain(descendants.iter().copied());
            let enders = enders.filter(|&id| self.is(id, kind) && self.is_accepted(id));
            let mut found: Pairs =
                enders.flat_map(|by| self.parents(by).map(move |parent| (parent, by))).collect();
            found.extend(also_ends.iter().filter(|_| kind == Kind::Cancel));
            let (mut seen, mut at) = (HashSet::default(), 0);
            while let Some(&(id, by)) = found.get(at) {
                at += 1;
                if id != by && passes(kind, self.get(id)) && seen.insert(id) {
                    // Were a Cancel ended by what it ends, nobody would be told of either.
                    let is_mutual = self.is(id, Kind::Cancel)
                        && self.ancestors(self.parents(id), Kind::Cancel).contains(&by);
                    if !is_mutual {
                        ends.entry(id).or_insert(by);
                    }
                    // Above an accepted Update, all that another could end has ended.
                    if kind == Kind::Cancel || !(self.is(id, kind) && self.is_accepted(id)) {
                        found.extend(self.parents(id).map(|parent| (parent, by)));
                    }
                }
            }
        }
        ends
    }

    /// Rule 2, for each Cancel on which the new message has a bearing. Gives the accepted Updates
    /// that one ends, and the withheld ones that it would end if they were released.
    fn ends_unnamed(&self, descendants: &[MessageId]) -> (Pairs, Pairs) {
        let below = || [self.id].into_iter().chain(descendants.iter().copied());
        let updates = below().filter_map(|id| self.get(id)).filter(|it| it.kind == Kind::Update);
        let earliest = updates.map(|update| update.sent).min();
        let mut cancels = [&[self.id], self.overruled].concat();
        if let Some(earliest) = earliest {
            let above = self.ancestors([self.id].into_iter(), Kind::Cancel);
            let is_later = |&id: &MessageId| self.get(id).is_some_and(|it| it.sent >= earliest);
            cancels.extend(above.into_iter().flat_map(|id| self.children(id)).filter(is_later));
        }
        cancels.retain(|&id| self.is(id, Kind::Cancel) && self.is_accepted(id));
        cancels.sort_unstable();
        cancels.dedup();
        let ends = cancels.into_iter().flat_map(|cancel| {
            self.unnamed_ends_of(cancel).into_iter().map(move |update| (update, cancel))
        });
        ends.partition(|&(update, _)| self.is_accepted(update))
    }

    fn unnamed_ends_of(&self, id: MessageId) -> Vec<MessageId> {
        let Some(cancel) = self.get(id) else { return Vec::new() };
        let named = || cancel.references.iter().copied().filter(|&it| !self.is_overruled(id, it));
        // One that references the Cancel was sent after it, if only in the same second.
        let later: HashSet<_> = reachable([id], |it| self.children(it)).into_iter().collect();
        let mut successors = self.updates_after(named());
        successors.retain(|it| !later.contains(it));
        let supersedes = |&it: &MessageId| {
            self.get(it).is_some_and(|update| update.is_accepted() && update.sent <= cancel.sent)
        };
        let superseded = self.updated_by(successors.iter().copied().filter(supersedes));
        let current: Vec<_> = named().filter(|it| !superseded.contains(it)).collect();
        let ended: HashSet<_> = cancel.parents().collect();
        let is_ended = |&it: &MessageId| {
            let Some(update) = self.get(it).filter(|_| !ended.contains(&it)) else { return false };
            let would_supersede_the_rest = || {
                let superseded = self.updated_by([it].into_iter());
                current.iter().all(|named| superseded.contains(named))
            };
            let names_only_superseded = match update.standing {
                Standing::Accepted => current.is_empty(),
                Standing::Withheld => current.is_empty() || would_supersede_the_rest(),
                Standing::WithheldLink => false,
            };
            names_only_superseded && cancel.extends_to(update)
        };
        successors.into_iter().filter(is_ended).collect()
    }

    /// The reverse of [`updates_after`](Self::updates_after).
    fn updated_by(&self, updates: impl Iterator<Item = MessageId>) -> HashSet<MessageId> {
        let parents = |id| self.parents(id).filter(move |_| self.is(id, Kind::Update));
        reachable(updates.flat_map(parents), parents).into_iter().collect()
    }
}
