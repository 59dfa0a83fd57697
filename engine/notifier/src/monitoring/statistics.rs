//! What a notifier has counted for the metrics.
//!
//! The notifier cannot reach the metrics itself, so its driver takes these counts once a turn and
//! adds them there.

use capcast_model::delivery::Counts;
use capcast_model::refusal::Refusal;
use capcast_protocol::sip::Status;

#[derive(Debug, Default)]
pub struct Statistics {
    /// What has become of alerts' NOTIFYs, with the milliseconds since each alert was accepted.
    pub notifies: Vec<(Counts, u64)>,
    pub retransmissions: u64,
    /// The cause for each subscription that ended without being asked to.
    pub losses: Vec<&'static str>,
    /// The reason and the status of each request that was refused.
    pub refusals: Vec<(&'static str, Status)>,
}

impl Statistics {
    pub(crate) fn count_loss(&mut self, cause: &'static str) {
        self.losses.push(cause);
    }

    pub(crate) fn count_refusal(&mut self, refusal: &Refusal) {
        self.refusals.push((refusal.reason(), refusal.status()));
    }
}
