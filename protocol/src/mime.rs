//! Reads media types, and splits and writes multipart bodies (RFC 2046, RFC 5621). [`Part::leaves`]
//! gives a flat list whether a body is plain or nested, so callers need no separate case for
//! multipart. Parts borrow from the message, and undoing any content coding is left to the caller.

use std::borrow::Cow;

use memchr::memmem;

use crate::limits;
use crate::sip::syntax::{split_at_byte, unquote};
use crate::sip::{Line, Message, Name, Params};

pub const CAP: &str = "application/common-alerting-protocol+xml";
/// Every name that the drafts and RFC 8876 give a CAP document, the event package's own first.
pub const CAP_TYPES: [&str; 3] =
    [CAP, "application/cap+xml", "application/EmergencyCallData.cap+xml"];
/// An EDXL Distribution Element, which is an envelope for alerts.
pub const EDXL_DE: &str = "application/emergency-data-exchange-language+xml";
pub const FILTER: &str = "application/simple-filter+xml";
pub const PIDF: &str = "application/pidf+xml";
pub const MULTIPART_MIXED: &str = "multipart/mixed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaType<'a> {
    /// `type/subtype`, as written.
    pub essence: &'a str,
    params: Params<'a>,
}

impl<'a> MediaType<'a> {
    pub fn parse(value: &'a str) -> Self {
        let (essence, params) = Params::split_off(value);
        Self { essence, params }
    }

    pub fn param(&self, name: &str) -> Option<Cow<'a, str>> {
        self.params.get(name).map(unquote)
    }

    pub fn is(&self, essence: &str) -> bool {
        let ((kind, subtype), (wanted_kind, wanted)) =
            (type_and_subtype(self.essence), type_and_subtype(essence));
        kind.eq_ignore_ascii_case(wanted_kind) && subtype.eq_ignore_ascii_case(wanted)
    }

    /// The data-only drafts' examples leave out `application/`.
    pub fn is_cap(&self) -> bool {
        CAP_TYPES.iter().any(|name| self.is(name) || self.is(type_and_subtype(name).1))
    }

    fn is_multipart(&self) -> bool {
        type_and_subtype(self.essence).0.eq_ignore_ascii_case("multipart")
    }

    /// Whether this item of an Accept or Accept-Encoding header has `q=0`.
    pub fn is_refused(&self) -> bool {
        self.params.get("q").and_then(|q| q.parse::<f32>().ok()) == Some(0.0)
    }
}

fn type_and_subtype(essence: &str) -> (&str, &str) {
    let (kind, subtype) = split_at_byte(essence, b'/').unwrap_or((essence, ""));
    (kind.trim_ascii(), subtype.trim_ascii())
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MimeError {
    #[error("the multipart body's Content-Type names no boundary")]
    NoBoundary,
    #[error("the multipart body lacks its closing boundary")]
    Unclosed,
    #[error(
        "the multipart body exceeds {} parts or {} levels",
        limits::MIME_PARTS,
        limits::MIME_DEPTH
    )]
    TooComplex,
}

/// A body, or one leaf of a multipart body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    pub media_type: MediaType<'a>,
    /// A content coding or transfer encoding that must be undone first.
    pub coding: Option<&'a str>,
    /// Whether a receiver that does not understand the part may ignore it.
    pub optional: bool,
    /// Its Content-ID, less the brackets.
    pub id: Option<&'a str>,
    pub content: &'a [u8],
}

impl<'a> Part<'a> {
    /// A message's body as a whole.
    pub fn of(message: &Message<'a>) -> Self {
        Self::described_by(|name| message.get(name), message.body())
    }

    fn described_by(header: impl Fn(Name) -> Option<&'a str>, content: &'a [u8]) -> Self {
        let is_plain = |coding: &str| {
            ["identity", "binary", "8bit", "7bit"].iter().any(|p| coding.eq_ignore_ascii_case(p))
        };
        let handling = header(Name::ContentDisposition)
            .and_then(|disposition| Params::split_off(disposition).1.get("handling"));
        Self {
            media_type: MediaType::parse(header(Name::ContentType).unwrap_or("text/plain")),
            coding: [Name::ContentEncoding, Name::ContentTransferEncoding]
                .into_iter()
                .filter_map(&header)
                .find(|coding| !is_plain(coding)),
            optional: handling.is_some_and(|handling| handling.eq_ignore_ascii_case("optional")),
            id: header(Name::ContentId).map(|id| id.trim_matches(['<', '>'])),
            content,
        }
    }

