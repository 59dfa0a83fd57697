//! The text that every NOTIFY of a dialog repeats: its URIs, tags, Call-ID and route set.
//!
//! This is most of a subscriber's memory, so it is packed. What differs between subscribers takes
//! one allocation. The rest is usually the same for all who are behind one proxy, and they share
//! it.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::rc::Rc;

use capcast_model::limits;
use capcast_model::refusal::Refusal;
use prefetch_index::prefetch_index;

const RECENT_TEXTS: usize = 1024;

/// Any of these may be empty, and none has a line break.
#[derive(Clone, Copy, Default)]
pub struct Fields<'a> {
    pub remote_target: &'a str,
    /// In two pieces, since it usually starts as the target does, and that is kept once.
    pub remote_uri: [&'a str; 2],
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
    #[inline(always)]
    pub fn fields(&self) -> Fields<'_> {
        let [remote_target, uri_end, remote_tag, call_id] = self.own.parts();
        let remote_uri = [&remote_target[..self.own.repeated.into()], uri_end];
        let [routes, local_uri, event_id, filter_id] =
            if let Some(common) = &self.common { common.parts() } else { [""; 4] };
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

    /// The length of all its fields.
    #[inline]
    pub fn bytes(&self) -> usize {
        let common = self.common.as_ref().map_or(0, |common| common.text.len());
        self.own.text.len() + usize::from(self.own.repeated) + common
    }

    #[inline]
    pub fn prefetch(&self) {
        let text = self.own.text.as_bytes();
        for at in [0, text.len() / 2, text.len().saturating_sub(1)] {
            prefetch_index(text, at);
        }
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
        let remote_uri = match fields.remote_uri {
            ["", whole] => Cow::Borrowed(whole),
            pieces => pieces.concat().into(),
        };
        let mut own = [fields.remote_target, &remote_uri, fields.remote_tag, fields.call_id];
        let common = [fields.routes, fields.local_uri, fields.event_id, fields.filter_id];
        if own.iter().chain(&common).map(|part| part.len()).sum::<usize>() > limits::DIALOG_BYTES {
            return Err(Refusal::DialogTooLarge);
        }
        let recent = &mut self.recent[self.hasher.hash_one(common) as usize % RECENT_TEXTS];
        if recent.as_ref().is_none_or(|known| known.parts() != common) {
            *recent = Some(Rc::new(Packed::new(common)));
        }
        let alike =
            own[0].bytes().zip(own[1].bytes()).take_while(|(a, b)| a == b && a.is_ascii()).count();
        own[1] = &own[1][alike..];
        Ok(Dialog {
            own: Packed { repeated: alike as u16, ..Packed::new(own) },
            common: recent.clone(),
        })
    }
}

#[derive(Default)]
struct Packed {
    text: Box<str>,
    lengths: [u16; 3],
    /// How much of the first part also starts the second, and is left out there.
    repeated: u16,
}

impl Packed {
    fn new(parts: [&str; 4]) -> Self {
        Self {
            text: parts.concat().into(),
            lengths: [0, 1, 2].map(|at| parts[at].len() as u16),
            repeated: 0,
        }
    }

    #[inline(always)]
    fn parts(&self) -> [&str; 4] {
        let (first, rest) = self.text.split_at(self.lengths[0].into());
        let (second, rest) = rest.split_at(self.lengths[1].into());
        let (third, fourth) = rest.split_at(self.lengths[2].into());
        [first, second, third, fourth]
    }
}
