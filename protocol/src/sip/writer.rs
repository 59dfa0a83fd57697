//! Writes SIP messages into a buffer that the caller lends. A header's value is anything that
//! implements [`Value`], including tuples and options, so it can be put together without building a
//! string first. Line breaks in ordinary text become spaces, which keeps a peer's text from adding
//! a header.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use super::syntax::split_first;
use super::{Address, Message, Name, Status};
use crate::byte_search::find_any;
use crate::text::printable;

/// Something that can stand in a header. Tuples are written one member after another.
pub trait Value {
    fn write_to(&self, out: &mut Vec<u8>);

    fn to_text(&self) -> String {
        let mut out = Vec::new();
        self.write_to(&mut out);
        String::from_utf8_lossy(&out).into_owned()
    }
}

/// Text never ends a line: line breaks, as in a folded value, become spaces.
impl Value for str {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        match find_any([b'\r', b'\n'], self.as_bytes()) {
            None => out.extend_from_slice(self.as_bytes()),
            Some(_) => write_unfolded(self.as_bytes(), out),
        }
    }
}

#[cold]
fn write_unfolded(text: &[u8], out: &mut Vec<u8>) {
    out.extend(text.iter().map(|&b| if matches!(b, b'\r' | b'\n') { b' ' } else { b }));
}

/// Text that is known to have no line break in it, and so is copied unseen.
#[derive(Clone, Copy, Debug)]
pub struct OneLine<'a>(pub &'a str);

impl Value for OneLine<'_> {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        debug_assert!(!self.0.contains(['\r', '\n']));
        out.extend_from_slice(self.0.as_bytes());
    }
}

impl Value for String {
    fn write_to(&self, out: &mut Vec<u8>) {
        self.as_str().write_to(out);
    }
}

impl<T: Value + ?Sized> Value for &T {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        (**self).write_to(out);
    }
}

impl<T: Value> Value for Option<T> {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        if let Some(value) = self {
            value.write_to(out);
        }
    }
}

/// Up to four digits, with one copy of a fixed size.
#[inline(always)]
fn write_small(number: u16, out: &mut Vec<u8>) {
    let number = u32::from(number);
    let word =
        (number / 1000) | (number / 100 % 10) << 8 | (number / 10 % 10) << 16 | (number % 10) << 24;
    let zeros = (word.trailing_zeros() / 8).min(3);
    out.extend_from_slice(&((word | 0x3030_3030) >> (8 * zeros)).to_le_bytes());
    out.truncate(out.len() - zeros as usize);
}

macro_rules! values {
    (integers $($kind:ty)*) => {$(
        impl Value for $kind {
            #[inline(always)]
            fn write_to(&self, out: &mut Vec<u8>) {
                match u16::try_from(*self) {
                    Ok(small @ ..10_000) => write_small(small, out),
                    _ => out.extend_from_slice(itoa::Buffer::new().format(*self).as_bytes()),
                }
            }
        }
    )*};
    (addresses $($kind:ty)*) => {$(
        impl Value for $kind {
            fn write_to(&self, out: &mut Vec<u8>) {
                write!(out, "{self}").expect("writing to memory cannot fail");
            }
        }
    )*};
    (tuples $(($($member:ident $index:tt)*))*) => {$(
        impl<$($member: Value),*> Value for ($($member,)*) {
            #[inline(always)]
            fn write_to(&self, out: &mut Vec<u8>) {
                $(self.$index.write_to(out);)*
            }
        }
    )*};
}

values!(integers u16 u32 u64 usize);
values!(addresses IpAddr SocketAddr);
values!(tuples (A 0 B 1) (A 0 B 1 C 2) (A 0 B 1 C 2 D 3) (A 0 B 1 C 2 D 3 E 4));

/// Bytes as lower-case hexadecimal digits.
#[derive(Clone, Copy, Debug)]
pub struct Hex<const N: usize>(pub [u8; N]);

impl<const N: usize> Value for Hex<N> {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        for bytes in self.0.chunks(4) {
            let mut word = [0; 4];
            word[..bytes.len()].copy_from_slice(bytes);
            out.extend_from_slice(&hex_digits(word)[..2 * bytes.len()]);
        }
    }
}

impl<const N: usize> Hex<N> {
    /// Of either letter case.
    #[inline(always)]
    pub fn parse(text: impl AsRef<[u8]>) -> Option<Self> {
        let (text, mut bytes, mut is_sound) = (text.as_ref(), [0; N], true);
        if text.len() != 2 * N {
            return None;
        }
        for (bytes, digits) in bytes.chunks_mut(4).zip(text.chunks(8)) {
            let mut word = [b'0'; 8];
            word[..digits.len()].copy_from_slice(digits);
            let word = u64::from_le_bytes(word);
            let letters = word >> 6 & EACH_BYTE;
            let nibbles = ((word & (15 * EACH_BYTE)) + 9 * letters) & (15 * EACH_BYTE);
            let pairs = (nibbles << 4 | nibbles >> 8) & 0x00ff_00ff_00ff_00ff;
            let halves = (pairs | pairs >> 8) & 0x0000_ffff_0000_ffff;
            bytes.copy_from_slice(
                &((halves | halves >> 16) as u32).to_le_bytes()[..digits.len() / 2],
            );
            is_sound &= digits_of(nibbles) == word | letters << 5;
        }
        is_sound.then_some(Self(bytes))
    }
}

// Digits are random, so a branch on each would be mispredicted. These work on eight in a word.
const EACH_BYTE: u64 = 0x0101_0101_0101_0101;

