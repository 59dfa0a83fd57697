//! Pacing datagrams by their answers.
//!
//! Every NOTIFY brings an answer back, and those to a burst would overflow a UDP receive buffer. A
//! lost answer then costs a retransmission half a second later. So only so many recent NOTIFYs may
//! be unanswered at one time.

use capcast_model::time::Time;

/// A NOTIFY holds its place in the window for one to two of these. Were it held until its answer,
/// distant and dead subscribers would slow everyone down.
const EPOCH: u64 = 10;

pub struct AnswerWindow {
    size: u32,
    epoch: u64,
    /// Unanswered NOTIFYs of this epoch and the one before.
    unanswered: [u32; 2],
}

impl AnswerWindow {
    pub fn new(size: u32) -> Self {
        Self { size, epoch: 0, unanswered: [0; 2] }
    }

    pub fn is_open(&mut self, now: Time) -> bool {
        let epoch = now.0 / EPOCH;
        self.unanswered = match epoch.saturating_sub(self.epoch) {
            0 => self.unanswered,
            1 => [0, self.unanswered[0]],
            _ => [0, 0],
        };
        self.epoch = epoch;
        self.unanswered[0] + self.unanswered[1] < self.size
    }

    pub fn sent(&mut self) {
        self.unanswered[0] += 1;
    }

    pub fn answered(&mut self, sent_at: Time) {
        if let Some(count) =
            self.unanswered.get_mut(self.epoch.wrapping_sub(sent_at.0 / EPOCH) as usize)
        {
            *count = count.saturating_sub(1);
        }
    }

    /// When a closed window may open without any answer.
    pub fn next_epoch(now: Time) -> Time {
        Time((now.0 / EPOCH + 1) * EPOCH)
    }
}
