//! The slots that hold subscriptions, and finding a dialog's.
//!
//! Both grow in small steps, so that the ten-millionth subscriber causes no pause.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::{Index, IndexMut, Range};

use capcast_model::keys::Tag;
use hashbrown::HashTable;
use prefetch_index::prefetch_index;

use super::subscription::{Stage, Subscription};
use crate::slots::Slot;

/// How many subscribers before its turn a slot is fetched.
pub const PREFETCH_AHEAD: usize = 16;

/// How many slots one call looks through, where few of them need any work.
pub const SCANNED_SLOTS: u32 = 4096;

const PAGE_SLOTS: usize = 4096;
const DIRECTORIES: usize = 256;

/// Every slot that is not vacant is in a directory, and every vacant one is in `free`.
pub struct Table {
    pages: Vec<Vec<Subscription>>,
    /// For each page, once it has anyone whose address does not follow from their hop.
    peers: Vec<Vec<Peer>>,
    free: Vec<Slot>,
    /// Part of a hash of each dialog's tag, and its slot.
    directories: Box<[HashTable<(u32, Slot)>]>,
    /// Tags are public, so they are hashed again before they choose a place in a directory.
    hasher: foldhash::fast::RandomState,
}

impl Default for Table {
    fn default() -> Self {
        let directories = (0..DIRECTORIES).map(|_| HashTable::new()).collect();
        let (pages, peers, free, hasher) = Default::default();
        Self { pages, peers, free, directories, hasher }
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.end() as usize - self.free.len()
    }

    /// Every slot is below this.
    pub fn end(&self) -> Slot {
        self.pages.last().map_or(0, |last| (self.pages.len() - 1) * PAGE_SLOTS + last.len()) as Slot
    }

    /// At most so many slots, for work that goes through all of them in slices.
    pub fn slots_from(&self, first: Slot, most: u32) -> Range<Slot> {
        first..self.end().min(first + most)
    }

    pub fn find(&self, tag: Tag, call_id: &str, remote_tag: &str) -> Option<Slot> {
        let (directory, hash) = self.hash(tag);
        let is_it = |&(known, slot): &(u32, Slot)| {
            known == hash && {
                let fields = self[slot].dialog.fields();
                (fields.call_id, fields.remote_tag) == (call_id, remote_tag)
            }
        };
        self.directories[directory].find(widen(hash), is_it).map(|&(_, slot)| slot)
    }

    pub fn find_tag(&self, tag: Tag) -> Option<Slot> {
        let (directory, hash) = self.hash(tag);
        let is_it = |&(known, slot): &(u32, Slot)| known == hash && self[slot].tag == tag;
        self.directories[directory].find(widen(hash), is_it).map(|&(_, slot)| slot)
    }

    /// A blank, active subscription with this tag.
    pub fn occupy(&mut self, tag: Tag) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| self.grow());
        let (directory, hash) = self.hash(tag);
        self.directories[directory]
            .insert_unique(widen(hash), (hash, slot), |&(hash, _)| widen(hash));
        (self[slot].tag, self[slot].stage) = (tag, Stage::Active);
        slot
    }

    pub fn vacate(&mut self, slot: Slot) {
        let (directory, hash) = self.hash(self[slot].tag);
        let entry =
            self.directories[directory].find_entry(widen(hash), |&(_, known)| known == slot);
        entry.expect("an occupied slot is in its directory").remove();
        self[slot] = Subscription::vacant(self[slot].generation.wrapping_add(1));
        self.free.push(slot);
    }

    pub fn peer(&self, slot: Slot) -> Peer {
        self.peers[slot as usize / PAGE_SLOTS][slot as usize % PAGE_SLOTS]
    }

    pub fn set_peer(&mut self, slot: Slot, peer: Peer) {
        let page = &mut self.peers[slot as usize / PAGE_SLOTS];
        page.resize(PAGE_SLOTS, Peer::default());
        page[slot as usize % PAGE_SLOTS] = peer;
    }

    /// Starts to fetch a slot, if there is such a one. Subscribers come up in no order, and waiting
    /// for the memory of each in turn would cost more than all the work on them.
    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        if let Some(subscription) = self.get(slot) {
            subscription.prefetch();
        }
    }

    /// The same for the one whose turn comes [`PREFETCH_AHEAD`] after that of `slots[at]`.
    #[inline]
    pub fn prefetch_after(&self, at: usize, slots: &[Slot]) {
        slots.get(at + PREFETCH_AHEAD).inspect(|&&later| self.prefetch(later));
    }

    /// The same for what a NOTIFY needs besides, once the slot has arrived.
    #[inline]
    pub fn prefetch_addressing(&self, slot: Slot) {
        self[slot].dialog.prefetch();
        prefetch_index(&self.peers[slot as usize / PAGE_SLOTS], slot as usize % PAGE_SLOTS);
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Subscription> {
        self.pages.get(slot as usize / PAGE_SLOTS)?.get(slot as usize % PAGE_SLOTS)
    }

    fn grow(&mut self) -> Slot {
        let slot = self.end();
        if (slot as usize).is_multiple_of(PAGE_SLOTS) {
            self.pages.push(Vec::with_capacity(PAGE_SLOTS));
            self.peers.push(Vec::new());
        }
        self.pages[slot as usize / PAGE_SLOTS].push(Subscription::vacant(0));
        slot
    }

    fn hash(&self, tag: Tag) -> (usize, u32) {
        let hash = self.hasher.hash_one(tag.0);
        ((hash >> 32) as usize % DIRECTORIES, hash as u32)
    }
}

/// The hash table takes its position from the low bits and its fingerprint from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Index<Slot> for Table {
    type Output = Subscription;

    #[inline]
    fn index(&self, slot: Slot) -> &Subscription {
        &self.pages[slot as usize / PAGE_SLOTS][slot as usize % PAGE_SLOTS]
    }
}

impl IndexMut<Slot> for Table {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Subscription {
        &mut self.pages[slot as usize / PAGE_SLOTS][slot as usize % PAGE_SLOTS]
    }
}

/// A socket address in 18 bytes. It has no `Debug`, so that it cannot reach a log by accident.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Peer {
    octets: [u8; 16],
    port: u16,
}

impl From<SocketAddr> for Peer {
    fn from(address: SocketAddr) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        Self { octets: ip.octets(), port: address.port() }
    }
}

impl Peer {
    pub fn address(self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.octets).to_canonical(), self.port)
    }
}
