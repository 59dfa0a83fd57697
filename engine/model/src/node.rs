//! What the parts below the cluster need to know of it: which node this is, and whether it is in
//! touch with the others.
//!
//! The cluster sets this, and the notifier and the authenticator read it without waiting for
//! anything.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The end of a cluster member's id, which a NOTIFY's branch has room for.
pub type NodeMark = u16;

/// What a notifier needs to know of its cluster.
#[derive(Default)]
pub struct Presence {
    pub mark: NodeMark,
    /// A date, or the greatest number while this node is cut off.
    connected_since: AtomicU64,
}

impl Presence {
    /// A node starts cut off.
    pub fn new(mark: NodeMark) -> Self {
        Self { mark, connected_since: u64::MAX.into() }
    }

    /// `None` when it is cut off.
    pub fn set_connected_since(&self, date: Option<u64>) {
        self.connected_since.store(date.unwrap_or(u64::MAX), Relaxed);
    }

    pub fn is_connected(&self) -> bool {
        self.connected_since.load(Relaxed) != u64::MAX
    }

    pub fn is_connected_since(&self, date: u64) -> bool {
        self.connected_since.load(Relaxed) <= date && self.is_connected()
    }
}
