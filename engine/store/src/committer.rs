//! The thread that touches the store's files.
//!
//! It commits one backlog at a time, and clears out old logs of subscriptions after that. Any of
//! its calls may hang with the disk, so nobody waits for it without a time limit.

use std::time::{Duration, Instant};

use anyhow::ensure;
use capcast_monitoring::metrics::METRICS;
use capcast_records::Replicated;
use crossbeam_channel::{Receiver, Sender};

use crate::database::Database;
use crate::{Backlog, Folder, Replicate, Shards};

const WARNING_INTERVAL: Duration = Duration::from_secs(600);

pub enum Order {
    Commit(Backlog),
    /// Nothing is left unwritten.
    Close,
}

/// Of a commit. One that fails gives its writes back.
pub type Outcome = Result<(), Box<(anyhow::Error, Backlog)>>;

/// One order is under way at a time. `outcomes` is disconnected once the files are closed.
pub struct Ends {
    pub orders: Sender<Order>,
    pub outcomes: Receiver<Outcome>,
}

pub struct Committer {
    folder: Folder,
    shards: Shards,
    replicate: Option<Replicate>,
    /// The shards that have yet to write their subscriptions into the newest log.
    rewriting: usize,
    warned_at: Option<Instant>,
}

impl Committer {
    pub fn new(folder: Folder, shards: Shards, replicate: Option<Replicate>) -> Self {
        Self { folder, shards, replicate, rewriting: 0, warned_at: None }
    }

    pub fn spawn(self) -> std::io::Result<Ends> {
        let ((orders, ordered), (report, outcomes)) =
            (crossbeam_channel::bounded(1), crossbeam_channel::bounded(1));
        std::thread::Builder::new()
            .name("committer".into())
            .spawn(move || self.run(&ordered, &report))?;
        Ok(Ends { orders, outcomes })
    }

    fn run(mut self, orders: &Receiver<Order>, outcomes: &Sender<Outcome>) {
        for order in orders {
            match order {
                // The writer may have stopped waiting.
                Order::Commit(backlog) => drop(outcomes.send(self.commit(backlog))),
                Order::Close => return self.folder.close(),
            }
        }
    }

    fn commit(&mut self, backlog: Backlog) -> Outcome {
        let started = Instant::now();
        let outcome = self.folder.commit(&backlog);
        METRICS.store_commit_seconds.observe(started.elapsed(), 1);
        if let Err(error) = outcome {
            return Err(Box::new((error, backlog)));
        }
        if let Err(error) = self.tend_logs(backlog.new_log_bytes, backlog.rewritten)
            && self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL)
        {
            tracing::warn!("outdated subscriptions stay on disk for now: {error:#}");
            self.warned_at = Some(Instant::now());
        }
        Ok(())
    }

    /// Only after a commit, so that the old logs go when all that replaces them is on disk.
    fn tend_logs(&mut self, new_log_bytes: Option<usize>, rewritten: usize) -> anyhow::Result<()> {
        self.rewriting -= rewritten;
        if self.rewriting == 0 && rewritten > 0 {
            self.replicate.iter().for_each(|replicate| replicate(Replicated::LogIsWhole));
            self.folder.change(Database::drop_old_logs)?;
            tracing::info!("outdated subscriptions were cleared out of the store");
        } else if self.rewriting == 0
            && let Some(bytes) = new_log_bytes
        {
            // A rewrite that filled the disk could never finish, and would free nothing.
            let bytes = bytes * self.shards.count;
            ensure!(self.folder.has_room_for(bytes)?, "there is no room to copy the current ones");
            self.folder.change(Database::begin_log)?;
            self.rewriting = self.shards.count;
            self.replicate.iter().for_each(|replicate| replicate(Replicated::NewLog));
            (self.shards.ask_to_rewrite)();
        }
        Ok(())
    }
}
