//! The log of subscriptions: pages of changes, each page one value in the database.
//!
//! A key for each dialog cost as much as all the rest of a SUBSCRIBE, mostly in compaction. Pages
//! are only ever appended, and are dropped whole once the shards have written everything afresh.

use anyhow::{Context, Result};
use capcast_model::keys::Tag;

use crate::subscription::SubscriptionRecord;

/// In a page, each change is followed by its length (4 bytes), its dialog's tag (8) and its kind
/// (1), all big-endian, so that the log can be read from its end.
#[derive(Debug, PartialEq)]
pub enum Change<R> {
    /// Replaces whatever the dialog was.
    Put(R),
    Verified,
    Removed,
}

const TRAILER_BYTES: usize = 13;

/// Returns the bytes that it takes.
pub fn append(page: &mut Vec<u8>, tag: Tag, change: Change<&SubscriptionRecord>) -> usize {
    let start = page.len();
    let kind = match change {
        Change::Put(record) => {
            *page =
                postcard::to_extend(record, std::mem::take(page)).expect("records can be written");
            b'p'
        }
        Change::Verified => b'v',
        Change::Removed => b'r',
    };
    page.extend_from_slice(&((page.len() - start) as u32).to_be_bytes());
    page.extend_from_slice(&tag.0.to_be_bytes());
    page.push(kind);
    page.len() - start
}

/// Takes the last change off a page, and also gives the bytes that it took.
pub fn pop<'p>(page: &mut &'p [u8]) -> Result<(Tag, Change<&'p [u8]>, usize)> {
    let mut read = || {
        let (rest, &[a, b, c, d, tag @ .., kind]) = page.split_last_chunk::<TRAILER_BYTES>()?;
        let (rest, record) =
            rest.split_at(rest.len().checked_sub(u32::from_be_bytes([a, b, c, d]) as usize)?);
        let change = match kind {
            b'p' => Change::Put(record),
            b'v' => Change::Verified,
            b'r' => Change::Removed,
            _ => return None,
        };
        *page = rest;
        Some((Tag(u64::from_be_bytes(tag)), change, record.len() + TRAILER_BYTES))
    };
    read().context("the store has a page of subscriptions that cannot be read")
}
