//! Recognises the usual `200 OK` to a NOTIFY, at a quarter of the cost of parsing it. Nearly every
//! NOTIFY gets such an answer, and the notifier needs only its branch. At the first unusual thing
//! this gives up, and the full parser takes over.

use crate::byte_search::{find_all, find_any};

const WINDOW_BYTES: usize = 2048;
const OTHER_HEADERS: [&str; 7] = [
    "Contact:",
    "User-Agent:",
    "Server:",
    "Allow:",
    "Allow-Events:",
    "Supported:",
    "Record-Route:",
];

/// A `200 OK` with no body, written in the usual way, whose headers say nothing that a notifier
/// acts on. Anything else is left to [`Message`](super::Message).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainOk<'a> {
    /// Of the top Via.
    pub branch: &'a [u8],
    pub length: usize,
}

impl<'a> PlainOk<'a> {
    /// Reads one from the start of `bytes`.
    #[inline]
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let window = &bytes[..bytes.len().min(WINDOW_BYTES)];
        window.strip_prefix(b"SIP/2.0 200 OK\r\n")?;
        let (mut branch, mut has_length) = (None, false);
        for line_end in find_all(b'\n', window) {
            let rest = &window[line_end + 1..];
            let is = |start: &str| rest.starts_with(start.as_bytes());
            match () {
                () if is("Via:") && branch.is_none() => {
                    branch = Some(first_parameter_as_branch(rest)?)
                }
                () if is("From:") || is("To:") || is("Call-ID:") || is("CSeq:") => {}
                () if is("Content-Length: 0\r\n") && !has_length => has_length = true,
                () if is("\r\n") && has_length => {
                    return Some(Self { branch: branch?, length: line_end + 3 });
                }
                () if OTHER_HEADERS.into_iter().any(is) => {}
                () => return None,
            }
        }
        None
    }
}

#[inline(always)]
fn first_parameter_as_branch(via: &[u8]) -> Option<&[u8]> {
    let value = via[find_any([b';', b',', b'"', b'\n'], via)?..].strip_prefix(b";branch=")?;
    Some(value[..find_any([b';', b',', b'\n'], value)?].trim_ascii())
}
