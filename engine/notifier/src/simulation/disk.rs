//! The store, as a map in memory.
//!
//! A batch takes a set time to sync, and fails while the disk is full. What has been synced is all
//! that the next run finds after a crash.

use std::collections::BTreeMap;

use capcast_model::alert::AlertId;
use capcast_model::time::Time;
use capcast_protocol::cap::Alert;
use capcast_records::{Saved, Write};

#[derive(Default)]
pub struct Disk {
    pub entries: BTreeMap<Vec<u8>, Vec<u8>>,
    pub pages: Vec<Vec<u8>>,
    /// While there is a new log: how many pages are in the old.
    old_pages: Option<usize>,
    pub has_new_log: bool,
    /// What the intake's publications would hold.
    pub offers: Vec<(AlertId, Time)>,
    /// And its holds.
    pub holds: Vec<Alert>,
    /// How long a sync takes.
    pub latency: u64,
    pub is_full: bool,
    syncing: Option<(Time, Vec<Write>)>,
    run: u32,
}

impl Disk {
    pub fn begin(&mut self, now: Time, writes: Vec<Write>) {
        assert!(self.syncing.replace((now + self.latency, writes)).is_none());
    }

    pub fn next_sync(&self) -> Option<Time> {
        self.syncing.as_ref().map(|(at, _)| *at)
    }

    /// The outcome of the shard's batch, once there is one.
    pub fn sync(&mut self, now: Time) -> Option<bool> {
        let (_, writes) = self.syncing.take_if(|(at, _)| *at <= now)?;
        self.write(writes);
        Some(!self.is_full)
    }

    /// Ends a run, and gives what the next one finds. After a crash there are no `last_writes`,
    /// and the batch that was being synced is lost.
    pub fn reopen(&mut self, last_writes: Option<Vec<Write>>) -> Saved {
        let (unsynced, is_complete) = (self.syncing.take(), last_writes.is_some());
        if let Some(last) = last_writes {
            self.write(unsynced.into_iter().flat_map(|(_, writes)| writes).chain(last).collect());
        }
        (self.run, self.old_pages, self.has_new_log) = (self.run + 1, None, false);
        let (mut saved, pages) = (Saved::new(self.run, is_complete), self.pages.clone());
        self.entries.iter().for_each(|(key, value)| saved.push(key, value));
        saved.pages =
            Box::new(move || Box::new(pages.clone().into_iter().rev().map(|page| Ok(page.into()))));
        saved
    }

    pub fn write(&mut self, writes: Vec<Write>) {
        for write in writes.into_iter().filter(|_| !self.is_full) {
            match write {
                Write::Put(key, value) => drop(self.entries.insert(key, value)),
                Write::Delete(key) => drop(self.entries.remove(&key)),
                Write::DeletePrefix(prefix) => {
                    self.entries.retain(|key, _| !key.starts_with(&prefix))
                }
                Write::Shared(_) => {}
                Write::Page(page) => self.pages.push(page),
                Write::LogIsOutdated(_) if self.old_pages.is_some() => {}
                Write::LogIsOutdated(_) => {
                    (self.old_pages, self.has_new_log) = (Some(self.pages.len()), true)
                }
                Write::LogIsRewritten => drop(self.pages.drain(..self.old_pages.take().unwrap())),
            }
        }
    }
}
