//! A quick look at a request's bytes, before they are read.
//!
//! Reading a large alert takes a good part of a second, so the order has to be settled without it.
//! This only looks for a few tags. It may be wrong, and so it decides nothing but what goes first.

use std::hash::BuildHasher;
use std::io::Read;
use std::sync::OnceLock;

use capcast_model::alert::Rank;
use capcast_protocol::cap::{Severity, Urgency};
use flate2::bufread::GzDecoder;
use foldhash::HashSet;
use foldhash::fast::FixedState;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// Up to this size, reading takes about a millisecond.
const SMALL_BYTES: usize = 32 << 10;
const MOST_NAMES: usize = 8192;
const GZIP_MAGIC: [u8; 3] = [0x1f, 0x8b, 8];

pub struct Preview {
    severity: Severity,
    urgency: Urgency,
    pub is_large: bool,
    /// Hashes of the words in `identifier`, and in `references`.
    identifiers: HashSet<u64>,
    referenced: HashSet<u64>,
}

impl Preview {
    pub fn of(bytes: &[u8]) -> Self {
        let (mut unpacked, mut input_left) = (Vec::new(), SMALL_BYTES as u64 + 1);
        for start in memchr::memmem::find_iter(bytes, &GZIP_MAGIC).take(64) {
            let room = (SMALL_BYTES + 1).saturating_sub(unpacked.len()) as u64;
            let mut input = Read::take(&bytes[start..], input_left);
            // What is damaged is refused when it is read.
            let _ = GzDecoder::new(&mut input).take(room).read_to_end(&mut unpacked);
            input_left = input.limit();
        }
        let mut preview = Self {
            severity: Severity::Unknown,
            urgency: Urgency::Unknown,
            is_large: bytes.len().max(unpacked.len()) > SMALL_BYTES || input_left == 0,
            identifiers: HashSet::default(),
            referenced: HashSet::default(),
        };
        preview.scan(bytes);
        preview.scan(&unpacked);
        preview
    }

    pub fn rank(&self) -> Rank {
        Rank::of(self.severity, self.urgency)
    }

    /// Whether it repeats or references an alert of the other.
    pub fn follows(&self, other: &Self) -> bool {
        !self.referenced.is_disjoint(&other.identifiers)
            || !self.identifiers.is_disjoint(&other.identifiers)
    }

    fn scan(&mut self, bytes: &[u8]) {
        let mut starts = memchr::memchr_iter(b'<', bytes).peekable();
        while let Some(start) = starts.next() {
            let piece = &bytes[start + 1..starts.peek().copied().unwrap_or(bytes.len())];
            let Some(end) = piece.iter().take(256).position(|&byte| byte == b'>') else { continue };
            let name = piece[..end].split(u8::is_ascii_whitespace).next().unwrap_or_default();
            let text = &piece[end + 1..];
            match name.rsplit(|&byte| byte == b':').next().unwrap_or_default() {
                b"severity" => self.severity = least(self.severity, text, Severity::ALL),
                b"urgency" => self.urgency = least(self.urgency, text, Urgency::ALL),
                // What it calls off may be anything.
                b"msgType" if text.trim_ascii() == b"Cancel" => {
                    self.severity = self.severity.min(Severity::Severe)
                }
                b"identifier" => note_words(text, &mut self.identifiers),
                b"references" => note_words(text, &mut self.referenced),
                _ => {}
            }
        }
    }
}

/// The threads that read large alerts of this rank's severity. Each severity has its own, since a
/// thread does not leave off reading a minor alert for a grave one. Small ones use rayon's global pool.
pub fn pool_for(rank: Rank) -> Option<&'static ThreadPool> {
    static POOLS: [OnceLock<Option<ThreadPool>>; Severity::ALL.len()] =
        [const { OnceLock::new() }; _];
    let build = || ThreadPoolBuilder::new().thread_name(|_| "reader".into()).build().ok();
    POOLS[rank.severity() as usize].get_or_init(build).as_ref()
}

/// `known`, or the word that `text` is if that is more pressing.
fn least<T: Copy + Ord + ToString>(known: T, text: &[u8], words: &[T]) -> T {
    let is_it = |word: &&T| word.to_string().as_bytes().eq_ignore_ascii_case(text.trim_ascii());
    words.iter().take_while(|&&word| word < known).find(is_it).copied().unwrap_or(known)
}

fn note_words(text: &[u8], hashes: &mut HashSet<u64>) {
    let words = text.split(|byte| byte.is_ascii_whitespace() || *byte == b',');
    let words = words.filter(|word| !word.is_empty()).take(MOST_NAMES.saturating_sub(hashes.len()));
    hashes.extend(words.map(|word| FixedState::default().hash_one(word)));
}
