//! Which alerts one subscriber is owed, is being sent, or has had.
//!
//! The first three fit in the slot. After those, the acknowledged ones go into a set that is shared
//! with others. Someone with more than one open has a list, and many are kept sorted. An acknowledged
//! alert is remembered, so that it is not sent again if the subscriber is found twice or moves.
//! Retired alerts are cleared out only when room is needed.

mod acknowledged;
mod entry;
mod sorted;

use std::rc::Rc;

use acknowledged::Acknowledged;
pub use acknowledged::AcknowledgedSets;
use capcast_model::alert::{AlertId, Rank};
pub use entry::{Entry, Reason, State};
use smallvec::SmallVec;
use sorted::Sorted;

const SEVERAL: usize = 32;

pub struct Deliveries(Entries);

#[repr(u8)]
enum Entries {
    Empty,
    One([Entry; 1]),
    Two([Entry; 2]),
    Three([Entry; 3]),
    /// The entry is the latest, in any state.
    Shared([Entry; 1], Rc<Acknowledged>),
    Several(Box<SmallVec<[Entry; 6]>>),
    Many(Box<Sorted>),
}

const _: () = assert!(size_of::<Deliveries>() == 16);

impl Default for Deliveries {
    fn default() -> Self {
        Self(Entries::Empty)
    }
}

impl Deliveries {
    /// Enters an alert as owed, and tells whether it is new here. `is_live` tells which entries are
    /// still needed; it is asked only when the deliveries would have to grow. Someone for whom it
    /// is not the usual one must be given no `sets`.
    #[inline]
    pub fn owe(
        &mut self,
        alert: AlertId,
        (rank, reason): (Rank, Reason),
        sets: Option<&mut AcknowledgedSets>,
        is_live: impl Fn(AlertId) -> bool,
    ) -> bool {
        let new = Entry::owed(alert, rank, reason);
        if self.change(alert, |entry| entry.add(new)).is_some() || self.shared().contains(&alert) {
            return false;
        }
        if !self.has_room_in_slot() && sets.is_some_and(|sets| self.share(new, sets, &is_live)) {
            return true;
        }
        if self.is_full() {
            self.retain(|entry| entry.state() == State::InFlight || is_live(entry.alert()));
        }
        self.push(new);
        true
    }

    /// Enters an alert as acknowledged in an earlier run, before any is owed.
    #[inline]
    pub fn restore_stored(&mut self, alert: AlertId, sets: &mut AcknowledgedSets) {
        let may_share = !self.has_room_in_slot() && !self.has(alert);
        if !(may_share && self.share(Entry::acknowledged(alert), sets, |_| true)) {
            self.restore(alert);
        }
    }

    /// Puts all that it has into a shared set, with `new` beside that, unless some are open or
    /// there are too many.
    #[inline]
    fn share(
        &mut self,
        new: Entry,
        sets: &mut AcknowledgedSets,
        is_live: impl Fn(AlertId) -> bool,
    ) -> bool {
        let count = self.shared().len() + self.unsorted().len();
        if self.is_sorted() || count >= SEVERAL || self.unsorted_open().next().is_some() {
            return false;
        }
        let from = if let Entries::Shared(_, set) = &self.0 { Some(set) } else { None };
        let added = self.unsorted().iter().map(|entry| entry.alert()).collect();
        self.0 = Entries::Shared([new], sets.extend(from, added, is_live));
        true
    }

    /// Enters an alert as acknowledged, unless it is in flight.
    pub fn restore(&mut self, alert: AlertId) {
        let acknowledge = |entry: &mut Entry| {
            if entry.state() != State::InFlight {
                *entry = Entry::acknowledged(alert);
            }
        };
        if self.change(alert, acknowledge).is_none() && !self.shared().contains(&alert) {
            self.push(Entry::acknowledged(alert));
        }
    }

    pub fn get(&self, alert: AlertId) -> Option<Entry> {
        let unsorted = self.unsorted().iter().copied().find(|entry| entry.alert() == alert);
        let shared = || self.shared().contains(&alert).then(|| Entry::acknowledged(alert));
        unsorted.or_else(shared).or_else(|| self.sorted()?.get(alert))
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
        let own = all.filter(|entry| entry.state() == State::Acknowledged).map(Entry::alert);
        self.shared().iter().copied().chain(own)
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
        if self.with(State::Owed).next().is_some() {
            self.retain(|entry| entry.state() != State::Owed || keep(entry));
        }
    }

    #[inline]
    fn shared(&self) -> &[AlertId] {
        if let Entries::Shared(_, set) = &self.0 { set.alerts() } else { &[] }
    }

    /// Takes the shared alerts into a list of its own.
    fn unshare(&mut self) {
        if let Entries::Shared(latest, set) = &self.0 {
            let all = set.alerts().iter().map(|&alert| Entry::acknowledged(alert));
            self.0 = Entries::Several(Box::new(all.chain(*latest).collect()));
        }
    }

    #[inline]
    fn has_room_in_slot(&self) -> bool {
        matches!(self.0, Entries::Empty | Entries::One(_) | Entries::Two(_))
    }

    #[inline]
    fn sorted(&self) -> Option<&Sorted> {
        if let Entries::Many(sorted) = &self.0 { Some(sorted) } else { None }
    }

    #[inline]
    fn unsorted(&self) -> &[Entry] {
        match &self.0 {
            Entries::One(entries) | Entries::Shared(entries, _) => entries,
            Entries::Two(entries) => entries,
            Entries::Three(entries) => entries,
            Entries::Several(entries) => entries,
            Entries::Empty | Entries::Many(_) => &[],
        }
    }

    #[inline]
    fn unsorted_mut(&mut self) -> &mut [Entry] {
        match &mut self.0 {
            Entries::One(entries) | Entries::Shared(entries, _) => entries,
            Entries::Two(entries) => entries,
            Entries::Three(entries) => entries,
            Entries::Several(entries) => entries,
            Entries::Empty | Entries::Many(_) => &mut [],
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
            Entries::Empty | Entries::One(_) | Entries::Two(_) => false,
            Entries::Three(_) | Entries::Shared(..) => true,
            Entries::Several(entries) => entries.len() == entries.capacity(),
            Entries::Many(sorted) => sorted.is_full(),
        }
    }

    #[inline]
    fn push(&mut self, entry: Entry) {
        match self.0 {
            Entries::Empty => self.0 = Entries::One([entry]),
            Entries::One([first]) => self.0 = Entries::Two([first, entry]),
            Entries::Two([first, second]) => self.0 = Entries::Three([first, second, entry]),
            _ => self.push_outside_slot(entry),
        }
    }

    fn push_outside_slot(&mut self, entry: Entry) {
        self.unshare();
        match &mut self.0 {
            Entries::Several(entries) => {
                entries.push(entry);
                if entries.len() > SEVERAL {
                    self.0 = Entries::Many(Box::new(Sorted::of(entries)));
                }
            }
            Entries::Many(sorted) => sorted.insert(entry),
            _ => {
                let all = self.unsorted().iter().copied().chain([entry]).collect();
                self.0 = Entries::Several(Box::new(all));
            }
        }
    }

    fn retain(&mut self, mut keep: impl FnMut(Entry) -> bool) {
        self.unshare();
        match &mut self.0 {
            Entries::Several(entries) => entries.retain(|entry| keep(*entry)),
            Entries::Many(sorted) => sorted.retain(keep),
            _ => {
                let old = std::mem::take(self);
                old.unsorted().iter().filter(|&&entry| keep(entry)).for_each(|&it| self.push(it));
            }
        }
    }
}

#[cfg(test)]
mod tests;
