//! Parses the values of From, To, Contact, Route and Record-Route, which all share one form. The
//! display name is skipped, and the URI and the header's parameters are kept. The URI may be of any
//! scheme, so it is parsed as a SIP URI only on request.

use super::syntax::{is_token_byte, quoted_length, split_first};
use super::uri::split_scheme;
use super::{Params, Uri};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    /// A URI of any scheme.
    pub uri: &'a str,
    /// The header's parameters, not the URI's.
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (address, params) = Params::split_off(text);
        let uri = match address.strip_suffix('>') {
            Some(named) => after_display_name(named)?.trim_ascii(),
            // A comma or question mark needs the brackets (RFC 3261 §20.10).
            None if address.contains([',', '?']) => return None,
            None => address,
        };
        split_scheme(uri)?;
        params.are_well_formed().then_some(Self { uri, params })
    }

    /// The first address of a list with commas between.
    pub fn first_of(list: &'a str) -> Option<Self> {
        Self::parse(split_first(list, b',').0)
    }

    pub fn tag(&self) -> Option<&'a str> {
        self.params.get("tag")
    }

    pub fn sip_uri(&self) -> Option<Uri<'a>> {
        Uri::parse(self.uri).ok()
    }
}

/// What follows the display name and the opening bracket.
fn after_display_name(text: &str) -> Option<&str> {
    let is_plain = |b: u8| is_token_byte(b) || b.is_ascii_whitespace() || !b.is_ascii();
    let name_length = match text.starts_with('"') {
        true => quoted_length(text.as_bytes())?,
        false => text.bytes().position(|byte| !is_plain(byte))?,
    };
    text[name_length..].trim_ascii_start().strip_prefix('<')
}
