//! The order in which NOTIFYs go out when not all of them can go at once.
//!
//! The NOTIFY that answers a SUBSCRIBE comes first, then alerts by severity and urgency, and last
//! what carries no alert.

use capcast_protocol::cap::{Severity, Urgency};

/// What goes first when not everything can go at once. Lower is sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u8);

impl Rank {
    /// The NOTIFY that answers a SUBSCRIBE.
    pub const ANSWER: Self = Self(0);
    pub const EXTREME_IMMEDIATE: Self = Self::of(Severity::Extreme, Urgency::Immediate);
    pub const LEAST_ALERT: Self = Self::of(Severity::Unknown, Urgency::Past);
    /// Probes, heartbeats and expiries.
    pub const UPKEEP: Self = Self(Self::LEAST_ALERT.0 + 1);
    /// Not queued at all.
    pub const NONE: Self = Self(u8::MAX);

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn from_number(number: u8) -> Self {
        Self(number).clamp(Self::EXTREME_IMMEDIATE, Self::LEAST_ALERT)
    }

    pub fn severity(self) -> Severity {
        Severity::ALL[usize::from(Self::from_number(self.0).0 - 1) / Urgency::ALL.len()]
    }

    pub const fn of(severity: Severity, urgency: Urgency) -> Self {
        Self(1 + severity as u8 * Urgency::ALL.len() as u8 + urgency as u8)
    }
}
