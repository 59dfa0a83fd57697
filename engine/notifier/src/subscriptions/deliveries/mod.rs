//! Which alerts one subscriber is owed, is being sent, or has had.
//!
//! The first three fit in the slot, some more go in a list, and many are kept sorted. An
//! acknowledged alert keeps its entry, so that it is not sent again if the subscriber is found twice
//! or moves. Entries of retired alerts are cleared out only when room is needed.

mod entry;
mod sorted;

use capcast_model::alert::{AlertId, Rank};
pub use entry::{Entry, Reason, State};
use smallvec::SmallVec;
use sorted::Sorted;

const FEW: usize = 3;
const SEVERAL: usize = 32;

pub struct Deliveries(Entries);

enum Entries {
    Few(Length, [Entry; FEW]),
    Several(Box<SmallVec<[Entry; 6]>>),
    Many(Box<Sorted>),
}

/// The values that it lacks tell the other kinds of [`Entries`] apart, so all fits in 16 bytes.
#[derive(Clone, Copy)]
#[repr(u8)]
enum Length {
    Zero,
    One,
    Two,
    Three,
}

const LENGTHS: [Length; FEW + 1] = [Length::Zero, Length::One, Length::Two, Length::Three];
const _: () = assert!(size_of::<Deliveries>() == 16);

impl Default for Deliveries {
    fn default() -> Self {
        Self(Entries::Few(Length::Zero, [Entry::UNUSED; FEW]))
    }
}

impl Deliveries {
    /// Enters an alert as owed, and tells whether it is new here. `is_live` tells which entries are
    /// still needed; it is asked only when the deliveries would have to grow.
    #[inline]
    pub fn owe(
        &mut self,
        alert: AlertId,
        rank: Rank,
        reason: Reason,
        is_live: impl Fn(AlertId) -> bool,
    ) -> bool {
        let new = Entry::owed(alert, rank, reason);
        if self.change(alert, |entry| entry.add(new)).is_some() {
            return false;
        }
        if self.is_full() {
            self.retain(|entry| entry.state() == State::InFlight || is_live(entry.alert()));
        }
        self.push(new);
        true
    }

    /// Enters an alert as acknowledged in an earlier run or at another node, unless it is in
    /// flight.
    pub fn restore(&mut self, alert: AlertId) {
        let acknowledge = |entry: &mut Entry| {
            if entry.state() != State::InFlight {
                *entry = Entry::acknowledged(alert);
            }
        };
        if self.change(alert, acknowledge).is_none() {
            self.push(Entry::acknowledged(alert));
        }
    }

    pub fn get(&self, alert: AlertId) -> Option<Entry> {
        let unsorted = self.unsorted().iter().copied().find(|entry| entry.alert() == alert);
        unsorted.or_else(|| self.sorted()?.get(alert))
    }

    pub fn has(&self, alert: AlertId) -> bool {
        self.get(alert).is_some()
    }

    pub fn remove(&mut self, alert: AlertId) {
        match &mut self.0 {
            Entries::Many(sorted) => _ = sorted.remove(alert),
            _ => self.retain(|entry| entry.alert() != alert),
        }
    }

    /// Puts an alert in flight, and tells whether the subscriber must be entered on its recipient
    /// list.
    #[inline]
    pub fn send(&mut self, alert: AlertId) -> bool {
        self.change(alert, Entry::send).unwrap_or(false)
    }

    /// The one entry that is not acknowledged, if there is just one.
    #[inline]
    pub fn only_open(&self) -> Option<Entry> {
        if let Some(sorted) = self.sorted() {
            return sorted.only_open();
        }
        let mut open = self.unsorted_open();
        open.next().filter(|_| open.next().is_none())
    }

    pub fn open(&self) -> impl Iterator<Item = Entry> {
        self.unsorted_open().chain(self.sorted().into_iter().flat_map(Sorted::open))
    }

