//! The Via branch of a NOTIFY. It leads an answer straight to its slot, and cannot be guessed.

use capcast_protocol::sip::{BRANCH_COOKIE, Hex};

use super::subscription::Subscription;
use super::table::Slot;
use crate::flow::ShardId;
use crate::keys::Key;

const BYTES: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Branch {
    pub shard: ShardId,
    pub slot: Slot,
    seal: u64,
}

impl Branch {
    pub fn parse(text: &str) -> Option<Self> {
        let Hex([a, b, c, d, e, f, seal @ ..]) =
            Hex::<BYTES>::parse(text.strip_prefix(BRANCH_COOKIE)?)?;
        Some(Self {
            shard: u16::from_be_bytes([a, b]),
            slot: u32::from_be_bytes([c, d, e, f]),
            seal: u64::from_be_bytes(seal),
        })
    }

    /// What follows the magic cookie.
    pub fn text(self) -> Hex<BYTES> {
        let mut bytes = [0; BYTES];
        bytes[..2].copy_from_slice(&self.shard.to_be_bytes());
        bytes[2..6].copy_from_slice(&self.slot.to_be_bytes());
        bytes[6..].copy_from_slice(&self.seal.to_be_bytes());
        Hex(bytes)
    }
}

pub struct Sealer {
    shard: ShardId,
    key: Key,
}

impl Sealer {
    pub fn new(shard: ShardId, key: Key) -> Self {
        Self { shard, key }
    }

    pub fn shard(&self) -> ShardId {
        self.shard
    }

    /// The generation is sealed in, or someone could learn a branch at their own address,
    /// subscribe again in a victim's name, and use it to answer for the victim.
    #[inline]
    pub fn branch(&self, slot: Slot, subscription: &Subscription) -> Branch {
        let words = [self.shard.into(), slot, subscription.generation, subscription.local_cseq];
        Branch {
            shard: self.shard,
            slot,
            seal: self.key.hash(words.map(u32::to_le_bytes).as_flattened()),
        }
    }
}
