//! The small pieces of RFC 3261's grammar that all headers share: tokens, numbers, quoted strings,
//! lists and parameters. A value that is folded over several lines keeps its line breaks, so that
//! it need not be copied. They count as whitespace everywhere.

use std::borrow::Cow;

use crate::byte_search::{find_any, find_byte};

/// `str::split_once` for an ASCII character, at a fraction of its cost on short text.
#[inline]
pub(crate) fn split_at_byte(text: &str, separator: u8) -> Option<(&str, &str)> {
    find_byte(separator, text.as_bytes()).map(|at| (&text[..at], &text[at + 1..]))
}

#[inline]
pub(crate) fn is_token_byte(byte: u8) -> bool {
    static TOKEN: [bool; 256] = {
        let (mut table, mut at) = ([false; 256], 0_u8);
        while at < 128 {
            table[at as usize] = at.is_ascii_alphanumeric()
                || matches!(
                    at,
                    b'-' | b'.' | b'!' | b'%' | b'*' | b'_' | b'+' | b'`' | b'\'' | b'~'
                );
            at += 1;
        }
        table
    };
    TOKEN[usize::from(byte)]
}

pub(crate) fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(is_token_byte)
}

/// Whether it is all printable ASCII with no space, and not empty.
#[inline]
pub(crate) fn is_visible(text: &str) -> bool {
    // Without an early exit, this is done many bytes at a time.
    text.bytes().fold(!text.is_empty(), |all, byte| all & byte.is_ascii_graphic())
}

/// A run of digits. Values past `u64::MAX` stay there.
pub(crate) fn decimal(text: &str) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.bytes().try_fold(0_u64, |sum, byte| {
        byte.is_ascii_digit().then(|| sum.saturating_mul(10).saturating_add(u64::from(byte - b'0')))
    })
}

/// The index just past the quoted string with which `bytes` starts.
pub(crate) fn quoted_length(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match bytes.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// Splits at the first `separator` outside quotes and angle brackets.
pub(crate) fn split_first(text: &str, separator: u8) -> (&str, Option<&str>) {
    let bytes = text.as_bytes();
    let mut at = 0;
    while let Some(found) = find_any([separator, b'"', b'<'], &bytes[at..]) {
        at += found;
        let skipped = match bytes[at] {
            b'"' => quoted_length(&bytes[at..]),
            b'<' => find_byte(b'>', &bytes[at..]),
            _ => return (&text[..at], Some(&text[at + 1..])),
        };
        let Some(skipped) = skipped else { break };
        at += skipped;
    }
    (text, None)
}

/// The trimmed items between separators, empty ones included.
pub(crate) fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let (item, after) = split_first(rest?, separator);
        rest = after;
        Some(item.trim_ascii())
    })
}

/// The content of a quoted string; anything else as it is.
pub(crate) fn unquote(text: &str) -> Cow<'_, str> {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return Cow::Borrowed(text);
    };
    if !inner.contains('\\') {
        return Cow::Borrowed(inner);
    }
    let mut chars = inner.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) }))
        .collect()
}

/// `name=value`, or a bare name with an empty value.
pub(crate) fn name_and_value(item: &str) -> (&str, &str) {
    match find_byte(b'=', item.as_bytes()) {
        Some(at) => (item[..at].trim_ascii_end(), item[at + 1..].trim_ascii_start()),
        None => (item, ""),
    }
}

/// The parameters that follow a value's first semicolon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Params<'a>(Option<&'a str>);

impl<'a> Params<'a> {
    /// Splits `value;name=value;name` into the trimmed value and its parameters.
    pub fn split_off(text: &'a str) -> (&'a str, Self) {
        let (value, params) = split_first(text, b';');
        (value.trim_ascii(), Self(params))
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.into_iter().flat_map(|text| split(text, b';')).map(name_and_value)
    }

    /// The value, which is empty for a bare name. Names match in any letter case.
    pub fn get(self, name: &str) -> Option<&'a str> {
        self.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub(crate) fn are_well_formed(self) -> bool {
        self.iter().all(|(name, _)| is_token(name))
    }
}
