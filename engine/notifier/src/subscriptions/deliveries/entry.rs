//! What one subscriber has to do with one alert, in five bytes.
//!
//! The rank is kept here and not with the alert, since an Update is more urgent for those who had a
//! grave warning than for a newcomer.

use capcast_model::alert::{AlertId, Rank};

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
    /// The subscriber was sent something that it ends, and so it has this rank.
    Follows(Rank),
    /// It matches a subscription or a filter that is newer than the alert.
    Latecomer,
    /// It is an Update or a Cancel, and the subscriber a relay.
    Relayed,
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
pub struct Entry {
    bits: u32,
    rank: Rank,
}

impl Entry {
    const STATE: u32 = 0b11;
    /// Owed because of an earlier message, and not because it matches.
    const FOLLOWS: u32 = 1 << 2;
    /// The subscriber is on the alert's recipient list.
    const LISTED: u32 = 1 << 3;
    const LATECOMER: u32 = 1 << 4;
    const ID_SHIFT: u32 = 5;

    #[inline]
    pub(super) fn owed(alert: AlertId, rank: Rank, reason: Reason) -> Self {
        let marks = match reason {
            Reason::Matches => 0,
            Reason::Follows(_) => Self::FOLLOWS,
            Reason::Latecomer => Self::LATECOMER,
            Reason::Relayed => Self::FOLLOWS | Self::LATECOMER,
        };
        Self { bits: alert << Self::ID_SHIFT | marks, rank }
    }

    pub(super) fn acknowledged(alert: AlertId) -> Self {
        let bits = alert << Self::ID_SHIFT | Self::LISTED | State::Acknowledged as u32;
        Self { bits, rank: Rank::NONE }
    }

    #[inline]
    pub fn alert(self) -> AlertId {
        self.bits >> Self::ID_SHIFT
    }

    pub fn rank(self) -> Rank {
        self.rank
    }

    #[inline]
    pub fn state(self) -> State {
        match self.bits & Self::STATE {
            0 => State::Owed,
            1 => State::InFlight,
            2 => State::Acknowledged,
            _ => State::SetAside,
        }
    }

    pub fn follows(self) -> bool {
        self.bits & Self::FOLLOWS != 0
    }

    pub fn is_latecomer(self) -> bool {
        self.bits & Self::LATECOMER != 0
    }

    #[inline]
    pub(super) fn set_state(&mut self, state: State) {
        self.bits = self.bits & !Self::STATE | state as u32;
    }

    /// The same alert is owed for a further reason.
    pub(super) fn add(&mut self, other: Self) {
        self.bits |= other.bits & Self::FOLLOWS;
        // A retransmission must have its parts in the same order.
        if self.state() != State::InFlight {
            self.rank = self.rank.min(other.rank);
        }
    }

    /// Puts it in flight, and tells whether that is for the first time.
    #[inline]
    pub(super) fn send(&mut self) -> bool {
        let is_first = self.bits & Self::LISTED == 0;
        self.bits |= Self::LISTED;
        self.set_state(State::InFlight);
        is_first
    }
}
