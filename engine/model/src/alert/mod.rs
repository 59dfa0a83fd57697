//! An alert as the engine holds it once it has been read: its names, whom it is for, and its
//! encoded bodies.
//!
//! The intake makes one [`PreparedAlert`] for each, and all threads share that.

mod audience;
mod bodies;
mod change;
mod heading;
mod names;
mod rank;

use std::sync::Arc;

pub use audience::{Accounts, Audience, Entitlements, Reach, Readers};
pub use bodies::{Bodies, Body};
use capcast_indexer::Rect;
pub use change::{AlertChange, Followers, RestoredAlerts};
pub use heading::{Choice, Heading, Words};
use jiff::Timestamp;
pub use names::{AlertId, Channel, Fingerprint, RecipientListId};
pub use rank::Rank;

use crate::delivery::DeliveryCounters;

/// What recipients of a Cancel are shown if whoever cancels gives no reason.
pub const DEFAULT_CANCEL_NOTE: &str = "This alert has been cancelled.";

/// An alert, ready to be matched and sent. All shards share one.
#[derive(Clone, Debug)]
pub struct PreparedAlert {
    pub id: AlertId,
    pub fingerprint: Fingerprint,
    /// In milliseconds since 1970, by the node that took it.
    pub accepted_at: i64,
    pub channel: Channel,
    /// Its own, which those who had what it ends may exceed.
    pub rank: Rank,
    pub sent: Timestamp,
    /// Where its recipients are entered.
    pub recipient_list: RecipientListId,
    pub audiences: Vec<Audience>,
    pub readers: Readers,
    pub bodies: Bodies,
    pub heading: Heading,
    pub counters: Arc<DeliveryCounters>,
}

impl PreparedAlert {
    /// Of all its audiences.
    pub fn bounds(&self) -> Rect {
        self.audiences.iter().map(|one| one.target.area().bounds()).fold(Rect::EMPTY, Rect::union)
    }
}
