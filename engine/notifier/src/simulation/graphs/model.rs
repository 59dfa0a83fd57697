//! The rules for Updates and Cancels, written as plainly as can be, for a handful of messages.
//!
//! It keeps which messages have come, and works out the rest from those each time. It remembers more
//! only for the regional publisher, whose reference to an unseen message may turn out to be void:
//! what has ended by then stays ended.

use std::collections::{BTreeMap, BTreeSet};

/// A set of the three places, one bit for each.
pub type Places = u8;

/// The regional publisher's jurisdiction.
pub const REGION: Places = 0b011;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Alert,
    Update,
    Cancel,
}

/// Messages are known by their positions in a list.
#[derive(Clone, Debug)]
pub struct Message {
    pub kind: Kind,
    pub sent: u64,
    /// A Cancel may have none.
    pub area: Places,
    pub references: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery {
    National,
    Regional,
    /// From the national publisher.
    Held,
}

#[derive(Clone, Copy)]
struct Arrived {
    is_accepted: bool,
    is_national: bool,
    /// It was held when it had been superseded already.
    is_held_late: bool,
}

#[derive(Clone)]
pub struct Model<'a> {
    pub messages: &'a [Message],
    arrived: BTreeMap<usize, Arrived>,
    /// References that were found to be in order when both messages had come.
    allowed: BTreeSet<(usize, usize)>,
    /// Each Cancel with a successor that it has ended.
    unnamed: BTreeSet<(usize, usize)>,
    withdrawn: BTreeSet<usize>,
}

impl<'a> Model<'a> {
    pub fn new(messages: &'a [Message]) -> Self {
        let (arrived, allowed, unnamed, withdrawn) = Default::default();
        Self { messages, arrived, allowed, unnamed, withdrawn }
    }

    /// Tells whether it is taken.
    pub fn deliver(&mut self, id: usize, delivery: Delivery) -> bool {
        let message = &self.messages[id];
        let is_national = delivery != Delivery::Regional;
        let new = Arrived { is_accepted: true, is_national, is_held_late: false };
        if self.is_accepted(id) {
            // The national copy of an Alert that has ended adds nothing.
            let adds = is_national && (message.kind != Kind::Alert || !self.has_ended(id));
            self.arrived.entry(id).and_modify(|known| known.is_national |= adds);
        } else if !is_national && self.would_reach_beyond_region(id) {
            return false;
        } else if delivery == Delivery::Held {
            let is_held_late = self.would_have_ended(id);
            self.arrived.insert(id, Arrived { is_accepted: false, is_held_late, ..new });
        } else {
            self.arrived.insert(id, new);
        }
        for &child in self.arrived.keys() {
            for &parent in &self.messages[child].references {
                if self.arrived.contains_key(&parent) && self.may_end(child, parent) {
                    self.allowed.insert((child, parent));
                }
            }
        }
        for other in Vec::from_iter(self.arrived.keys().copied()) {
            self.unnamed.extend(self.successors_ended_by(other).into_iter().map(|it| (other, it)));
            let Arrived { is_accepted, is_held_late, .. } = self.arrived[&other];
            if !is_accepted && !is_held_late && self.would_have_ended(other) {
                self.withdrawn.insert(other);
            }
        }
        true
    }

    pub fn is_accepted(&self, id: usize) -> bool {
        self.arrived.get(&id).is_some_and(|it| it.is_accepted)
    }

    pub fn is_held(&self, id: usize) -> bool {
        self.arrived.get(&id).is_some_and(|it| !it.is_accepted)
    }

    pub fn has_ended(&self, id: usize) -> bool {
        self.accepted().any(|other| self.ended_by(other).contains(&id))
    }

    /// For one that is held.
    pub fn is_withdrawn(&self, id: usize) -> bool {
        self.has_ended(id) || self.withdrawn.contains(&id)
    }

    /// Whether nothing would be sent of it, if it were accepted.
    fn would_have_ended(&self, id: usize) -> bool {
        let mut released = self.clone();
        let accepted = Arrived { is_accepted: true, is_national: true, is_held_late: false };
        released.arrived.insert(id, accepted);
        released.has_ended(id)
    }

