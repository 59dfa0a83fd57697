//! The tables of the store, and the writes that change them.
//!
//! All tables share one space of keys, and a key's first byte says which table it is in. Whoever
//! changes something describes that as a [`Write`], and the store commits a batch of those whole or
//! not at all.

use serde::Serialize;

use crate::replication::Replicated;

/// The first byte of each key. What follows it is big-endian.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Table {
    /// A hash of channel, kind and name: [`AlertRecord`](crate::AlertRecord), and perhaps a
    /// [`MessageRecord`](crate::MessageRecord).
    Alerts = b'a',
    /// An alert's id: [`Source`](crate::Source).
    Bodies = b'b',
    /// A recipient list: itself, or the first of the lists that it is always read with.
    Chains = b'c',
    /// A held alert's fingerprint: [`HeldRecord`](crate::HeldRecord).
    Held = b'h',
    /// Nothing: [`MemberRecord`](crate::MemberRecord).
    Membership = b'i',
    /// An alert's id, run, shard and serial: the tags of dialogs that acknowledged it, end to end.
    /// Also each [`WholeList`](crate::WholeList).
    Acknowledgements = b'k',
    /// A shard: when it last sent an alert.
    LastSent = b'l',
    /// Nothing: the number of commits.
    Commits = b'm',
    /// Nothing: the last alert id and the last recipient list.
    Counters = b'n',
    /// A serial number: an event that the cluster has yet to get.
    Outbox = b'o',
    /// An entity tag: [`PublicationRecord`](crate::PublicationRecord).
    Publications = b'p',
    /// A report's id: [`ReportRecord`](crate::ReportRecord).
    Reports = b'q',
    /// A recipient list, run, shard and serial: the tags of dialogs that were entered on it, end to
    /// end.
    RecipientLists = b'r',
    /// A publisher's name: the operator who suspended it.
    Suspensions = b'x',
}

pub enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeletePrefix(Vec<u8>),
    /// For the [log](crate::log) of subscriptions.
    Page(Vec<u8>),
    /// Asks for a new log, unless the shards are still filling one. This shard would write so many bytes.
    LogIsOutdated(usize),
    /// The new log has all of this shard's subscriptions.
    LogIsRewritten,
    /// Not for the disk, but for the cluster, in its place among the pages.
    Shared(Replicated),
}

impl Table {
    pub fn key(self, rest: &[u8]) -> Vec<u8> {
        [&[self as u8], rest].concat()
    }

    pub fn put(self, key: &[u8], record: &impl Serialize) -> Write {
        let value =
            postcard::to_extend(record, Vec::with_capacity(256)).expect("records can be written");
        Write::Put(self.key(key), value)
    }

    /// Puts the record, or deletes the key if there is none.
    pub fn set(self, key: &[u8], record: Option<impl Serialize>) -> Write {
        record.map_or_else(|| self.delete(key), |record| self.put(key, &record))
    }

    pub fn delete(self, key: &[u8]) -> Write {
        Write::Delete(self.key(key))
    }

    pub fn delete_prefix(self, prefix: &[u8]) -> Write {
        Write::DeletePrefix(self.key(prefix))
    }
}
