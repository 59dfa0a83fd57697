//! Slot numbers, by which all parts refer to subscriptions, and sets of them.
//!
//! A set is a bitmap, so one of ten million slots takes little more than a megabyte. It gives them
//! back in their order, which is also the quickest order in which to visit the table.

/// A subscription's place in its shard's table.
pub type Slot = u32;

/// How many words one call of `drain` may pass over.
const WORDS_PER_CALL: usize = 8192;

#[derive(Clone, Default)]
pub struct SlotSet {
    words: Vec<u64>,
    /// All words before this one are clear.
    first: usize,
}

impl SlotSet {
    /// With room for the slots below `end`.
    pub fn new(end: Slot) -> Self {
        let words = vec![0; end.div_ceil(64) as usize];
        Self { first: words.len(), words }
    }

    pub fn is_empty(&self) -> bool {
        self.first == self.words.len()
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.words.get(slot as usize / 64).is_some_and(|word| word & 1 << (slot % 64) != 0)
    }

    #[inline]
    pub fn insert(&mut self, slot: Slot) {
        let at = slot as usize / 64;
        if at >= self.words.len() {
            self.words.resize(at + 1, 0);
        }
        self.words[at] |= 1 << (slot % 64);
        self.first = self.first.min(at);
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) {
        if let Some(word) = self.words.get_mut(slot as usize / 64) {
            *word &= !(1 << (slot % 64));
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        self.words.resize(self.words.len().max(other.words.len()), 0);
        self.words.iter_mut().zip(&other.words).for_each(|(ours, theirs)| *ours |= theirs);
        self.first = self.first.min(other.first);
    }

    /// Moves up to about `most` of the lowest into `slots`.
    pub fn drain(&mut self, most: usize, slots: &mut Vec<Slot>) {
        let end = self.words.len().min(self.first + WORDS_PER_CALL);
        while self.first < end && slots.len() < most {
            let mut word = std::mem::take(&mut self.words[self.first]);
            while word != 0 {
                slots.push(self.first as Slot * 64 + word.trailing_zeros());
                word &= word - 1;
            }
            self.first += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_slot_comes_back_once_and_in_order() {
        let (mut set, mut slots) = (SlotSet::new(100), Vec::new());
        assert!(set.is_empty());
        [2_000_000, 64, 63, 7, 64, 0].into_iter().for_each(|slot| set.insert(slot));
        set.remove(7);
        assert!(set.contains(63) && !set.contains(7));
        while !set.is_empty() {
            set.drain(slots.len() + 1, &mut slots);
        }
        assert_eq!(slots, [0, 63, 64, 2_000_000]);
    }
}
