//! Checks a document's depth and its numbers of attributes in one pass, before the tree parser sees
//! it. That parser has no such limits. It compares each attribute with all before it and copies the
//! namespaces in scope for each element, so unbounded numbers of either would cost quadratic time.

use memchr::memmem;

use super::XmlError;
use crate::byte_search::{find_any, find_byte};
use crate::limits;

/// Malformed input passes: the parser describes it better.
pub(super) fn check(mut rest: &[u8]) -> Result<(), XmlError> {
    // For each open element, the namespace declarations on it and its ancestors.
    let mut open: Vec<usize> = Vec::new();
    while let Some(at) = find_byte(b'<', rest) {
        rest = &rest[at + 1..];
        let skip_to = |end: &[u8]| memmem::find(rest, end).unwrap_or(rest.len());
        let length = match rest {
            [b'!', b'-', b'-', after @ ..] => {
                3 + memmem::find(after, b"-->").unwrap_or(after.len())
            }
            [b'!', b'[', ..] => skip_to(b"]]>"),
            [b'!', ..] => return Ok(()),
            [b'?', ..] => skip_to(b"?>"),
            [b'/', ..] => {
                open.pop();
                0
            }
            _ => start_tag(rest, &mut open)?,
        };
        rest = &rest[length..];
    }
    Ok(())
}

fn start_tag(tag: &[u8], open: &mut Vec<usize>) -> Result<usize, XmlError> {
    if open.len() >= limits::XML_DEPTH {
        return Err(XmlError::TooDeep);
    }
    let inherited = open.last().copied().unwrap_or(0);
    let (mut at, mut attributes, mut namespaces) = (0, 0, inherited);
    while let Some(found) = find_any([b'>', b'"', b'\''], &tag[at..]) {
        let (before, mark) = (&tag[at..at + found], tag[at + found]);
        at += found + 1;
        if mark == b'>' {
            if !before.ends_with(b"/") {
                open.push(namespaces);
            }
            return Ok(at);
        }
        attributes += 1;
        namespaces += usize::from(before.windows(5).any(|word| word == b"xmlns"));
        if inherited + attributes > limits::XML_ATTRIBUTES {
            return Err(XmlError::TooManyAttributes);
        }
        let Some(value) = find_byte(mark, &tag[at..]) else { break };
        at += value + 1;
    }
    Ok(tag.len())
}
