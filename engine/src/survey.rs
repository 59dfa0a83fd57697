//! Operators' questions that take a look at every subscription.

use std::time::Duration;

use capcast_indexer::Point;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::alert::{Channel, Fingerprint};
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

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Verdict {
    Confirmed,
    Unanswered,
    Paced,
    Queued,
    Unverified,
    Disconnected,
    Unreachable,
    Refused,
    OtherChannel,
    NotEntitled,
    OutsideArea,
    OtherServices,
    NotInChain,
    Expired,
    Retired,
    Withdrawn,
    Leaving,
    ProxyBusy,
}

impl Verdict {
    pub fn text(self) -> &'static str {
        match self {
            Self::Confirmed => "It was sent the alert, and confirmed it.",
            Self::Unanswered => "It has been sent the alert, and has not answered yet.",
            Self::Paced => {
                "It had another alert a moment ago, and gets this one when its pacing allows."
            }
            Self::Queued => "It is due the alert, and waits for its turn.",
            Self::Unverified => {
                "It is due the alert, but has not answered the empty NOTIFY that proves its address."
            }
            Self::Disconnected => {
                "It is due the alert, but its connection or its proxy's is down. It gets it when that is back."
            }
            Self::Unreachable => {
                "It is due the alert, but has stopped answering. It is probed, and gets it when it answers."
            }
            Self::Refused => {
                "It was sent the alert, and it or its proxy refused that. It is tried again within a minute."
            }
            Self::OtherChannel => {
                "It is on the other channel. Live alerts and drills have separate subscribers."
            }
            Self::NotEntitled => {
                "The alert is not Public, and it has no account that is entitled to it."
            }
            Self::OutsideArea => {
                "The place that it gives now is outside the alert's area, or outside the publisher's jurisdiction."
            }
            Self::OtherServices => "It is in the alert's area, but asks only for other services.",
            Self::NotInChain => {
                "This message goes only to those who were sent what it references, and it was not."
            }
            Self::Expired => {
                "The alert has expired for it, and is no longer sent. Whether it was before is not kept."
            }
            Self::Retired => {
                "The alert was stopped or superseded, and is no longer sent. Whether it was before is not kept."
            }
            Self::Withdrawn => {
                "It matches, but came after the publisher had withdrawn the alert from latecomers."
            }
            Self::Leaving => "Its subscription has expired or was ended.",
            Self::ProxyBusy => {
                "It is due the alert, and waits because its proxy can take no more at present."
            }
        }
    }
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
