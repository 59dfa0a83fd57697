//! Keeping other people's text harmless in messages, logs and terminals.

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

/// The text of a file as an editor or GIS program may have saved it: UTF-8 or UTF-16, with or
/// without a byte-order mark, or else the Western code page.
pub fn decode_file(bytes: &[u8]) -> String {
    let fallback = match bytes {
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => encoding_rs::UTF_8,
        _ => encoding_rs::WINDOWS_1252,
    };
    fallback.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        for saved in [
            &b"a\xc3\xa9\n"[..],
            b"\xef\xbb\xbfa\xc3\xa9\r\n",
            b"a\xe9\r",
            b"\xff\xfea\0\xe9\0\n\0",
            b"\0a\0\xe9\0\n",
        ] {
            assert_eq!(decode_file(saved), "aé\n");
        }
    }

    #[test]
    fn an_excerpt_is_one_short_line() {
        assert_eq!(excerpt("a\r\nb\x1b[2J"), "'a  b [2J'");
        assert_eq!(excerpt(&"é".repeat(99)), format!("'{}…'", "é".repeat(60)));
    }
}
