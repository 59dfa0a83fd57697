//! What the store held when the engine started.
//!
//! The store reads its tables into one buffer, and each part restores its own state from there. The
//! log of subscriptions is too large for that, and is read page by page.

use anyhow::Context;
use bytes::Bytes;
use serde::Deserialize;

use crate::table::Table;

/// Gives the last run's pages, the newest first.
pub type Pages = Box<dyn Fn() -> Box<dyn Iterator<Item = anyhow::Result<Bytes>>> + Send + Sync>;

/// All that the store held at the start.
pub struct Saved {
    /// Subscriptions are read as they are restored, so that they are never in memory twice.
    pub pages: Pages,
    /// Keys and values end to end, in the order of the keys. As one allocation, it goes back to
    /// the system when it is dropped.
    bytes: Vec<u8>,
    /// Where each key and value start, and where the value ends.
    entries: Vec<[usize; 3]>,
    /// The number of the run that is starting.
    pub run: u32,
    /// Whether the last run wrote all that it had.
    pub is_complete: bool,
}

impl Saved {
    pub fn new(run: u32, is_complete: bool) -> Self {
        let pages: Pages = Box::new(|| Box::new(std::iter::empty()));
        Self { pages, bytes: Vec::new(), entries: Vec::new(), run, is_complete }
    }

    /// Keys must come in order.
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        let start = self.bytes.len();
        [key, value].into_iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.entries.push([start, start + key.len(), self.bytes.len()]);
    }

    /// Keys, less their first byte, and values.
    pub fn table(&self, table: Table) -> impl Iterator<Item = (&[u8], &[u8])> {
        let [start, end] = [table as u8, table as u8 + 1]
            .map(|first| self.entries.partition_point(|&[key, ..]| self.bytes[key] < first));
        self.entries[start..end]
            .iter()
            .map(|&[key, value, end]| (&self.bytes[key + 1..value], &self.bytes[value..end]))
    }

    pub fn records<'s, R: Deserialize<'s>>(
        &'s self,
        table: Table,
    ) -> impl Iterator<Item = anyhow::Result<(&'s [u8], R)>> {
        self.table(table).map(|(key, value)| Ok((key, decode(value)?)))
    }
}

pub fn decode<'s, R: Deserialize<'s>>(value: &'s [u8]) -> anyhow::Result<R> {
    postcard::from_bytes(value).context(UNREADABLE)
}

pub(crate) const UNREADABLE: &str = "the store has a record that cannot be read";

/// The first bytes of a key.
pub fn leading<const N: usize>(key: &[u8]) -> [u8; N] {
    key.first_chunk().copied().unwrap_or([0; N])
}
