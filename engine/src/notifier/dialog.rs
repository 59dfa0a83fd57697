//! A dialog's text: one allocation of its own, and one that it usually shares with many others.

use std::hash::BuildHasher;
use std::rc::Rc;

use crate::limits;
use crate::refusal::Refusal;

const RECENT_TEXTS: usize = 1024;

/// Any of these may be empty, and none has a line break.
#[derive(Clone, Copy, Default)]
pub struct Fields<'a> {
    pub remote_target: &'a str,
    pub remote_uri: &'a str,
    pub remote_tag: &'a str,
    pub call_id: &'a str,
    pub routes: &'a str,
    pub local_uri: &'a str,
    pub event_id: &'a str,
    /// The id of the filter that the index holds.
    pub filter_id: &'a str,
}

#[derive(Default)]
pub struct Dialog {
    own: Packed,
    common: Option<Rc<Packed>>,
}

impl Dialog {
    #[inline]
    pub fn fields(&self) -> Fields<'_> {
        let [remote_target, remote_uri, remote_tag, call_id] = self.own.parts();
        let [routes, local_uri, event_id, filter_id] =
            self.common.as_ref().map_or([""; 4], |common| common.parts());
        Fields {
            remote_target,
            remote_uri,
            remote_tag,
            call_id,
            routes,
            local_uri,
            event_id,
            filter_id,
        }
    }

    /// Reads a byte of each cache line of its own text; see `Table::warm`.
    #[inline]
    pub fn touch(&self) -> u8 {
        let bytes = self.own.text.as_bytes();
        let at = |index: usize| bytes.get(index).copied().unwrap_or(0);
        at(0) ^ at(bytes.len() / 2) ^ at(bytes.len().wrapping_sub(1))
    }
}

/// Makes dialogs. It remembers recent common texts by their hash, which needs no clean-up.
pub struct Dialogs {
    recent: Box<[Option<Rc<Packed>>]>,
    hasher: foldhash::fast::RandomState,
}

impl Default for Dialogs {
    fn default() -> Self {
        Self { recent: vec![None; RECENT_TEXTS].into(), hasher: Default::default() }
    }
}

impl Dialogs {
    pub fn make(&mut self, fields: Fields) -> Result<Dialog, Refusal> {
        let own = [fields.remote_target, fields.remote_uri, fields.remote_tag, fields.call_id];
        let common = [fields.routes, fields.local_uri, fields.event_id, fields.filter_id];
        if own.iter().chain(&common).map(|part| part.len()).sum::<usize>() > limits::DIALOG_BYTES {
            return Err(Refusal::DialogTooLarge);
        }
        let recent = &mut self.recent[self.hasher.hash_one(common) as usize % RECENT_TEXTS];
        if recent.as_ref().is_none_or(|known| known.parts() != common) {
            *recent = Some(Rc::new(Packed::new(common)));
        }
        Ok(Dialog { own: Packed::new(own), common: recent.clone() })
    }
}

#[derive(Default)]
struct Packed {
    text: Box<str>,
    lengths: [u16; 3],
}

impl Packed {
    fn new(parts: [&str; 4]) -> Self {
        Self { text: parts.concat().into(), lengths: [0, 1, 2].map(|at| parts[at].len() as u16) }
    }

    #[inline(always)]
    fn parts(&self) -> [&str; 4] {
        let (first, rest) = self.text.split_at(self.lengths[0].into());
        let (second, rest) = rest.split_at(self.lengths[1].into());
        let (third, fourth) = rest.split_at(self.lengths[2].into());
        [first, second, third, fourth]
    }
}
