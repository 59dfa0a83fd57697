//! Why one subscriber has an alert, is still waiting for it, or does not get it.
//!
//! Operators see these when they ask about a subscriber, and those who are still owed an alert are
//! counted by them.

use serde::{Deserialize, Serialize};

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
