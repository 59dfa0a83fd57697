//! For each chain of alerts, who was sent any of it. Its Updates and Cancels go to them.
//!
//! A recipient list begins as a vector. Once that is as large as a bit for every slot would be, it
//! goes on in bits, so that a day of nationwide alerts takes next to no memory.

use capcast_model::alert::RecipientListId;
use foldhash::HashMap;

use crate::slots::{Slot, SlotSet};
use crate::subscriptions::Table;

/// Every subscriber who leaves is removed from all lists that have bits, so those must be few.
const MOST_WITH_BITS: usize = 256;

#[derive(Default)]
pub struct RecipientLists {
    lists: HashMap<RecipientListId, Vec<Recipient>>,
    bits: Vec<(RecipientListId, SlotSet)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Recipient {
    slot: Slot,
    generation: u32,
}

/// Those who were on a recipient list when it began to be read, less those who have been read.
pub struct Reading {
    id: RecipientListId,
    listed: usize,
    in_bits: SlotSet,
}

impl RecipientLists {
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
        let list = self.lists.entry(id).or_default();
        list.push(Recipient { slot, generation: table[slot].generation() });
        if 8 * size_of_val(&list[..]) >= table.end() as usize && self.bits.len() < MOST_WITH_BITS {
            self.bits.push((id, SlotSet::new(table.end())));
        }
    }

    /// The slot's subscriber has gone. Vectors tell that by its generation.
    pub(super) fn remove(&mut self, slot: Slot) {
        self.bits.iter_mut().for_each(|(_, bits)| bits.remove(slot));
    }

    pub(super) fn forget(&mut self, id: RecipientListId) {
        self.lists.remove(&id);
        self.bits.retain(|(known, _)| *known != id);
    }

    /// Keeps lists from growing without end as subscribers come and go. No job may be reading one.
    pub(super) fn prune(&mut self, table: &Table) {
        for list in self.lists.values_mut().filter(|list| list.len() > 2 * table.end() as usize) {
            list.retain(|recipient| table[recipient.slot].generation() == recipient.generation);
            list.sort_unstable();
            list.dedup();
        }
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
                slots
                    .binary_search(&one.slot)
                    .ok()
                    .filter(|_| table[one.slot].generation() == one.generation)
            });
            found.for_each(|at| each(id, at));
        }
        for (id, bits) in &self.bits {
            (0..slots.len()).filter(|&at| bits.contains(slots[at])).for_each(|at| each(*id, at));
        }
    }

    pub fn begin_reading(&self, id: RecipientListId) -> Reading {
        let listed = self.lists.get(&id).map_or(0, Vec::len);
        Reading { id, listed, in_bits: self.bits_of(id).cloned().unwrap_or_default() }
    }

    /// Adds up to about `most` to `found`, and tells whether they were the last.
    pub fn read(
        &self,
        reading: &mut Reading,
        table: &Table,
        most: usize,
        found: &mut Vec<Slot>,
    ) -> bool {
        let (end, start) = (reading.listed, found.len());
        if end > 0 {
            reading.listed = end.saturating_sub(most);
            let slice = self.lists.get(&reading.id).and_then(|list| list.get(reading.listed..end));
            let is_there =
                |recipient: &&Recipient| table[recipient.slot].generation() == recipient.generation;
            found.extend(
                slice.unwrap_or_default().iter().filter(is_there).map(|recipient| recipient.slot),
            );
        } else {
            reading.in_bits.drain(start + most, found);
            let bits = self.bits_of(reading.id);
            found
                .extract_if(start.., |slot| bits.is_none_or(|bits| !bits.contains(*slot)))
                .for_each(drop);
        }
        reading.listed == 0 && reading.in_bits.is_empty()
    }

    fn bits_of(&self, id: RecipientListId) -> Option<&SlotSet> {
        self.bits.iter().find(|(known, _)| *known == id).map(|(_, bits)| bits)
    }
}
