//! For each message, who was sent it. The Updates and Cancels that end it go to them.
//!
//! A recipient list begins as a vector. Once that is as large as a bit for every slot would be, it
//! goes on in bits, so that a day of nationwide alerts takes next to no memory.

use capcast_model::alert::RecipientListId;
use foldhash::{HashMap, HashSet};

use crate::slots::{Slot, SlotSet};
use crate::subscriptions::Table;

/// Every subscriber who leaves is removed from all lists that have bits, so those must be few.
const MOST_WITH_BITS: usize = 256;

#[derive(Default)]
pub struct RecipientLists {
    lists: HashMap<RecipientListId, Vec<Recipient>>,
    bits: Vec<(RecipientListId, SlotSet)>,
    /// Copies of the few vectors in which single subscribers have been looked for.
    sets: HashMap<RecipientListId, HashSet<Recipient>>,
    /// Vectors that have more entries than there are slots.
    overgrown: HashSet<RecipientListId>,
    /// Lists that have gone on in bits, and still have their vectors.
    unmerged: Vec<RecipientListId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Recipient {
    slot: Slot,
    generation: u32,
}

/// Those who were on some recipient lists when they began to be read, less those who have been read.
pub struct Reading {
    /// Each vector, and how much of it is left.
    vectors: Vec<(RecipientListId, usize)>,
    with_bits: Vec<RecipientListId>,
    in_bits: SlotSet,
    /// Kept if there are several lists, since those of one chain have much the same people.
    seen: Option<SlotSet>,
}

impl RecipientLists {
    /// For so many recipients, none of whom is listed yet. It spares a long list its vector.
    pub(super) fn expect(&mut self, id: RecipientListId, count: usize, table: &Table) {
        if self.takes_bits(count, table) && !self.lists.contains_key(&id) {
            self.lists.insert(id, Vec::new());
            self.bits.push((id, SlotSet::new(table.end())));
        }
    }

    fn takes_bits(&self, count: usize, table: &Table) -> bool {
        8 * size_of::<Recipient>() * count >= table.end() as usize
            && self.bits.len() < MOST_WITH_BITS
    }

    #[inline(always)]
    pub(super) fn add_recipient(&mut self, id: RecipientListId, slot: Slot, table: &Table) {
        match self.bits.last_mut() {
            Some((latest, bits)) if *latest == id => bits.insert(slot),
            _ => self.add_to_other(id, slot, table),
        }
    }

    fn add_to_other(&mut self, id: RecipientListId, slot: Slot, table: &Table) {
        if let Some(at) = self.bits.iter().rposition(|(known, _)| *known == id) {
            self.bits[at..].rotate_left(1);
            return self.add_recipient(id, slot, table);
        }
        let (list, recipient) = (self.lists.entry(id).or_default(), Recipient::at(slot, table));
        list.push(recipient);
        self.sets.get_mut(&id).map(|set| set.insert(recipient));
        let count = list.len();
        if count > 2 * table.end() as usize {
            self.overgrown.insert(id);
        }
        if self.takes_bits(count, table) {
            self.bits.push((id, SlotSet::new(table.end())));
            self.unmerged.push(id);
        }
    }

    /// The slot's subscriber has gone. Vectors tell that by its generation.
    pub(super) fn remove(&mut self, slot: Slot) {
        self.bits.iter_mut().for_each(|(_, bits)| bits.remove(slot));
    }

    pub(super) fn forget(&mut self, id: RecipientListId) {
        self.lists.remove(&id);
        self.sets.remove(&id);
        self.bits.retain(|(known, _)| *known != id);
        self.unmerged.retain(|&known| known != id);
    }

    /// Moves one list's vector into its bits, and tells whether there was one. No job may be reading it.
    pub(super) fn merge_one(&mut self, table: &Table) -> bool {
        let Some(id) = self.unmerged.pop() else { return false };
        let bits = self.bits.iter_mut().find(|(known, _)| *known == id);
        if let Some(((_, bits), list)) = bits.zip(self.lists.get_mut(&id)) {
            let there = std::mem::take(list).into_iter().filter(|one| one.is_there(table));
            there.for_each(|one| bits.insert(one.slot));
            self.sets.remove(&id);
        }
        true
    }

