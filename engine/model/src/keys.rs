//! Keyed hashes, by which the engine recognises its own tags, branches and nonces.
//!
//! A stranger cannot forge one without the key, and checking one needs no table that a flood could
//! fill.

use std::hash::Hasher;

use capcast_protocol::sip::Hex;
use siphasher::sip::SipHasher13;

use crate::flow::ShardId;

#[derive(Clone, Copy)]
pub struct Key(SipHasher13);

impl Key {
    pub fn new(secret: &[u8; 16]) -> Self {
        Self(SipHasher13::new_with_key(secret))
    }

    #[inline(always)]
    pub fn hash_numbers(&self, [first, second, third]: [u32; 3]) -> u64 {
        let mut hasher = self.0;
        hasher.write_u64(u64::from(first) << 32 | u64::from(second));
        hasher.write_u32(third);
        hasher.finish()
    }

    pub fn hash(&self, bytes: &[u8]) -> u64 {
        self.0.hash(bytes)
    }

    pub fn tag(&self, call_id: &str, remote_tag: &str) -> Tag {
        let mut hasher = self.0;
        // No Call-ID has a space in it.
        [call_id, " ", remote_tag].into_iter().for_each(|part| hasher.write(part.as_bytes()));
        Tag(hasher.finish())
    }
}

/// Our tag in a dialog. It depends on the dialog alone, and so also says which shard owns it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Tag(#[serde(with = "postcard::fixint::be")] pub u64);

impl Tag {
    pub fn owner(self, shards: ShardId) -> ShardId {
        (((self.0 >> 32) * u64::from(shards)) >> 32) as ShardId
    }

    pub fn text(self) -> Hex<8> {
        Hex(self.0.to_be_bytes())
    }

    pub fn parse(text: &str) -> Option<Self> {
        Hex::parse(text).map(|Hex(bytes)| Self(u64::from_be_bytes(bytes)))
    }
}
