//! Handles text that comes from other people. Before such text is quoted in a response, a log or a
//! terminal, the characters that could break a line or control the display are replaced. Files
//! whose character encoding is not stated are also decoded here.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const EXCERPT_CHARS: usize = 60;

/// A short, printable quotation for an error message.
pub fn excerpt(text: &str) -> String {
    let mut short: String = printable(text).take(EXCERPT_CHARS).collect();
    if text.chars().nth(EXCERPT_CHARS).is_some() {
        short.push('…');
    }
    format!("'{short}'")
}

/// The characters of `text`, with a space for each that could break a line or steer a terminal.
pub fn printable(text: &str) -> impl Iterator<Item = char> {
    text.chars().map(|c| match c {
        '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => ' ',
        c if c.is_control() => ' ',
        c => c,
    })
}

/// `text` with every run of whitespace made one space, and none at the ends.
pub fn collapse(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The text of a file as an editor or GIS program may have saved it. If it is neither UTF-8 nor
/// UTF-16, the name of the encoding that was guessed comes with it.
pub fn decode_file(bytes: &[u8]) -> (String, Option<&'static str>) {
    let known = Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or(match bytes {
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => str::from_utf8(bytes).is_ok().then_some(UTF_8),
    });
    let encoding = known.unwrap_or_else(|| guess_encoding(bytes));
    let (text, _, is_damaged) = encoding.decode(bytes);
    (
        text.replace("\r\n", "\n").replace('\r', "\n"),
        (known.is_none() || is_damaged).then_some(encoding.name()),
    )
}

/// The likeliest encoding of bytes that are not valid UTF-8: a code page, or UTF-8 with a few
/// stray bytes in it.
pub(crate) fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let (mut sound, mut stray) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        stray += chunk.invalid().len();
    }
    if sound > 2 * stray {
        return UTF_8;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    detector.guess(None, Utf8Detection::Deny)
}

/// The standard name of the character encoding with this label.
pub fn charset_name(label: &str) -> Option<&'static str> {
    encoding_rs::Encoding::for_label(label.as_bytes()).map(encoding_rs::Encoding::name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        for saved in [
            &b"a\xc3\xa9\n"[..],
            b"\xef\xbb\xbfa\xc3\xa9\r\n",
            b"\xff\xfea\0\xe9\0\n\0",
            b"\0a\0\xe9\0\n",
        ] {
            assert_eq!(decode_file(saved), ("aé\n".into(), None));
        }
        for (encoding, text) in [
            (encoding_rs::WINDOWS_1252, "Doña Ana, Côte"),
            (encoding_rs::WINDOWS_1251, "Московская область"),
        ] {
            assert_eq!(decode_file(&encoding.encode(text).0), (text.into(), Some(encoding.name())));
        }
    }

    #[test]
    fn an_excerpt_is_one_short_line() {
        assert_eq!(excerpt("a\r\nb\x1b[2J"), "'a  b [2J'");
        assert_eq!(excerpt(&"é".repeat(99)), format!("'{}…'", "é".repeat(60)));
    }
}
