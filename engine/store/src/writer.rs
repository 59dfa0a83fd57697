//! Collecting batches for the committer, and telling their senders in good time what became of them.
//!
//! A commit that takes too long counts as failed until it returns. Meanwhile each batch is answered
//! at once as not stored, and its writes are kept for the next commit.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use capcast_model::limits;
use capcast_monitoring::metrics::METRICS;
use capcast_records::{Replicated, Write};
use crossbeam_channel::{Receiver, select};

use crate::committer::{Ends, Order, Outcome};
use crate::{Backlog, Batch, Replicate};

/// A commit that takes this long is shown as a problem.
const SLOW: Duration = Duration::from_secs(1);
/// A commit counts as hung after twice the time that the last one took, within these bounds. So a
/// disk that is always slow still takes new subscriptions.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(8);
/// For each step of a stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// An idle store commits nothing this often, so that a bad disk is known before an alert meets it.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);

type Done = Box<dyn FnOnce(bool) + Send>;

pub struct Writer {
    committer: Ends,
    is_failing: Arc<AtomicBool>,
    /// Gets a copy of the log.
    replicate: Option<Replicate>,
    /// For the next commit. `None` once it has grown too large.
    backlog: Option<Backlog>,
    waiting: Vec<Done>,
    under_way: Option<Commit>,
    /// Whether some writes that were answered as not stored are still not on disk.
    is_behind: bool,
    last_took: Duration,
    /// When to commit even if nobody is waiting.
    next_commit_at: Instant,
}

struct Commit {
    began: Instant,
    waiting: Vec<Done>,
}

impl Writer {
    pub fn new(committer: Ends, is_failing: Arc<AtomicBool>, replicate: Option<Replicate>) -> Self {
        Self {
            committer,
            is_failing,
            replicate,
            backlog: Some(Backlog::default()),
            waiting: Vec::new(),
            under_way: None,
            is_behind: false,
            last_took: Duration::ZERO,
            next_commit_at: Instant::now(),
        }
    }

    pub fn run(mut self, batches: &Receiver<Batch>) {
        let outcomes = self.committer.outcomes.clone();
        loop {
            batches.try_iter().take(batches.len()).for_each(|batch| self.add(batch));
            let is_wanted = !self.is_failing() && (self.is_behind || !self.waiting.is_empty());
            if is_wanted || Instant::now() >= self.next_commit_at {
                self.begin_commit();
            }
            select! {
                recv(batches) -> batch => match batch {
                    Ok(batch) => self.add(batch),
                    Err(_) => return self.close(),
                },
                recv(outcomes) -> outcome => match outcome {
                    Ok(outcome) => self.end_commit(outcome),
                    // The committer has panicked, and the end of this thread stops the engine.
                    Err(_) => return,
                },
                default(self.wake_at().saturating_duration_since(Instant::now())) => {}
            }
            if outcomes.is_empty() && self.hung_at().is_some_and(|at| Instant::now() >= at) {
                self.fail(&"the disk does not answer");
            }
        }
    }

    fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Relaxed)
    }

    fn set_failing(&self, is_failing: bool) {
        self.is_failing.store(is_failing, Ordering::Relaxed);
        METRICS.store_failing.set(is_failing.into());
    }

    fn hung_at(&self) -> Option<Instant> {
        let commit = self.under_way.as_ref().filter(|_| !self.is_failing())?;
        Some(commit.began + (2 * self.last_took).clamp(SHORTEST_TIMEOUT, LONGEST_TIMEOUT))
    }

    fn wake_at(&self) -> Instant {
        match self.under_way.is_none() && self.backlog.is_some() {
            true => self.next_commit_at,
            false => self.hung_at().unwrap_or_else(|| Instant::now() + PROBE_INTERVAL),
        }
    }

    fn add(&mut self, Batch { writes, done }: Batch) {
        for write in writes {
            if let (Write::Page(page), Some(replicate)) = (&write, &self.replicate) {
                replicate(Replicated::Page(page.clone()));
            }
            match (write, &self.replicate, &mut self.backlog) {
                (Write::Shared(entry), Some(replicate), _) => replicate(entry),
                (write, _, Some(backlog)) => backlog.add(write),
                (_, _, None) => {}
            }
        }
        if self.is_failing() {
            self.limit_backlog();
            done(false);
        } else {
            self.waiting.push(done);
        }
    }

    fn limit_backlog(&mut self) {
        if self.backlog.take_if(|backlog| backlog.bytes > limits::STORE_BACKLOG_BYTES).is_some() {
            tracing::error!(
                "too much is waiting for the store, which is given up until the next start"
            );
        }
    }

    fn begin_commit(&mut self) {
        let Some(backlog) = self.backlog.as_mut().filter(|_| self.under_way.is_none()) else {
            return;
        };
        let began = Instant::now();
        if self.last_took < SLOW {
            METRICS.store_slow.set_from(began + SLOW, 1);
        }
        // If the committer has gone, its outcomes say so.
        drop(self.committer.orders.send(Order::Commit(std::mem::take(backlog))));
        self.under_way = Some(Commit { began, waiting: std::mem::take(&mut self.waiting) });
    }

    fn end_commit(&mut self, outcome: Outcome) {
        let Some(Commit { began, waiting }) = self.under_way.take() else { return };
        self.last_took = began.elapsed();
        if self.last_took < SLOW {
            METRICS.store_slow.clear();
        }
        let is_well = outcome.is_ok() && self.last_took < SLOW;
        self.next_commit_at =
            Instant::now() + if is_well { PROBE_INTERVAL } else { RETRY_INTERVAL };
        let is_stored = outcome.is_ok();
        match outcome.map_err(|failure| *failure) {
            Err((error, mut returned)) => {
                self.fail(&format_args!("{error:#}"));
                self.backlog = self.backlog.take().map(|later| {
                    returned.append(later);
                    returned
                });
                self.limit_backlog();
            }
            // What came during this commit goes with the next, which follows at once.
            Ok(()) if self.is_failing() => self.set_failing(self.backlog.is_none()),
            Ok(()) if self.is_behind => {
                self.is_behind = false;
                tracing::info!("the store works again, and has caught up");
            }
            Ok(()) => {}
        }
        waiting.into_iter().for_each(|done| done(is_stored));
    }

    fn fail(&mut self, cause: &dyn Display) {
        if !self.is_failing() {
            tracing::error!("nothing can be stored, so new subscriptions are refused: {cause}");
        }
        self.set_failing(true);
        self.is_behind = true;
        let committing = self.under_way.iter_mut().flat_map(|commit| commit.waiting.drain(..));
        committing.chain(self.waiting.drain(..)).for_each(|done| done(false));
    }

    /// Writes what is left, unless the disk would keep the process from ending.
    fn close(mut self) {
        let is_free = self.under_way.is_none() || self.await_commit().is_some();
        let is_stored = is_free && self.backlog.is_some() && {
            self.begin_commit();
            self.await_commit() == Some(true)
        };
        if is_stored {
            drop(self.committer.orders.send(Order::Close));
            drop(self.committer.outcomes.recv_timeout(STOP_TIMEOUT));
        } else {
            tracing::error!("stopping without what the disk has not taken, as after a crash");
        }
    }

    /// Tells whether the commit worked, if it ends in time.
    fn await_commit(&mut self) -> Option<bool> {
        let outcome = self.committer.outcomes.recv_timeout(STOP_TIMEOUT).ok()?;
        let is_stored = outcome.is_ok();
        self.end_commit(outcome);
        Some(is_stored)
    }
}