    fn parse(bytes: &'a [u8]) -> Self {
        // The data-only examples have the empty line before a part's headers, or none at all.
        let unpadded = bytes.trim_ascii_start();
        let has_headers =
            unpadded.get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"Content-"));
        let bytes = if has_headers { unpadded } else { bytes };
        let (mut headers, mut at) = (Vec::new(), 0);
        while let Some(line) = Line::at(bytes, at).filter(|line| !line.content.starts_with(b"<")) {
            at = line.next;
            let Some((name, value)) = line.name_and_value() else { break };
            headers.extend(Name::parse(name).zip(str::from_utf8(value).ok()));
        }
        let header = |name| headers.iter().find(|(key, _)| *key == name).map(|(_, value)| *value);
        Self::described_by(header, &bytes[at..])
    }

    pub fn is_gzip(&self) -> bool {
        self.coding.is_some_and(|coding| coding.eq_ignore_ascii_case("gzip"))
    }

    /// This part, or if it is multipart, every part in it at any depth.
    pub fn leaves(self) -> Result<Vec<Self>, MimeError> {
        let mut leaves = Vec::new();
        self.collect_leaves(0, &mut leaves)?;
        Ok(leaves)
    }

    fn collect_leaves(self, depth: usize, leaves: &mut Vec<Self>) -> Result<(), MimeError> {
        if depth > limits::MIME_DEPTH || leaves.len() >= limits::MIME_PARTS {
            return Err(MimeError::TooComplex);
        }
        if !self.media_type.is_multipart() || self.coding.is_some() {
            leaves.push(self);
            return Ok(());
        }
        let boundary = self.media_type.param("boundary").filter(|boundary| !boundary.is_empty());
        let delimiter = format!("--{}", boundary.ok_or(MimeError::NoBoundary)?);
        let mut open = None;
        for at in memmem::find_iter(self.content, &delimiter) {
            let Some((closes, next)) = delimiter_line(self.content, at, delimiter.len()) else {
                continue;
            };
            if let Some(start) = open {
                // The line end before a boundary belongs to the boundary.
                let part = &self.content[start..at.saturating_sub(1).max(start)];
                let part = part.strip_suffix(b"\r").unwrap_or(part);
                Self::parse(part).collect_leaves(depth + 1, leaves)?;
            }
            if closes {
                return Ok(());
            }
            open = Some(next);
        }
        Err(MimeError::Unclosed)
    }
}

/// If a delimiter has a line to itself: whether it is the last, and where the next line starts.
fn delimiter_line(body: &[u8], at: usize, length: usize) -> Option<(bool, usize)> {
    if at > 0 && body[at - 1] != b'\n' {
        return None;
    }
    let rest = &body[at + length..];
    if rest.starts_with(b"--") {
        return Some((true, body.len()));
    }
    let padding = rest.iter().position(|byte| !matches!(byte, b' ' | b'\t' | b'\r'))?;
    (rest[padding] == b'\n').then_some((false, at + length + padding + 1))
}

/// Writes the lines around the parts of a multipart body.
pub mod multipart {
    use crate::sip::Value;

    /// Opens a part. The first delimiter's leading line end is a legal, empty preamble.
    pub fn open_part(out: &mut Vec<u8>, boundary: &impl Value, content_type: &impl Value) {
        out.extend_from_slice(b"\r\n--");
        boundary.write_to(out);
        out.extend_from_slice(b"\r\nContent-Type: ");
        content_type.write_to(out);
        out.extend_from_slice(b"\r\n\r\n");
    }

    /// What [`open_part`] and [`close`] write in all, for parts of these types.
    pub fn framing_length(boundary: &impl Value, types: impl Iterator<Item: Value>) -> usize {
        let mut framing = Vec::new();
        types.for_each(|content_type| open_part(&mut framing, boundary, &content_type));
        close(&mut framing, boundary);
        framing.len()
    }

    pub fn close(out: &mut Vec<u8>, boundary: &impl Value) {
        out.extend_from_slice(b"\r\n--");
        boundary.write_to(out);
        out.extend_from_slice(b"--\r\n");
    }
}
