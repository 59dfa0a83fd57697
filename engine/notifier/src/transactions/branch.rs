//! The Via branch of a NOTIFY.
//!
//! It names the node, the shard and the slot, so an answer needs no search. It ends in a keyed hash
//! (a MAC) of the transaction, so only someone who has received the NOTIFY can answer it. That is
//! what makes an answer proof of an address.

use capcast_model::flow::ShardId;
use capcast_model::keys::Key;
use capcast_model::node::NodeMark;
use capcast_protocol::sip::{BRANCH_COOKIE, Hex, Value};

use crate::slots::Slot;
use crate::subscriptions::Subscription;

/// The mac has this many bits, and the node's mark stands above them.
const MAC_BITS: u32 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Branch {
    pub shard: ShardId,
    pub slot: Slot,
    mac: u64,
}

impl Branch {
    #[inline(always)]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (shard, rest) = text.strip_prefix(BRANCH_COOKIE.as_bytes())?.split_at_checked(4)?;
        let (slot, mac) = rest.split_at_checked(8)?;
        Some(Self {
            shard: u16::from_be_bytes(Hex::parse(shard)?.0),
            slot: u32::from_be_bytes(Hex::parse(slot)?.0),
            mac: u64::from_be_bytes(Hex::parse(mac)?.0),
        })
    }

    #[inline(always)]
    pub fn node(self) -> NodeMark {
        (self.mac >> MAC_BITS) as NodeMark
    }

    /// What follows the magic cookie.
    #[inline(always)]
    pub fn text(self) -> impl Value {
        (Hex(self.shard.to_be_bytes()), Hex(self.slot.to_be_bytes()), Hex(self.mac.to_be_bytes()))
    }
}

pub struct BranchSigner {
    node: NodeMark,
    shard: ShardId,
    /// This shard's alone.
    key: Key,
}

impl BranchSigner {
    pub fn new((node, shard): (NodeMark, ShardId), key: [u8; 16]) -> Self {
        Self { node, shard, key: Key::new(&key) }
    }

    /// The generation is hashed too, or someone could learn a branch at their own address,
    /// subscribe again in a victim's name, and use it to answer for the victim.
    #[inline(always)]
    pub fn branch(&self, slot: Slot, subscription: &Subscription) -> Branch {
        let mac = self.key.hash_numbers([slot, subscription.generation(), subscription.local_cseq]);
        Branch {
            shard: self.shard,
            slot,
            mac: u64::from(self.node) << MAC_BITS | mac >> (64 - MAC_BITS),
        }
    }
}
