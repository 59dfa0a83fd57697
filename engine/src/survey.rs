//! Operators' questions that take a look at every subscription.

use std::time::Duration;

use capcast_indexer::Point;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::alert::{Channel, Fingerprint};
use crate::delivery::Verdict;
use crate::limits;
use crate::mail::{Mail, Mailbox};
use crate::refusal::Refusal;

/// A shard answers only when no alert is being matched.
const PATIENCE: Duration = Duration::from_secs(15);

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

/// Asks this node's shards.
pub async fn ask(shards: &[Mailbox], question: &Question) -> Result<Findings, Refusal> {
    let send = |shard: &Mailbox| {
        let (answer, answered) = oneshot::channel();
        shard.send(Mail::Survey(question.clone(), answer));
        answered
    };
    let answers = futures_util::future::try_join_all(shards.iter().map(send));
    let Ok(Ok(answers)) = tokio::time::timeout(PATIENCE, answers).await else {
        return Err(Refusal::Busy("the shards are busy with alerts"));
    };
    let mut all = Findings::default();
    answers.into_iter().for_each(|more| all.add(more));
    Ok(all)
}
