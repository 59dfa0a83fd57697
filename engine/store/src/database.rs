//! How the tables and the logs of subscriptions lie in fjall.
//!
//! The tables share one keyspace. Each log has its own, so that an outdated one is dropped whole
//! and never compacted. This is the only module that uses fjall.

use std::path::Path;

use anyhow::{Context, Result};
use bytes::Bytes;
use capcast_records::{Pages, Saved, Table, log};
use fjall::config::FilterPolicy;
use fjall::{CompressionType, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

use crate::Backlog;

const TABLES: &str = "capcast";
/// A number follows, which counts up.
const LOG: &str = "subscriptions-";

const MEMTABLE_BYTES: u64 = 4 << 20;
const JOURNAL_BYTES: u64 = 128 << 20;
const CACHE_BYTES: u64 = 1 << 20;
const OPEN_TABLES: usize = 64;

pub struct Database {
    fjall: fjall::Database,
    tables: Keyspace,
    /// With their numbers, the oldest first.
    logs: Vec<(u64, Keyspace)>,
}

impl Database {
    pub fn create(path: &Path) -> Result<()> {
        let mut database = Self::open(path)?;
        database.begin_log()?;
        Ok(database.fjall.persist(PersistMode::SyncAll)?)
    }

    pub fn open(path: &Path) -> Result<Self> {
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
        Ok(Self { tables: fjall.keyspace(TABLES, table_options)?, logs, fjall })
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

    pub fn begin_log(&mut self) -> Result<()> {
        let number = self.logs.last().map_or(1, |(newest, _)| newest + 1);
        self.logs.push(open_log(&self.fjall, number)?);
        Ok(())
    }

    /// The oldest first, or a crash could bring back a dialog whose removal had gone.
    pub fn drop_old_logs(&mut self) -> Result<()> {
        while let [(_, oldest), _, ..] = &self.logs[..] {
            self.fjall.delete_keyspace(oldest.clone())?;
            self.logs.remove(0);
        }
        Ok(())
    }

    fn newest_log(&self) -> Result<&(u64, Keyspace)> {
        self.logs.last().context("it has no log of subscriptions")
    }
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