#[inline(always)]
fn hex_digits(bytes: [u8; 4]) -> [u8; 8] {
    let word = u64::from(u32::from_le_bytes(bytes));
    let halves = (word | word << 16) & 0x0000_ffff_0000_ffff;
    let pairs = (halves | halves << 8) & 0x00ff_00ff_00ff_00ff;
    digits_of((pairs >> 4 | pairs << 8) & (15 * EACH_BYTE)).to_le_bytes()
}

#[inline(always)]
fn digits_of(nibbles: u64) -> u64 {
    let letters = (nibbles + 6 * EACH_BYTE) >> 4 & EACH_BYTE;
    nibbles + u64::from(b'0') * EACH_BYTE + u64::from(b'a' - b'0' - 10) * letters
}

/// Any text as a quoted string.
pub(super) struct Quoted<'a>(pub &'a str);

impl Value for Quoted<'_> {
    fn write_to(&self, out: &mut Vec<u8>) {
        out.push(b'"');
        for c in printable(self.0) {
            if matches!(c, '"' | '\\') {
                out.push(b'\\');
            }
            out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
        }
        out.push(b'"');
    }
}

/// Appends one message to a buffer.
pub struct Writer<'o> {
    out: &'o mut Vec<u8>,
}

impl<'o> Writer<'o> {
    #[inline(always)]
    pub fn request(out: &'o mut Vec<u8>, method: &str, uri: impl Value) -> Self {
        (method, " ", uri).write_to(out);
        out.extend_from_slice(b" SIP/2.0\r\n");
        Self { out }
    }

    /// Goes on with a message whose first headers are the last thing in `out`.
    #[inline]
    pub fn resume(out: &'o mut Vec<u8>) -> Self {
        Self { out }
    }

    /// Starts a response with the headers that it shares with `request`, even a malformed one.
    /// `to_tag` is added where To has none.
    pub fn response(
        out: &'o mut Vec<u8>,
        status: Status,
        request: &Message,
        source: SocketAddr,
        to_tag: impl Value,
    ) -> Self {
        ("SIP/2.0 ", status.0, " ", status.reason()).write_to(out);
        out.extend_from_slice(b"\r\n");
        let mut writer = Self { out };
        writer.echo_vias(request, source);
        writer.optional(Name::From, request.get(Name::From));
        if let Some(to) = request.get(Name::To) {
            let untagged = Address::parse(to).is_some_and(|to| to.tag().is_none());
            writer.header(Name::To, (to, untagged.then_some((";tag=", to_tag))));
        }
        writer.optional(Name::CallId, request.get(Name::CallId));
        writer.optional(Name::CSeq, request.get(Name::CSeq));
        writer
    }

    /// Passes on the next hop's `response` to `request`, with the Vias that the request came with.
    pub fn relay(out: &'o mut Vec<u8>, response: &Message, request: &Message, source: SocketAddr) {
        let status_line = response.bytes().split(|&byte| byte == b'\n').next().unwrap_or_default();
        write_unfolded(status_line.strip_suffix(b"\r").unwrap_or(status_line), out);
        out.extend_from_slice(b"\r\n");
        let mut writer = Self { out };
        writer.echo_vias(request, source).copy(response, &[]);
        writer.finish(response.body());
    }

    /// Copies a message's headers, known or not, apart from these, Via and Content-Length.
    pub fn copy(&mut self, message: &Message, except: &[Name]) -> &mut Self {
        let is_left_out =
            |name| matches!(name, Name::Via | Name::ContentLength) || except.contains(&name);
        for (_, line) in message.lines().filter(|(name, _)| !name.is_some_and(is_left_out)) {
            write_unfolded(line, self.out);
            self.out.extend_from_slice(b"\r\n");
        }
        self
    }

    /// Adds `received` and `rport` to the top Via (RFC 3261 §18.2.1, RFC 3581 §4).
    pub fn echo_vias(&mut self, request: &Message, source: SocketAddr) -> &mut Self {
        let mut lines = request.all(Name::Via);
        if let Ok(via) = request.top_via() {
            ("Via: ", via.head).write_to(self.out);
            for (name, value) in via.params.iter() {
                if name.eq_ignore_ascii_case("rport") {
                    (";rport=", source.port()).write_to(self.out);
                } else if !name.eq_ignore_ascii_case("received") {
                    (";", name, (!value.is_empty()).then_some(("=", value))).write_to(self.out);
                }
            }
            if via.wants_rport() || via.sent_by.ip() != Some(source.ip()) {
                (";received=", source.ip()).write_to(self.out);
            }
            let lower = lines.next().and_then(|line| split_first(line, b',').1);
            lower.map(|lower| (",", lower)).write_to(self.out);
            self.out.extend_from_slice(b"\r\n");
        }
        lines.fold(self, |writer, line| writer.header(Name::Via, line))
    }

    #[inline(always)]
    pub fn header(&mut self, name: Name, value: impl Value) -> &mut Self {
        self.out.extend_from_slice(name.as_str().as_bytes());
        self.out.extend_from_slice(b": ");
        value.write_to(self.out);
        self.out.extend_from_slice(b"\r\n");
        self
    }

    #[inline]
    pub fn optional(&mut self, name: Name, value: Option<impl Value>) -> &mut Self {
        match value {
            Some(value) => self.header(name, value),
            None => self,
        }
    }

    pub fn warning(&mut self, agent: &str, text: &str) -> &mut Self {
        self.header(Name::Warning, ("399 ", agent, " ", Quoted(text)))
    }

    /// Ends the headers. The caller sends the body.
    #[inline]
    pub fn finish_head(mut self, body_length: usize) {
        self.header(Name::ContentLength, body_length);
        self.out.extend_from_slice(b"\r\n");
    }

    pub fn finish(self, body: &[u8]) {
        Writer { out: self.out }.finish_head(body.len());
        self.out.extend_from_slice(body);
    }
}
