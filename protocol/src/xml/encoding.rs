//! Decodes the bytes of an XML document into text. Publishers often label their encoding wrongly,
//! so each label is tested against the bytes, and the encoding is guessed if none fits. The result
//! also says which encoding a receiver must be told, since alerts are passed on as their original
//! bytes.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::XmlError;
use crate::text::{excerpt, guess_encoding};

#[derive(Debug)]
pub struct Decoded<'a> {
    text: Cow<'a, str>,
    /// What the bytes turned out to be.
    pub encoding: &'static str,
    /// The bytes say so themselves, so a receiver needs no `charset` parameter.
    pub self_describing: bool,
    /// How the bytes differ from what they were said to be.
    pub repair: Option<String>,
}

impl Decoded<'_> {
    /// The text from its first markup on.
    pub fn text(&self) -> &str {
        self.text.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == '\u{feff}')
    }

    /// XML allows nothing before its declaration.
    pub fn has_displaced_declaration(&self) -> bool {
        self.text().starts_with("<?xml ") && self.text().len() < self.text.len()
    }
}

/// A byte-order mark decides, then the MIME `charset`, then the declaration (RFC 7303).
/// A label that the bytes contradict is passed over.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Decoded<'a>, XmlError> {
    let mut decoded = decode_as_it_is(bytes, charset)?;
    // XML allows any white space here, and roxmltree only a space.
    let rest = decoded.text().strip_prefix("<?xml").filter(|it| it.starts_with(['\t', '\r', '\n']));
    if let Some(at) = rest.map(|rest| decoded.text.len() - rest.len()) {
        decoded.text.to_mut().replace_range(at..=at, " ");
    }
    Ok(decoded)
}

fn decode_as_it_is<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Decoded<'a>, XmlError> {
    if let [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] = bytes {
        return Err(XmlError::UnknownEncoding("UTF-32".into()));
    }
    let (marked, bytes) = match Encoding::for_bom(bytes) {
        Some((encoding, length)) => (Some(encoding), &bytes[length..]),
        None => (None, bytes),
    };
    let wide = marked.filter(|&marked| marked != UTF_8).or(match bytes {
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    });
    if let Some(wide) = wide {
        let text = strictly(wide, bytes).ok_or(XmlError::Undecodable("UTF-16"))?;
        let self_describing = marked.is_some();
        return Ok(Decoded { text, encoding: wide.name(), self_describing, repair: None });
    }

    let (declared, charset) = (declared_label(bytes), charset.filter(|_| marked.is_none()));
    let lookup = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    let own = marked.or(declared.map_or(Some(UTF_8), lookup));
    let labels = [charset.and_then(lookup), own];
    let claimed = labels.into_iter().flatten().next();
    let (encoding, text) = match (str::from_utf8(bytes), claimed) {
        // Text in a single-byte code page is all but never valid UTF-8 by chance.
        (Ok(text), Some(claimed)) if claimed.is_single_byte() && !text.is_ascii() => {
            (UTF_8, text.into())
        }
        (Ok(text), None) => (UTF_8, text.into()),
        (Err(_), None) => {
            return Err(XmlError::UnknownEncoding(excerpt(declared.unwrap_or_default())));
        }
        _ => (labels.into_iter().flatten().chain([UTF_8]))
            .filter(|&encoding| encoding != UTF_16LE && encoding != UTF_16BE)
            .find_map(|encoding| Some((encoding, strictly(encoding, bytes)?)))
            .unwrap_or_else(|| {
                let guessed = guess_encoding(bytes);
                (guessed, guessed.decode_without_bom_handling(bytes).0)
            }),
    };
    let is_damaged = encoding == UTF_8 && matches!(text, Cow::Owned(_));
    Ok(Decoded {
        text,
        // A receiver's parser would stop at a stray byte, but can read any byte as this.
        encoding: if is_damaged { WINDOWS_1252 } else { encoding }.name(),
        self_describing: own == Some(encoding) && !is_damaged,
        repair: match claimed {
            _ if is_damaged => {
                Some("bytes that are not UTF-8 were read as unknown characters".into())
            }
            Some(claimed) if claimed != encoding => Some(format!(
                "the text is not {} and was read as {}",
                claimed.name(),
                encoding.name()
            )),
            _ => None,
        },
    })
}

fn strictly<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Option<Cow<'a, str>> {
    encoding.decode_without_bom_handling_and_without_replacement(bytes)
}

fn declared_label(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(&declaration[..memchr::memchr(b'>', declaration)?]).ok()?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}
