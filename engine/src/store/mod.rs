//! What must outlast a crash, in an embedded key-value store. docs/storage.md has its promises.
//!
//! One thread writes. It takes all the batches that are waiting, commits them with one sync, and
//! then tells their senders. If the disk fails, it tells them that and keeps their writes for later.

mod backlog;
mod database;
mod folder;
pub mod log;
pub mod records;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;
use backlog::Backlog;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
pub use folder::Folder;
pub use records::{Saved, Write};

use crate::cluster::{Entry, Mirror};
use crate::mail::{Mail, Mailbox};
use crate::metrics::METRICS;

const WARNING_INTERVAL: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Past this, a failed store is given up until the next start, and stays as it was when it failed.
const BACKLOG_BYTES: usize = 1 << 30;
/// Each shard has one batch under way at most, and the intake a few.
const SPARE_BATCHES: usize = 256;

struct Batch {
    writes: Vec<Write>,
    /// Is told whether the writes are on disk.
    done: Box<dyn FnOnce(bool) + Send>,
}

#[derive(Clone)]
pub struct Store {
    batches: Sender<Batch>,
    is_failing: Arc<AtomicBool>,
}

impl Store {
    /// The writer runs until every `Store` has been dropped.
    pub fn new(folder: Folder, shards: Vec<Mailbox>, mirror: Option<Mirror>) -> (Self, Writer) {
        let (batches, incoming) = crossbeam_channel::bounded(2 * shards.len() + SPARE_BATCHES);
        let is_failing = Arc::new(AtomicBool::new(false));
        let writer = Writer {
            folder,
            incoming,
            is_failing: Arc::clone(&is_failing),
            backlog: Some(Backlog::default()),
            shards,
            mirror,
            rewriting: 0,
            warned_at: None,
        };
        (Self { batches, is_failing }, writer)
    }

    /// It does not wait, as long as the caller has few batches under way.
    pub fn submit(&self, writes: Vec<Write>, done: impl FnOnce(bool) + Send + 'static) {
        // Without its writer the engine is stopping, and nobody needs the answer.
        let _ = self.batches.send(Batch { writes, done: Box::new(done) });
    }

    /// The shards write all their subscriptions again, unless they are at it already.
    pub fn ask_for_new_log(&self) {
        drop(
            self.batches
                .try_send(Batch { writes: vec![Write::LogIsOutdated(0)], done: Box::new(drop) }),
        );
    }

    pub fn waiting_batches(&self) -> usize {
        self.batches.len()
    }

    /// Whether a batch would be on disk soon.
    pub fn is_sound(&self) -> bool {
        !self.is_failing.load(Ordering::Relaxed)
    }

    /// Whether the writer is so far behind that one more batch might have to wait.
    pub fn is_stalled(&self) -> bool {
        self.batches.len() >= SPARE_BATCHES
    }
}

pub struct Writer {
    folder: Folder,
    incoming: Receiver<Batch>,
    is_failing: Arc<AtomicBool>,
    /// `None` once it has grown too large.
    backlog: Option<Backlog>,
    shards: Vec<Mailbox>,
    /// Gets a copy of the log.
    mirror: Option<Mirror>,
    /// The shards that have yet to write their subscriptions into the newest log.
    rewriting: usize,
    warned_at: Option<Instant>,
}

impl Writer {
    pub fn run(mut self) {
        self.commit();
        let mut tried_at = Instant::now();
        loop {
            let first = match self.incoming.recv_timeout(RETRY_INTERVAL) {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let mut waiting = Vec::new();
            let incoming = self.incoming.clone();
            for Batch { writes, done } in
                first.into_iter().chain(incoming.try_iter().take(incoming.len()))
            {
                writes.into_iter().for_each(|write| self.add(write));
                waiting.push(done);
            }
            let is_due = match self.is_failing.load(Ordering::Relaxed) {
                true => tried_at.elapsed() >= RETRY_INTERVAL,
                false => !waiting.is_empty(),
            };
            let is_stored = is_due && self.commit();
            if is_due {
                tried_at = Instant::now();
            }
            waiting.into_iter().for_each(|done| done(is_stored));
        }
        if self.commit() && !std::thread::panicking() {
            self.folder.close();
        }
    }

    fn add(&mut self, write: Write) {
        if let Write::Page(page) = &write {
            self.reflect(|| Entry::Page(page.clone()));
        }
        match (write, &mut self.backlog) {
            (Write::Shared(entry), _) => self.reflect(|| entry),
            (write, Some(backlog)) => backlog.add(write),
            (_, None) => {}
        }
    }

    fn reflect(&self, entry: impl FnOnce() -> Entry) {
        if let Some(mirror) = &self.mirror {
            mirror.push(entry());
        }
    }

    fn commit(&mut self) -> bool {
        let Some(backlog) = &mut self.backlog else { return false };
        let started = Instant::now();
        let outcome = self.folder.commit(backlog);
        METRICS.store_commit_seconds.observe(started.elapsed(), 1);
        METRICS.store_failing.set(outcome.is_err().into());
        match (&outcome, self.is_failing.swap(outcome.is_err(), Ordering::Relaxed)) {
            (Ok(()), true) => tracing::info!("the store works again, and has caught up"),
            (Err(error), false) => tracing::error!(
                "nothing can be stored, so new subscriptions are refused: {error:#}"
            ),
            _ => {}
        }
        if outcome.is_ok() {
            let Backlog { new_log_bytes, rewritten, .. } = std::mem::take(backlog);
            let tended = self.tend_logs(new_log_bytes, rewritten);
            if let Err(error) = tended
                && self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL)
            {
                tracing::warn!("outdated subscriptions stay on disk for now: {error:#}");
                self.warned_at = Some(Instant::now());
            }
        } else if backlog.bytes > BACKLOG_BYTES {
            tracing::error!(
                "too much is waiting for the store, which is given up until the next start"
            );
            self.backlog = None;
        }
        outcome.is_ok()
    }

    /// Only after a commit, so that the old logs go when all that replaces them is on disk.
    fn tend_logs(&mut self, new_log_bytes: Option<usize>, rewritten: usize) -> anyhow::Result<()> {
        self.rewriting -= rewritten;
        if self.rewriting == 0 && rewritten > 0 {
            self.reflect(|| Entry::LogIsWhole);
            self.folder.database()?.drop_old_logs()?;
            tracing::info!("outdated subscriptions were cleared out of the store");
        } else if self.rewriting == 0
            && let Some(bytes) = new_log_bytes
        {
            // A rewrite that filled the disk could never finish, and would free nothing.
            let bytes = bytes * self.shards.len();
            ensure!(self.folder.has_room_for(bytes)?, "there is no room to copy the current ones");
            self.folder.database()?.begin_log()?;
            self.rewriting = self.shards.len();
            self.reflect(|| Entry::NewLog);
            self.shards.iter().for_each(|shard| shard.send(Mail::NewLog));
        }
        Ok(())
    }
}
