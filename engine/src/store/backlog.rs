//! The writes that wait for the next commit.

use std::collections::BTreeMap;

use super::Write;

/// Writes that are not on disk yet. Only the last for each key counts.
#[derive(Default)]
pub struct Backlog {
    pub values: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// To be deleted from the disk before `values` are written.
    pub prefixes: Vec<Vec<u8>>,
    pub pages: Vec<Vec<u8>>,
    /// What one shard would write to a new log, if any has asked for that.
    pub new_log_bytes: Option<usize>,
    /// The shards that have finished with the newest log.
    pub rewritten: usize,
    pub bytes: usize,
}

impl Backlog {
    pub fn add(&mut self, write: Write) {
        let (key, value) = match write {
            Write::Put(key, value) => (key, Some(value)),
            Write::Delete(key) => (key, None),
            Write::DeletePrefix(prefix) => {
                let matching = self
                    .values
                    .range_mut(prefix.clone()..)
                    .take_while(|(key, _)| key.starts_with(&prefix));
                matching
                    .for_each(|(_, value)| self.bytes -= value.take().map_or(0, |old| old.len()));
                return self.prefixes.push(prefix);
            }
            Write::Page(page) => {
                self.bytes += page.capacity();
                return self.pages.push(page);
            }
            Write::LogIsOutdated(bytes) => return self.new_log_bytes = Some(bytes),
            Write::LogIsRewritten => return self.rewritten += 1,
            Write::Shared(_) => return,
        };
        const OVERHEAD: usize = 100;
        self.bytes += OVERHEAD + value.as_ref().map_or(0, Vec::len);
        self.bytes -= self
            .values
            .insert(key, value)
            .map_or(0, |old| OVERHEAD + old.map_or(0, |old| old.len()));
    }
}
