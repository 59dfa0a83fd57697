//! A dialog's text, packed into one allocation.

use crate::limits;
use crate::refusal::Refusal;

const FIELDS: usize = 8;

/// Any of these may be empty.
#[derive(Clone, Copy, Default)]
pub struct Fields<'a> {
    pub remote_target: &'a str,
    pub routes: &'a str,
    pub local_uri: &'a str,
    pub remote_uri: &'a str,
    pub remote_tag: &'a str,
    pub call_id: &'a str,
    pub event_id: &'a str,
    /// The id of the filter that the index holds.
    pub filter_id: &'a str,
}

#[derive(Default)]
pub struct Dialog {
    text: Box<str>,
    ends: [u16; FIELDS - 1],
}

impl Dialog {
    pub fn new(fields: Fields) -> Result<Self, Refusal> {
        let Fields {
            remote_target,
            routes,
            local_uri,
            remote_uri,
            remote_tag,
            call_id,
            event_id,
            filter_id,
        } = fields;
        let parts = [
            remote_target,
            routes,
            local_uri,
            remote_uri,
            remote_tag,
            call_id,
            event_id,
            filter_id,
        ];
        let text = parts.concat().into_boxed_str();
        if text.len() > limits::DIALOG_BYTES {
            return Err(Refusal::DialogTooLarge);
        }
        let mut end = 0;
        let ends = std::array::from_fn(|at| {
            end += parts[at].len() as u16;
            end
        });
        Ok(Self { text, ends })
    }

    #[inline]
    pub fn fields(&self) -> Fields<'_> {
        let end = |at: usize| self.ends.get(at).map_or(self.text.len(), |&end| end.into());
        let [
            remote_target,
            routes,
            local_uri,
            remote_uri,
            remote_tag,
            call_id,
            event_id,
            filter_id,
        ] = std::array::from_fn(|at| &self.text[at.checked_sub(1).map_or(0, end)..end(at)]);
        Fields {
            remote_target,
            routes,
            local_uri,
            remote_uri,
            remote_tag,
            call_id,
            event_id,
            filter_id,
        }
    }
}
