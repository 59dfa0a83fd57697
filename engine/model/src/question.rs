//! Operators' questions that take a look at every subscription: where subscribers are, and why one
//! has an alert or not.
//!
//! Each shard answers for its own, between fan-outs. The findings of shards and of nodes add up.

use capcast_indexer::Point;
use serde::{Deserialize, Serialize};

use crate::alert::{Channel, Fingerprint};
use crate::delivery::Verdict;
use crate::limits;

pub const SQUARE_DEGREES: f64 = 0.1;

#[derive(Clone, Serialize, Deserialize)]
pub enum Question {
    Density(Channel),
    /// The subscriber is given by its From URI, its Contact or its Call-ID.
    Why {
        alert: Fingerprint,
        subscriber: String,
    },
}

/// Those of shards and of nodes add up.
#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    /// How many are in each square. `None` is for those with no area filter.
    pub squares: foldhash::HashMap<Option<Square>, u64>,
    pub cases: Vec<Case>,
}

/// Counted eastwards and northwards from 0° 0°.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Square(pub i16, pub i16);

#[derive(Serialize, Deserialize)]
pub struct Case {
    pub call_id: String,
    pub verdict: Verdict,
}

impl Square {
    pub fn of(point: Point) -> Self {
        let [column, row] = [point.longitude(), point.latitude()]
            .map(|degrees| (degrees / SQUARE_DEGREES).floor() as i16);
        Self(column, row)
    }
}

impl Findings {
    pub fn add(&mut self, more: Self) {
        more.squares
            .into_iter()
            .for_each(|(square, count)| *self.squares.entry(square).or_default() += count);
        self.cases.extend(more.cases);
        self.cases.truncate(limits::EXPLAINED_DIALOGS);
    }
}
