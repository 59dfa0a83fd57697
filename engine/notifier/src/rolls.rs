//! For each chain of alerts, who was sent any of it.
//!
//! A roll begins as a list. Once that is as large as a bit for every slot would be, it goes on in
//! bits, so that a day of nationwide alerts takes next to no memory.

use capcast_model::alert::RollId;
use foldhash::HashMap;

use crate::marks::Marks;
use crate::table::{Slot, Table};

/// Every subscriber who leaves is struck off all rolls that have bits, so those must be few.
const MOST_WITH_BITS: usize = 256;

#[derive(Default)]
pub struct Rolls {
    lists: HashMap<RollId, Vec<Recipient>>,
    bits: Vec<(RollId, Marks)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Recipient {
    slot: Slot,
    generation: u32,
}

/// Those who were on a roll when it began to be read, less those who have been read.
pub struct Reading {
    roll: RollId,
    listed: usize,
    marked: Marks,
}

impl Rolls {
    #[inline(always)]
    pub fn enrol(&mut self, roll: RollId, slot: Slot, table: &Table) {
        match self.bits.last_mut() {
            Some((latest, marks)) if *latest == roll => marks.insert(slot),
            _ => self.enrol_in_other(roll, slot, table),
        }
    }

    fn enrol_in_other(&mut self, roll: RollId, slot: Slot, table: &Table) {
        if let Some(at) = self.bits.iter().rposition(|(known, _)| *known == roll) {
            self.bits[at..].rotate_left(1);
            return self.enrol(roll, slot, table);
        }
        let list = self.lists.entry(roll).or_default();
        list.push(Recipient { slot, generation: table[slot].generation });
        if 8 * size_of_val(&list[..]) >= table.end() as usize && self.bits.len() < MOST_WITH_BITS {
            self.bits.push((roll, Marks::new(table.end())));
        }
    }

    /// The slot's subscriber has gone. Lists tell that by its generation.
    pub fn strike(&mut self, slot: Slot) {
        self.bits.iter_mut().for_each(|(_, marks)| marks.remove(slot));
    }

    pub fn forget(&mut self, roll: RollId) {
        self.lists.remove(&roll);
        self.bits.retain(|(known, _)| *known != roll);
    }

    /// Keeps lists from growing without end as subscribers come and go. No job may be reading one.
    pub fn prune(&mut self, table: &Table) {
        for list in self.lists.values_mut().filter(|list| list.len() > 2 * table.end() as usize) {
            list.retain(|recipient| table[recipient.slot].generation == recipient.generation);
            list.sort_unstable();
            list.dedup();
        }
    }

    /// Calls `each` for every roll that one of `slots` is on. They must be in order.
    pub fn find(&self, slots: &[Slot], table: &Table, mut each: impl FnMut(RollId, usize)) {
        for (&roll, list) in &self.lists {
            let found = list.iter().filter_map(|one| {
                slots
                    .binary_search(&one.slot)
                    .ok()
                    .filter(|_| table[one.slot].generation == one.generation)
            });
            found.for_each(|at| each(roll, at));
        }
        for (roll, marks) in &self.bits {
            (0..slots.len()).filter(|&at| marks.contains(slots[at])).for_each(|at| each(*roll, at));
        }
    }

    pub fn begin_reading(&self, roll: RollId) -> Reading {
        let listed = self.lists.get(&roll).map_or(0, Vec::len);
        Reading { roll, listed, marked: self.marks(roll).cloned().unwrap_or_default() }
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
            let slice =
                self.lists.get(&reading.roll).and_then(|list| list.get(reading.listed..end));
            let is_there =
                |recipient: &&Recipient| table[recipient.slot].generation == recipient.generation;
            found.extend(
                slice.unwrap_or_default().iter().filter(is_there).map(|recipient| recipient.slot),
            );
        } else {
            reading.marked.drain(start + most, found);
            let marks = self.marks(reading.roll);
            found
                .extract_if(start.., |slot| marks.is_none_or(|marks| !marks.contains(*slot)))
                .for_each(drop);
        }
        reading.listed == 0 && reading.marked.is_empty()
    }

    fn marks(&self, roll: RollId) -> Option<&Marks> {
        self.bits.iter().find(|(known, _)| *known == roll).map(|(_, marks)| marks)
    }
}