    fn would_reach_beyond_region(&self, id: usize) -> bool {
        let mut taken = self.clone();
        let regional = Arrived { is_accepted: true, is_national: false, is_held_late: false };
        taken.arrived.insert(id, regional);
        let newly_ended = taken.ended_by(id).into_iter().filter(|&it| !self.is_withdrawn(it));
        let mut all = self.messages[id].references.iter().copied().chain(newly_ended);
        all.any(|it| it != id && self.is_beyond_region(it))
    }

    pub fn in_force_at(&self, place: Places) -> BTreeSet<usize> {
        let warns = |&id: &usize| self.messages[id].kind != Kind::Cancel && !self.has_ended(id);
        self.accepted().filter(warns).filter(|&id| self.reach(id) & place != 0).collect()
    }

    pub fn reach(&self, id: usize) -> Places {
        self.messages[id].area & if self.arrived[&id].is_national { !0 } else { REGION }
    }

    /// All that an accepted message ends.
    pub fn ended_by(&self, id: usize) -> BTreeSet<usize> {
        let is_cancel = self.messages[id].kind == Kind::Cancel;
        let (mut ended, mut next) = (BTreeSet::new(), self.parents(id));
        while let Some(other) = next.pop() {
            let is_held_late = self.arrived.get(&other).is_some_and(|it| it.is_held_late);
            if (is_cancel || !is_held_late) && ended.insert(other) {
                next.extend(self.parents(other));
            }
        }
        let cancels = self.accepted().filter(|it| self.messages[*it].kind == Kind::Cancel);
        let replaced: Vec<_> = cancels.filter(|it| !is_cancel && ended.contains(it)).collect();
        ended.extend(replaced.into_iter().flat_map(|cancel| self.ended_by(cancel)));
        ended
    }

    pub fn accepted(&self) -> impl Iterator<Item = usize> {
        self.arrived.keys().copied().filter(|&id| self.is_accepted(id))
    }

    fn parents(&self, id: usize) -> Vec<usize> {
        let earlier = self.unnamed.iter().filter(|(cancel, _)| *cancel == id).map(|&(_, it)| it);
        earlier.chain(self.named(id)).chain(self.successors_ended_by(id)).collect()
    }

    fn successors_ended_by(&self, id: usize) -> Vec<usize> {
        let (cancel, named) = (&self.messages[id], self.named(id));
        let earlier = || self.accepted().filter(|&it| self.messages[it].sent <= cancel.sent);
        let is_superseded = |&named: &usize| earlier().any(|it| self.is_successor(it, named));
        if cancel.kind != Kind::Cancel || !self.is_accepted(id) || !named.iter().all(is_superseded)
        {
            return Vec::new();
        }
        let is_covered = |it: usize| cancel.area == 0 || self.messages[it].area & !cancel.area == 0;
        let is_successor = |it| named.iter().any(|&named| self.is_successor(it, named));
        earlier().filter(|&it| is_successor(it) && is_covered(it) && self.may_end(id, it)).collect()
    }

    fn named(&self, id: usize) -> Vec<usize> {
        let is_void =
            |parent: usize| !self.may_end(id, parent) && !self.allowed.contains(&(id, parent));
        let references = self.messages[id].references.iter().copied();
        references.filter(|&parent| self.arrived.contains_key(&id) && !is_void(parent)).collect()
    }

    fn is_successor(&self, id: usize, of: usize) -> bool {
        self.messages[id].kind == Kind::Update
            && self.named(id).into_iter().any(|it| it == of || self.is_successor(it, of))
    }

    fn may_end(&self, child: usize, parent: usize) -> bool {
        self.arrived[&child].is_national || !self.is_beyond_region(parent)
    }

    fn is_beyond_region(&self, id: usize) -> bool {
        let area = self.messages[id].area;
        self.arrived.get(&id).is_some_and(|it| it.is_national) && (area == 0 || area & !REGION != 0)
    }
}
