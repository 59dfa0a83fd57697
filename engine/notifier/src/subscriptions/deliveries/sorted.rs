//! The deliveries of a subscriber who has many, as one with no filter has on a busy day.
//!
//! Looking through thousands at each step would hold up everyone else. So they are found by a hash
//! table, and those that are not acknowledged are also kept in the order in which they go.

use std::collections::BTreeMap;

use capcast_model::alert::{AlertId, Rank};
use foldhash::HashMap;

use super::entry::{Entry, State};

type Position = (u8, Rank, AlertId);

#[derive(Default)]
pub struct Sorted {
    all: HashMap<AlertId, Entry>,
    open: BTreeMap<Position, Entry>,
    /// How many there were when those that are no longer needed were last cleared out.
    cleared_at: usize,
}

fn position(entry: Entry) -> Position {
    (entry.state() as u8, entry.rank(), entry.alert())
}

impl Sorted {
    pub fn of(entries: &[Entry]) -> Self {
        let mut sorted = Self { cleared_at: entries.len(), ..Self::default() };
        entries.iter().for_each(|&entry| sorted.insert(entry));
        sorted
    }

    pub fn is_full(&self) -> bool {
        self.all.len() > 2 * self.cleared_at
    }

    pub fn get(&self, alert: AlertId) -> Option<Entry> {
        self.all.get(&alert).copied()
    }

    /// Its alert must have no entry yet.
    pub fn insert(&mut self, entry: Entry) {
        self.all.insert(entry.alert(), entry);
        if entry.state() != State::Acknowledged {
            self.open.insert(position(entry), entry);
        }
    }

    pub fn remove(&mut self, alert: AlertId) -> Option<Entry> {
        self.all.remove(&alert).inspect(|&entry| _ = self.open.remove(&position(entry)))
    }

    #[inline(never)]
    pub fn change<T>(&mut self, alert: AlertId, change: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        let mut entry = self.remove(alert)?;
        let outcome = change(&mut entry);
        self.insert(entry);
        Some(outcome)
    }

    pub fn open(&self) -> impl Iterator<Item = Entry> {
        self.open.values().copied()
    }

    #[inline(never)]
    pub fn only_open(&self) -> Option<Entry> {
        self.open().next().filter(|_| self.open.len() == 1)
    }

    /// The most urgent first. Acknowledged ones are not among them.
    pub fn with(&self, state: State) -> impl Iterator<Item = Entry> {
        let [first, end] = [state as u8, state as u8 + 1].map(|state| (state, Rank::ANSWER, 0));
        self.open.range(first..end).map(|(_, &entry)| entry)
    }

    pub fn all(&self) -> impl Iterator<Item = Entry> {
        self.all.values().copied()
    }

    #[inline(never)]
    pub fn shift(&mut self, from: State, to: State) -> bool {
        let alerts: Vec<_> = self.with(from).map(Entry::alert).collect();
        alerts.iter().for_each(|&alert| _ = self.change(alert, |entry| entry.set_state(to)));
        !alerts.is_empty()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Entry) -> bool) {
        for (_, entry) in self.all.extract_if(|_, entry| !keep(*entry)) {
            self.open.remove(&position(entry));
        }
        self.all.shrink_to(2 * self.all.len());
        self.cleared_at = self.all.len();
    }
}