    /// Keeps lists from growing without end as subscribers come and go. No job may be reading one.
    pub(super) fn prune(&mut self, table: &Table) {
        for id in self.overgrown.drain() {
            let Some(list) = self.lists.get_mut(&id) else { continue };
            list.retain(|recipient| recipient.is_there(table));
            list.sort_unstable();
            list.dedup();
            self.sets.remove(&id);
        }
    }

    pub(super) fn contains(&mut self, id: RecipientListId, slot: Slot, table: &Table) -> bool {
        self.bits_of(id).is_some_and(|bits| bits.contains(slot))
            || self.lists.get(&id).is_some_and(|list| {
                let set = self.sets.entry(id).or_insert_with(|| list.iter().copied().collect());
                set.contains(&Recipient::at(slot, table))
            })
    }

    /// Calls `each` for every recipient list that one of `slots` is on. They must be in order.
    pub fn find(
        &self,
        slots: &[Slot],
        table: &Table,
        mut each: impl FnMut(RecipientListId, usize),
    ) {
        for (&id, list) in &self.lists {
            let found = list.iter().filter_map(|one| {
                slots.binary_search(&one.slot).ok().filter(|_| one.is_there(table))
            });
            found.for_each(|at| each(id, at));
        }
        for (id, bits) in &self.bits {
            (0..slots.len()).filter(|&at| bits.contains(slots[at])).for_each(|at| each(*id, at));
        }
    }

    pub fn begin_reading(&self, ids: &[RecipientListId]) -> Reading {
        let vectors: Vec<_> =
            ids.iter().filter_map(|&id| Some((id, self.lists.get(&id)?.len()))).collect();
        let (mut with_bits, mut in_bits) = (Vec::new(), SlotSet::default());
        for &(id, _) in &vectors {
            if let Some(bits) = self.bits_of(id) {
                in_bits.add_all(bits);
                with_bits.push(id);
            }
        }
        Reading { seen: (vectors.len() > 1).then(SlotSet::default), vectors, with_bits, in_bits }
    }

    /// Adds up to about `most` to `found`, and tells whether they were the last.
    pub fn read(
        &self,
        reading: &mut Reading,
        table: &Table,
        most: usize,
        found: &mut Vec<Slot>,
    ) -> bool {
        let (Reading { vectors, with_bits, in_bits, seen }, start) = (reading, found.len());
        if vectors.is_empty() {
            in_bits.drain(start + most, found);
            let all: Vec<_> = with_bits.iter().filter_map(|&id| self.bits_of(id)).collect();
            let has_left = |slot: &mut Slot| !all.iter().any(|bits| bits.contains(*slot));
            found.extract_if(start.., has_left).for_each(drop);
        }
        let mut work = most;
        while let Some((id, left)) = vectors.last_mut().filter(|_| work > 0) {
            let range = left.saturating_sub(work)..*left;
            (*left, work) = (range.start, work.saturating_sub(range.len().max(1)));
            for one in self.lists.get(id).and_then(|list| list.get(range)).unwrap_or_default() {
                let is_seen = seen.as_ref().is_some_and(|seen| seen.contains(one.slot));
                if !is_seen && !in_bits.contains(one.slot) && one.is_there(table) {
                    seen.iter_mut().for_each(|seen| seen.insert(one.slot));
                    found.push(one.slot);
                }
            }
            vectors.pop_if(|(_, left)| *left == 0);
        }
        vectors.is_empty() && in_bits.is_empty()
    }

    fn bits_of(&self, id: RecipientListId) -> Option<&SlotSet> {
        self.bits.iter().find(|(known, _)| *known == id).map(|(_, bits)| bits)
    }
}

impl Recipient {
    fn at(slot: Slot, table: &Table) -> Self {
        Self { slot, generation: table[slot].generation() }
    }

    fn is_there(self, table: &Table) -> bool {
        self == Self::at(self.slot, table)
    }
}
