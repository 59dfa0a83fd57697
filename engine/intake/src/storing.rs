//! How long the intake waits for the disk before it sends an alert all the same.
//!
//! Requests that queue up share one allowance of time. Otherwise an alert behind ten reports would
//! wait for a slow disk eleven times over.

use std::time::{Duration, Instant};

use capcast_records::Write;
use capcast_store::Store;
use crossbeam_channel::Receiver;

const WAIT_BUDGET: Duration = Duration::from_secs(2);
/// Any commit is given this long, and one that is so quick renews the allowance.
const QUICK: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Storing {
    /// Of [`WAIT_BUDGET`].
    spent: Duration,
    /// The outcome of a batch that was not there in time. Nothing waits for the disk until it is.
    overdue: Option<Receiver<bool>>,
    /// Whether some earlier writes may not be on disk.
    is_behind: bool,
}

impl Storing {
    /// No request is waiting.
    pub fn renew_budget(&mut self) {
        self.spent = Duration::ZERO;
    }

    /// Tells whether these writes and all before them are on disk.
    pub fn store(&mut self, store: &Store, writes: &mut Vec<Write>) -> bool {
        if let Some(is_stored) = self.overdue.as_ref().and_then(|outcome| outcome.try_recv().ok()) {
            (self.overdue, self.is_behind) = (None, !is_stored);
        }
        if writes.is_empty() && (!self.is_behind || self.overdue.is_some()) {
            return !self.is_behind && store.is_sound();
        }
        self.is_behind = store.is_stalled() || !self.submit(store, std::mem::take(writes));
        !self.is_behind
    }

    fn submit(&mut self, store: &Store, writes: Vec<Write>) -> bool {
        let ((done, outcome), began) = (crossbeam_channel::bounded(1), Instant::now());
        store.submit(writes, move |is_stored| _ = done.send(is_stored));
        if self.overdue.is_some() {
            self.overdue = Some(outcome);
            return false;
        }
        let answer = outcome.recv_timeout(WAIT_BUDGET.saturating_sub(self.spent).max(QUICK));
        let waited = began.elapsed();
        self.spent = if waited < QUICK { Duration::ZERO } else { self.spent + waited };
        answer.inspect_err(|_| self.overdue = Some(outcome)).unwrap_or(false)
    }
}
