//! The alerts on offer, in the order in which a newcomer gets them.
//!
//! This serves subscribers whose place is so large that an index of areas would give most of the
//! alerts. They take the most urgent first, and come back for more.

use std::collections::BTreeMap;

use capcast_indexer::Rect;
use capcast_model::alert::{AlertId, Channel, PreparedAlert, Rank};
use foldhash::HashMap;
use jiff::Timestamp;

/// Where an alert stands in that order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub rank: Rank,
    sent: Timestamp,
    pub alert: AlertId,
}

/// One order for each channel and set of services, so that a subscriber passes over no alerts of
/// services that it has not asked for.
#[derive(Default)]
pub struct Offers(HashMap<(Channel, u16), BTreeMap<Position, Rect>>);

impl Position {
    pub const FIRST: Self = Self { rank: Rank::ANSWER, sent: Timestamp::MIN, alert: 0 };

    fn of(alert: &PreparedAlert) -> Self {
        Self { rank: alert.rank, sent: alert.sent, alert: alert.id }
    }
}

impl Offers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, alert: &PreparedAlert) {
        self.0.entry(kind_of(alert)).or_default().insert(Position::of(alert), alert.bounds());
    }

    pub fn remove(&mut self, alert: &PreparedAlert) {
        let Some(order) = self.0.get_mut(&kind_of(alert)) else { return };
        order.remove(&Position::of(alert));
        if order.is_empty() {
            self.0.remove(&kind_of(alert));
        }
    }

    /// From `first` on, those with any of these services whose bounds overlap `bounds`.
    pub fn from(
        &self,
        first: Position,
        (channel, services): (Channel, u16),
        bounds: Rect,
    ) -> impl Iterator<Item = Position> {
        let orders = self.0.iter().filter(|(kind, _)| kind.0 == channel && kind.1 & services != 0);
        let mut orders: Vec<_> = orders
            .map(|(_, order)| {
                let near = order.range(first..).filter(move |(_, other)| bounds.overlaps(other));
                near.map(|(&position, _)| position).peekable()
            })
            .collect();
        std::iter::from_fn(move || {
            let heads = orders.iter_mut().filter_map(|order| Some((*order.peek()?, order)));
            heads.min_by_key(|(position, _)| *position)?.1.next()
        })
    }
}

fn kind_of(alert: &PreparedAlert) -> (Channel, u16) {
    (alert.channel, alert.audiences.iter().fold(0, |all, one| all | one.services.bits()))
}
