//! Which alerts one subscriber is owed, is being sent, or has had.
//!
//! Each takes four bytes, and the first three fit in the slot. An acknowledged alert keeps its
//! entry, so that it is not sent again if the subscriber is found twice or moves. Entries of
//! retired alerts are cleared out only when room is needed.

use std::ops::{Deref, DerefMut};

use capcast_model::alert::AlertId;
use smallvec::SmallVec;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Owed,
    InFlight,
    Acknowledged,
    /// It failed, and waits for another try. Alerts that are owed go first.
    SetAside,
}

#[derive(Clone, Copy)]
pub enum Reason {
    Matches,
    Follows,
    /// It matches a subscription or a filter that is newer than the alert.
    Latecomer,
    /// It is an Update or a Cancel, and the subscriber a relay.
    Relayed,
}

#[derive(Clone, Copy)]
pub struct Entry(u32);

impl Entry {
    const STATE: u32 = 0b11;
    /// Owed because an earlier message of its chain was sent, and not because it matches.
    const FOLLOWS: u32 = 1 << 2;
    /// The subscriber is on a recipient list of the alert's chain.
    const LISTED: u32 = 1 << 3;
    const LATECOMER: u32 = 1 << 4;
    const ID_SHIFT: u32 = 5;

    pub fn alert(self) -> AlertId {
        self.0 >> Self::ID_SHIFT
    }

    pub fn state(self) -> State {
        match self.0 & Self::STATE {
            0 => State::Owed,
            1 => State::InFlight,
            2 => State::Acknowledged,
            _ => State::SetAside,
        }
    }

    pub fn follows(self) -> bool {
        self.0 & Self::FOLLOWS != 0
    }

    pub fn is_latecomer(self) -> bool {
        self.0 & Self::LATECOMER != 0
    }

    fn set_state(&mut self, state: State) {
        self.0 = self.0 & !Self::STATE | state as u32;
    }
}

pub struct Deliveries(Entries);

/// In 16 bytes, where a `SmallVec` takes 24.
enum Entries {
    Few(u8, [Entry; FEW]),
    Many(Box<SmallVec<[Entry; 6]>>),
}

const FEW: usize = 3;

impl Default for Deliveries {
    fn default() -> Self {
        Self(Entries::Few(0, [Entry(0); FEW]))
    }
}

impl Deref for Entries {
    type Target = [Entry];

    #[inline]
    fn deref(&self) -> &[Entry] {
        match self {
            Self::Few(length, entries) => &entries[..FEW.min((*length).into())],
            Self::Many(entries) => entries,
        }
    }
}

impl DerefMut for Entries {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Entry] {
        match self {
            Self::Few(length, entries) => &mut entries[..FEW.min((*length).into())],
            Self::Many(entries) => entries,
        }
    }
}

impl Entries {
    fn is_full(&self) -> bool {
        self.len() == if let Self::Many(entries) = self { entries.capacity() } else { FEW }
    }

    #[inline]
    fn push(&mut self, entry: Entry) {
        match self {
            Self::Few(length, entries) if usize::from(*length) < FEW => {
                entries[usize::from(*length)] = entry;
                *length += 1;
            }
            Self::Few(_, entries) => {
                *self = Self::Many(Box::new(entries.iter().copied().chain([entry]).collect()))
            }
            Self::Many(entries) => entries.push(entry),
        }
    }

    fn retain(&mut self, mut keep: impl FnMut(Entry) -> bool) {
        let mut kept = 0;
        for at in 0..self.len() {
            self[kept] = self[at];
            kept += usize::from(keep(self[at]));
        }
        match self {
            Self::Few(length, _) => *length = kept as u8,
            Self::Many(entries) => entries.truncate(kept),
        }
    }
}

impl Deliveries {
    /// Enters an alert as owed, and tells whether it is new here. `is_live` tells which entries are
    /// still needed; it is asked only when the deliveries would have to grow.
    #[inline]
    pub fn owe(
        &mut self,
        alert: AlertId,
        reason: Reason,
        is_live: impl Fn(AlertId) -> bool,
    ) -> bool {
        let marks = match reason {
            Reason::Matches => 0,
            Reason::Follows => Entry::FOLLOWS | Entry::LISTED,
            Reason::Latecomer => Entry::LATECOMER,
            Reason::Relayed => Entry::FOLLOWS | Entry::LATECOMER,
        };
        if let Some(entry) = self.0.iter_mut().find(|entry| entry.alert() == alert) {
            entry.0 |= marks & !Entry::LATECOMER;
            return false;
        }
        if self.0.is_full() {
            self.0.retain(|entry| entry.state() == State::InFlight || is_live(entry.alert()));
        }
        self.0.push(Entry(alert << Entry::ID_SHIFT | marks));
        true
    }

    /// Enters an alert as acknowledged in an earlier run or at another node, unless it is in
    /// flight.
    pub fn restore(&mut self, alert: AlertId) {
        let acknowledged =
            Entry(alert << Entry::ID_SHIFT | Entry::LISTED | State::Acknowledged as u32);
        match self.0.iter_mut().find(|entry| entry.alert() == alert) {
            Some(entry) if entry.state() == State::InFlight => {}
            Some(entry) => *entry = acknowledged,
            None => self.0.push(acknowledged),
        }
    }

    pub fn get(&self, alert: AlertId) -> Option<Entry> {
        self.0.iter().copied().find(|entry| entry.alert() == alert)
    }

    pub fn has(&self, alert: AlertId) -> bool {
        self.get(alert).is_some()
    }

    /// Puts an alert in flight, and tells whether the subscriber must be entered on its recipient
    /// list.
    #[inline]
    pub fn send(&mut self, alert: AlertId) -> bool {
        self.0.iter_mut().find(|entry| entry.alert() == alert).is_some_and(|entry| {
            let is_first = entry.0 & Entry::LISTED == 0;
            entry.0 |= Entry::LISTED;
            entry.set_state(State::InFlight);
            is_first
        })
    }

    /// The one entry that is not acknowledged, if there is just one.
    #[inline]
    pub fn only_open(&self) -> Option<Entry> {
        let mut open = self.open();
        open.next().filter(|_| open.next().is_none())
    }

    #[inline]
    pub fn open(&self) -> impl Iterator<Item = Entry> {
        self.0.iter().copied().filter(|entry| entry.state() != State::Acknowledged)
    }

    pub fn with(&self, state: State) -> impl Iterator<Item = Entry> {
        self.0.iter().copied().filter(move |entry| entry.state() == state)
    }

    /// Changes the state of every entry that is in `from`, and tells whether there was one.
    #[inline]
    pub fn shift(&mut self, from: State, to: State) -> bool {
        let entries = self.0.iter_mut().filter(|entry| entry.state() == from);
        entries.map(|entry| entry.set_state(to)).count() > 0
    }

    pub fn retain_owed(&mut self, mut keep: impl FnMut(Entry) -> bool) {
        self.0.retain(|entry| entry.state() != State::Owed || keep(entry));
    }
}