    /// For any state but `Acknowledged`. The most urgent come first if [`is_sorted`](Self::is_sorted).
    #[inline]
    pub fn with(&self, state: State) -> impl Iterator<Item = Entry> {
        let unsorted = self.unsorted().iter().copied().filter(move |entry| entry.state() == state);
        // Boxed, so that the usual case has little to set up and to move.
        let mut sorted = self.sorted().map(|sorted| Box::new(sorted.with(state)));
        unsorted.chain(std::iter::from_fn(move || sorted.as_mut()?.next()))
    }

    pub fn acknowledged(&self) -> impl Iterator<Item = AlertId> {
        let all =
            self.unsorted().iter().copied().chain(self.sorted().into_iter().flat_map(Sorted::all));
        all.filter(|entry| entry.state() == State::Acknowledged).map(Entry::alert)
    }

    #[inline]
    pub fn is_sorted(&self) -> bool {
        self.sorted().is_some()
    }

    /// Changes the state of every entry that is in `from`, and tells whether there was one.
    #[inline]
    pub fn shift(&mut self, from: State, to: State) -> bool {
        if let Entries::Many(sorted) = &mut self.0 {
            return sorted.shift(from, to);
        }
        let entries = self.unsorted_mut().iter_mut().filter(|entry| entry.state() == from);
        entries.map(|entry| entry.set_state(to)).count() > 0
    }

    pub fn retain_owed(&mut self, mut keep: impl FnMut(Entry) -> bool) {
        self.retain(|entry| entry.state() != State::Owed || keep(entry));
    }

    #[inline]
    fn sorted(&self) -> Option<&Sorted> {
        if let Entries::Many(sorted) = &self.0 { Some(sorted) } else { None }
    }

    #[inline]
    fn unsorted(&self) -> &[Entry] {
        match &self.0 {
            Entries::Few(length, entries) => &entries[..*length as usize],
            Entries::Several(entries) => entries,
            Entries::Many(_) => &[],
        }
    }

    #[inline]
    fn unsorted_mut(&mut self) -> &mut [Entry] {
        match &mut self.0 {
            Entries::Few(length, entries) => &mut entries[..*length as usize],
            Entries::Several(entries) => entries,
            Entries::Many(_) => &mut [],
        }
    }

    #[inline]
    fn unsorted_open(&self) -> impl Iterator<Item = Entry> {
        self.unsorted().iter().copied().filter(|entry| entry.state() != State::Acknowledged)
    }

    #[inline]
    fn change<T>(&mut self, alert: AlertId, change: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        if let Entries::Many(sorted) = &mut self.0 {
            return sorted.change(alert, change);
        }
        self.unsorted_mut().iter_mut().find(|entry| entry.alert() == alert).map(change)
    }

    #[inline]
    fn is_full(&self) -> bool {
        match &self.0 {
            Entries::Few(length, _) => *length as usize == FEW,
            Entries::Several(entries) => entries.len() == entries.capacity(),
            Entries::Many(sorted) => sorted.is_full(),
        }
    }

    #[inline]
    fn push(&mut self, entry: Entry) {
        match &mut self.0 {
            Entries::Few(length, entries) if (*length as usize) < FEW => {
                entries[*length as usize] = entry;
                *length = LENGTHS[*length as usize + 1];
            }
            _ => self.push_outside_slot(entry),
        }
    }

    fn push_outside_slot(&mut self, entry: Entry) {
        match &mut self.0 {
            Entries::Few(_, entries) => {
                let all = entries.iter().copied().chain([entry]).collect();
                self.0 = Entries::Several(Box::new(all));
            }
            Entries::Several(entries) => {
                entries.push(entry);
                if entries.len() > SEVERAL {
                    self.0 = Entries::Many(Box::new(Sorted::of(entries)));
                }
            }
            Entries::Many(sorted) => sorted.insert(entry),
        }
    }

    fn retain(&mut self, mut keep: impl FnMut(Entry) -> bool) {
        let (entries, mut kept) = (self.unsorted_mut(), 0);
        for at in 0..entries.len() {
            entries[kept] = entries[at];
            kept += usize::from(keep(entries[at]));
        }
        match &mut self.0 {
            Entries::Few(length, _) => *length = LENGTHS[kept],
            Entries::Several(entries) => entries.truncate(kept),
            Entries::Many(sorted) => sorted.retain(keep),
        }
    }
}
