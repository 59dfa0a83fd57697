//! The writes that wait for the next commit.
//!
//! Later writes to a key replace earlier ones, so a disk that is away for long costs memory only
//! for what has changed. A commit that fails puts its writes back in front.

use std::collections::BTreeMap;

use capcast_records::Write;

/// What a key takes in memory.
const OVERHEAD: usize = 100;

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
    /// Adds what came after these writes.
    pub fn append(&mut self, later: Self) {
        later.prefixes.into_iter().for_each(|prefix| self.add(Write::DeletePrefix(prefix)));
        for (key, value) in later.values {
            self.add(match value {
                Some(value) => Write::Put(key, value),
                None => Write::Delete(key),
            });
        }
        later.pages.into_iter().for_each(|page| self.add(Write::Page(page)));
        self.new_log_bytes = later.new_log_bytes.or(self.new_log_bytes);
        self.rewritten += later.rewritten;
    }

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
                self.bytes += OVERHEAD;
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
        self.bytes += OVERHEAD + value.as_ref().map_or(0, Vec::len);
        self.bytes -= self
            .values
            .insert(key, value)
            .map_or(0, |old| OVERHEAD + old.map_or(0, |old| old.len()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_backlogs_come_to_the_same_as_one_wherever_they_are_cut() {
        let put = |key: &str, value: &str| Write::Put(key.into(), value.into());
        let writes = || {
            [
                put("a1", "old"),
                put("a2", "old"),
                put("b", "old"),
                Write::Page("first".into()),
                Write::DeletePrefix("a".into()),
                put("a2", "new"),
                Write::Delete("b".into()),
                Write::LogIsRewritten,
                Write::Page("second".into()),
            ]
        };
        let joined_at = |cut| {
            let mut halves = [Backlog::default(), Backlog::default()];
            (0..).zip(writes()).for_each(|(at, write)| halves[usize::from(at >= cut)].add(write));
            let [mut all, later] = halves;
            all.append(later);
            (all.values, all.prefixes, all.pages, all.rewritten, all.bytes)
        };
        (0..writes().len()).for_each(|cut| assert_eq!(joined_at(cut), joined_at(writes().len())));
    }
}
