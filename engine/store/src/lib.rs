//! What must outlast a crash, in an embedded key-value store. docs/storage.md has its promises.
//!
//! The `Writer` collects batches, has all that are waiting committed with one sync, and then tells
//! their senders. Only the committer touches the disk. So if that fails or hangs, the
//! writer can still tell the senders, and keep their writes for later.

mod backlog;
mod catalogue;
mod committer;
mod data_dir;
mod database;
mod folder;
mod journal;
#[cfg(test)]
mod simulation;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use backlog::Backlog;
use capcast_records::{Replicated, Write};
use committer::Committer;
use crossbeam_channel::Sender;
pub use data_dir::unwritable;
pub use folder::Folder;
use writer::Writer;

/// Each shard has one batch under way at most, and the intake a few.
const SPARE_BATCHES: usize = 256;

struct Batch {
    writes: Vec<Write>,
    /// Is told whether the writes are on disk.
    done: Box<dyn FnOnce(bool) + Send>,
}

/// The shards, which write the log of subscriptions.
pub struct Shards {
    pub count: usize,
    /// Has each of them write all its subscriptions into a new log.
    pub ask_to_rewrite: Box<dyn Fn() + Send>,
}

/// Is given each change to the subscriptions, in the order in which they go to the disk.
pub type Replicate = Arc<dyn Fn(Replicated) + Send + Sync>;

#[derive(Clone)]
pub struct Store {
    batches: Sender<Batch>,
    is_failing: Arc<AtomicBool>,
}

impl Store {
    /// Also gives the writer's work, for a thread. That goes on until every `Store` has been dropped.
    pub fn new(
        folder: Folder,
        shards: Shards,
        replicate: Option<Replicate>,
    ) -> (Self, impl FnOnce() + Send + use<>) {
        let (batches, incoming) = crossbeam_channel::bounded(2 * shards.count + SPARE_BATCHES);
        let is_failing = Arc::new(AtomicBool::new(false));
        let (committer, flag) =
            (Committer::new(folder, shards, replicate.clone()), Arc::clone(&is_failing));
        let writer = move || match committer.spawn() {
            Ok(ends) => Writer::new(ends, flag, replicate).run(&incoming),
            Err(error) => tracing::error!(%error, "the store's thread cannot be started"),
        };
        (Self { batches, is_failing }, writer)
    }

    /// It does not wait, as long as the caller has few batches under way. `done` is called even if
    /// the disk hangs.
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
