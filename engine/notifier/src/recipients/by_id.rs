//! A small table for what has lately happened to each alert or recipient list.
//!
//! During a fan-out nearly every access is for the same one as the last, and costs one comparison.

use foldhash::HashMap;

#[derive(Default)]
pub struct ById<T> {
    entries: Vec<(u32, T)>,
    positions: HashMap<u32, usize>,
    latest: usize,
}

impl<T: Default> ById<T> {
    #[inline]
    pub fn entry(&mut self, id: u32) -> &mut T {
        if self.entries.get(self.latest).is_none_or(|(known, _)| *known != id) {
            self.turn_to(id);
        }
        &mut self.entries[self.latest].1
    }

    #[inline(never)]
    fn turn_to(&mut self, id: u32) {
        self.latest = *self.positions.entry(id).or_insert_with(|| {
            self.entries.push((id, T::default()));
            self.entries.len() - 1
        });
    }

    pub fn all(&self) -> &[(u32, T)] {
        &self.entries
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (u32, T)> {
        self.entries.drain(..).inspect(|(id, _)| _ = self.positions.remove(id))
    }
}
