//! How the tables and the logs of subscriptions lie in fjall.
//!
//! The tables share one keyspace. Each log has its own, so that an outdated one is dropped whole
//! and never compacted. This is the only module that calls fjall.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use capcast_records::{Pages, Saved, Table, log};
use fjall::config::FilterPolicy;
use fjall::{
    AbstractTree, CompressionType, Keyspace, KeyspaceCreateOptions, KvSeparationOptions,
    PersistMode,
};

use crate::{Backlog, catalogue, journal};

const TABLES: &str = "capcast";
/// A number follows, which counts up.
const LOG: &str = "subscriptions-";

const MEMTABLE_BYTES: u64 = 4 << 20;
const JOURNAL_BYTES: u64 = 128 << 20;
const CACHE_BYTES: u64 = 1 << 20;
const OPEN_TABLES: usize = 64;
/// Both are below the counts at which fjall's commit waits for its worker, alive or not.
const MOST_SEALED_MEMTABLES: usize = 2;
const MOST_UNCOMPACTED_RUNS: usize = 25;

pub struct Database {
    fjall: fjall::Database,
    path: PathBuf,
    tables: Keyspace,
    /// With their numbers, the oldest first.
    logs: Vec<(u64, Keyspace)>,
}

impl Database {
    pub fn create(path: &Path) -> Result<()> {
        let mut database = Self::open_as_it_is(path)?;
        database.begin_log()?;
        Ok(database.fjall.persist(PersistMode::SyncAll)?)
    }

    /// Whatever came before, all that can then be read is on the disk. That must include commit
    /// number `least`.
    pub fn open(path: &Path, least: u64) -> Result<Self> {
        journal::mend(path, least)?;
        catalogue::mend(path)?;
        sync_folders(path)?;
        let database = Self::open_as_it_is(path)?;
        let commits = database.commits()?;
        ensure!(commits >= least, "it has only {commits} of its {least} commits");
        Ok(database)
    }

    fn open_as_it_is(path: &Path) -> Result<Self> {
        let fjall = fjall::Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            .max_cached_files(Some(OPEN_TABLES))
            .worker_threads(1)
            .open()?;
        let names = fjall.list_keyspace_names();
        let mut numbers: Vec<_> =
            names.iter().filter_map(|name| name.strip_prefix(LOG)?.parse().ok()).collect();
        numbers.sort_unstable();
        let logs =
            numbers.into_iter().map(|number| open_log(&fjall, number)).collect::<Result<_>>()?;
        let (tables, path) = (fjall.keyspace(TABLES, table_options)?, path.to_owned());
        Ok(Self { fjall, path, tables, logs })
    }

    pub fn commits(&self) -> Result<u64> {
        let value = self.tables.get(Table::Commits.key(&[]))?;
        Ok(value.and_then(|value| value[..].try_into().ok()).map_or(0, u64::from_be_bytes))
    }

    /// Fills in the tables, and checks that the logs can be read.
    pub fn read(&self, saved: &mut Saved) -> Result<()> {
        for entry in self.tables.iter() {
            entry.into_inner().map(|(key, value)| saved.push(&key, &value))?;
        }
        self.newest_log()?;
        for page in self.pages()() {
            let mut rest = &page?[..];
            while !rest.is_empty() {
                log::pop(&mut rest)?;
            }
        }
        Ok(())
    }

    pub fn pages(&self) -> Pages {
        let logs = self.logs.clone();
        Box::new(move || {
            let entries = logs.clone().into_iter().rev().flat_map(|(_, log)| log.iter().rev());
            Box::new(entries.map(|entry| Ok(Bytes::from_owner(entry.value()?))))
        })
    }

    /// All of it or none, and synced. `number` counts the commits.
    pub fn commit(&self, backlog: &Backlog, number: u64) -> Result<()> {
        self.make_room(&self.tables)?;
        self.make_room(&self.newest_log()?.1)?;
        let (mut batch, tables) =
            (self.fjall.batch().durability(Some(PersistMode::SyncData)), &self.tables);
        for entry in backlog.prefixes.iter().flat_map(|prefix| tables.prefix(prefix)) {
            let key = entry.key()?;
            if !backlog.values.contains_key(&*key) {
                batch.remove(tables, key);
            }
        }
        for (key, value) in &backlog.values {
            match value {
                Some(value) => batch.insert(tables, &key[..], &value[..]),
                None => batch.remove(tables, &key[..]),
            }
        }
        // With keys that only rise, no page is ever moved by a compaction.
        for (place, page) in (0_u32..).zip(&backlog.pages) {
            let key = [&number.to_be_bytes()[..], &place.to_be_bytes()].concat();
            batch.insert(&self.newest_log()?.1, key, &page[..]);
        }
        batch.insert(tables, Table::Commits.key(&[]), number.to_be_bytes());
        Ok(batch.commit()?)
    }

    /// Seals a memtable that is full, and waits while fjall's worker is far behind.
    ///
    /// fjall would ask its worker to seal it, once for each commit. A worker that is slow then finds
    /// its queue full of those requests, and waits for ever to add the flush to that queue.
    fn make_room(&self, keyspace: &Keyspace) -> Result<()> {
        while keyspace.sealed_memtable_count() > MOST_SEALED_MEMTABLES
            || keyspace.tree.l0_run_count() > MOST_UNCOMPACTED_RUNS
        {
            // This fails once the worker has given up.
            self.fjall.persist(PersistMode::Buffer)?;
            std::thread::sleep(Duration::from_millis(1));
        }
        if keyspace.tree.active_memtable().size() > MEMTABLE_BYTES {
            keyspace.rotate_memtable()?;
        }
        Ok(())
    }

    pub fn begin_log(&mut self) -> Result<()> {
        let number = self.logs.last().map_or(1, |(newest, _)| newest + 1);
        catalogue::keep_spare(&self.path)?;
        self.logs.push(open_log(&self.fjall, number)?);
        Ok(())
    }

    /// The oldest first, or a crash could bring back a dialog whose removal had gone.
    pub fn drop_old_logs(&mut self) -> Result<()> {
        while let [(_, oldest), _, ..] = &self.logs[..] {
            catalogue::keep_spare(&self.path)?;
            self.fjall.delete_keyspace(oldest.clone())?;
            self.logs.remove(0);
        }
        Ok(())
    }

    fn newest_log(&self) -> Result<&(u64, Keyspace)> {
        self.logs.last().context("it has no log of subscriptions")
    }
}

/// A name whose sync has failed, or was cut short by a crash, can be seen but may not be on the disk.
fn sync_folders(path: &Path) -> std::io::Result<()> {
    for entry in std::fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            sync_folders(&entry.path())?;
        }
    }
    std::fs::File::open(path)?.sync_all()
}

fn open_log(fjall: &fjall::Database, number: u64) -> Result<(u64, Keyspace)> {
    Ok((number, fjall.keyspace(&format!("{LOG}{number}"), options)?))
}

/// The engine reads its store only from end to end, which needs no filters.
fn options() -> KeyspaceCreateOptions {
    KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .filter_policy(FilterPolicy::disabled())
}

/// Lists of deliveries come to 16 bytes for each NOTIFY. Kept apart from their keys, they are not
/// written again by each compaction.
fn table_options() -> KeyspaceCreateOptions {
    let apart = KvSeparationOptions::default().compression(CompressionType::None);
    options().with_kv_separation(Some(apart))
}
