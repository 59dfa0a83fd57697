//! Splits received bytes into a start line, headers and a body, without copying them. Only the
//! position of each known header is recorded, and its value is parsed when a caller asks for it. A
//! fault does not stop the parser: it is kept with the message, so that a bad request can still be
//! answered.

use smallvec::SmallVec;

use super::header::Line;
use super::syntax::{self, decimal, is_token, is_token_byte};
use super::{Defect, Method, Name, Params, Status, Via};
use crate::byte_search::find_any;
use crate::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartLine<'a> {
    Request {
        method: Method,
        uri: &'a str,
    },
    Response(Status),
    /// A status line that cannot be read. Unlike a bad request line, it must get no answer.
    BadResponse,
}

/// A request or response. Headers that [`Name`] does not list are checked and passed over.
///
/// A message with a [`defect`](Self::defect) is kept so that it can be answered.
#[derive(Debug)]
pub struct Message<'a> {
    start: StartLine<'a>,
    headers: SmallVec<[Header; 24]>,
    /// One bit for each name in `headers`.
    names: u64,
    /// The head, if all of it is UTF-8, which is far quicker to check once than value by value.
    text: Option<&'a str>,
    /// The head, and the body once that is attached.
    bytes: &'a [u8],
    head_length: usize,
    defect: Option<Defect>,
}

/// A name, and where in the head its value is.
#[derive(Clone, Copy, Debug)]
struct Header {
    name: Name,
    start: u32,
    end: u32,
}

impl<'a> Message<'a> {
    /// Reads one whole message, as in a datagram. Bytes past Content-Length are dropped.
    /// A datagram of nothing but line ends is a keep-alive, and gives `None`.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let start = bytes.iter().position(|byte| !matches!(byte, b'\r' | b'\n'))?;
        let bytes = &bytes[start..];
        let mut message = Self::empty();
        if !message.read_head(bytes) {
            message.note(Defect::UnendedHead);
        }
        let available = bytes.len() - message.head_length;
        match message.content_length() {
            Ok(Some(length)) if length > available => message.note(Defect::ShortBody),
            Ok(length) => message.attach_body(bytes, length.unwrap_or(available)),
            Err(defect) => message.note(defect),
        }
        Some(message)
    }

    pub(super) fn empty() -> Self {
        let start = StartLine::BadResponse;
        Self {
            start,
            headers: SmallVec::new(),
            names: 0,
            text: None,
            bytes: &[],
            head_length: 0,
            defect: None,
        }
    }

    /// Reads as much of the head as there is, and tells whether it ended.
    pub(super) fn read_head(&mut self, bytes: &'a [u8]) -> bool {
        let window = &bytes[..bytes.len().min(limits::HEAD_BYTES)];
        let ended = self.read_lines(window);
        if !ended && window.len() == limits::HEAD_BYTES {
            self.defect = Some(Defect::HeadTooLarge);
        }
        self.bytes = &bytes[..self.head_length];
        self.text = simdutf8::basic::from_utf8(self.bytes).ok();
        if self.text.is_none()
            && let Some(header) = self.headers.iter().find(|&&header| self.value(header).is_none())
        {
            self.note(Defect::Malformed(header.name));
        }
        ended
    }

    fn read_lines(&mut self, bytes: &'a [u8]) -> bool {
        let Some(first) = Line::at(bytes, 0) else { return false };
        self.read_start_line(first.content);
        self.head_length = first.next;
        while let Some(line) = Line::at(bytes, self.head_length) {
            self.head_length = line.next;
            if line.content.is_empty() {
                return true;
            }
            if let Err(defect) = self.read_header(bytes, &line) {
                self.note(defect);
            }
        }
        false
    }

    fn read_start_line(&mut self, line: &'a [u8]) {
        if line.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"SIP/")) {
            self.start = status_of(line).map_or(StartLine::BadResponse, StartLine::Response);
            if self.start == StartLine::BadResponse {
                self.note(Defect::StartLine);
            }
            return;
        }
        let line = str::from_utf8(line).unwrap_or_default();
        if let Some((method, uri)) =
            line.strip_suffix(" SIP/2.0").and_then(|rest| syntax::split_at_byte(rest, b' '))
            && is_token(method)
            && syntax::is_visible(uri)
        {
            self.start = StartLine::Request { method: Method::parse(method), uri };
            return;
        }
        let mut words = line.split_ascii_whitespace();
        let [method, uri, version] = std::array::from_fn(|_| words.next().unwrap_or_default());
        self.start = StartLine::Request { method: Method::parse(method), uri };
        let names_sip = version.get(..4).is_some_and(|name| name.eq_ignore_ascii_case("SIP/"));
        if !is_token(method) || !names_sip || words.next().is_some() {
            self.note(Defect::StartLine);
        } else if &version[4..] != "2.0" {
            self.note(Defect::Version);
        }
    }

    #[inline(always)]
    fn read_header(&mut self, head: &[u8], line: &Line<'a>) -> Result<(), Defect> {
        let (name, value) = line.name_and_value().ok_or(Defect::HeaderLine)?;
        let Some(name) = Name::parse(name) else {
            let is_token = !name.is_empty() && name.iter().copied().all(is_token_byte);
            return if is_token { Ok(()) } else { Err(Defect::HeaderLine) };
        };
        // Content-Length is kept regardless, or one such message would derail a whole stream.
        if self.headers.len() >= limits::HEADER_LINES && name != Name::ContentLength {
            return Err(Defect::HeadTooLarge);
        }
        let start = (value.as_ptr().addr() - head.as_ptr().addr()) as u32;
        self.headers.push(Header { name, start, end: start + value.len() as u32 });
        self.names |= 1 << name as u32;
        Ok(())
    }

    #[inline]
    fn value(&self, header: Header) -> Option<&'a str> {
        let range = header.start as usize..header.end as usize;
        match self.text {
            Some(text) => text.get(range),
            None => str::from_utf8(&self.bytes[range]).ok(),
        }
    }

    pub(super) fn note(&mut self, defect: Defect) {
        self.defect.get_or_insert(defect);
    }

    pub(super) fn attach_body(&mut self, bytes: &'a [u8], length: usize) {
        self.bytes = &bytes[..self.head_length + length];
    }

    pub(super) fn content_length(&self) -> Result<Option<usize>, Defect> {
        Ok(self.number(Name::ContentLength)?.map(|length| length as usize))
    }

    pub fn start(&self) -> StartLine<'a> {
        self.start
    }

    /// The code, if this is a well-formed response.
    #[inline]
    pub fn status(&self) -> Option<Status> {
        match self.start {
            StartLine::Response(status) if self.defect.is_none() => Some(status),
            _ => None,
        }
    }

    /// The first fault in the message's framing.
    pub fn defect(&self) -> Option<Defect> {
        self.defect
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn body(&self) -> &'a [u8] {
        &self.bytes[self.head_length..]
    }

    /// Every header as written, with its name if that is known.
    pub(super) fn lines(&self) -> impl Iterator<Item = (Option<Name>, &'a [u8])> {
        let head = &self.bytes[..self.head_length];
        let lines = std::iter::successors(Line::at(head, 0), |line| Line::at(head, line.next));
        lines.skip(1).filter_map(|line| Some((Name::parse(line.name_and_value()?.0), line.content)))
    }

    /// The value of each line with this name.
    #[inline]
    pub fn all(&self, name: Name) -> impl Iterator<Item = &'a str> {
        let headers = if self.names & 1 << name as u32 != 0 { &self.headers[..] } else { &[] };
        headers
            .iter()
            .filter(move |header| header.name == name)
            .filter_map(|&header| self.value(header))
    }

    #[inline]
    pub fn get(&self, name: Name) -> Option<&'a str> {
        self.all(name).next()
    }

    /// The items of a comma-separated header, over all its lines.
    pub fn list(&self, name: Name) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|value| syntax::split(value, b',')).filter(|item| !item.is_empty())
    }

    /// A header that may appear at most once.
    #[inline]
    pub fn single(&self, name: Name) -> Result<Option<&'a str>, Defect> {
        let mut values = self.all(name);
        let first = values.next();
        if values.next().is_some() { Err(Defect::Repeated(name)) } else { Ok(first) }
    }

    /// A header that must appear exactly once.
    pub fn required(&self, name: Name) -> Result<&'a str, Defect> {
        self.single(name)?.ok_or(Defect::Missing(name))
    }

    /// A header that holds a count of bytes or seconds. Larger values read as `u32::MAX`.
    #[inline]
    pub fn number(&self, name: Name) -> Result<Option<u32>, Defect> {
        let Some(value) = self.single(name)? else { return Ok(None) };
        let number = decimal(value).ok_or(Defect::Malformed(name))?;
        Ok(Some(u32::try_from(number).unwrap_or(u32::MAX)))
    }

    pub fn top_via(&self) -> Result<Via<'a>, Defect> {
        let line = self.get(Name::Via).ok_or(Defect::Missing(Name::Via))?;
        Via::parse(syntax::split_first(line, b',').0).ok_or(Defect::Malformed(Name::Via))
    }

    /// The top Via's branch, without the cost of checking the rest of that header.
    pub fn branch(&self) -> Option<&'a str> {
        let line = self.get(Name::Via)?;
        // Nearly always, the branch is the first parameter and is written plainly.
        let first_mark = find_any([b';', b',', b'"'], line.as_bytes())?;
        match line[first_mark..].strip_prefix(";branch=") {
            Some(rest) => Some(
                rest[..find_any([b';', b','], rest.as_bytes()).unwrap_or(rest.len())].trim_ascii(),
            ),
            None => Params::split_off(syntax::split_first(line, b',').0).1.get("branch"),
        }
    }

    /// The seconds in Retry-After, which a comment or parameters may follow.
    pub fn retry_after(&self) -> Option<u32> {
        self.get(Name::RetryAfter)?.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
    }

    /// The text of each Warning.
    pub fn warnings(&self) -> impl Iterator<Item = std::borrow::Cow<'a, str>> {
        self.list(Name::Warning).filter_map(|item| Some(syntax::unquote(&item[item.find('"')?..])))
    }
}

fn status_of(line: &[u8]) -> Option<Status> {
    let [b'2', b'.', b'0', b' ', a @ b'1'..=b'6', b, c, rest @ ..] = &line[4..] else {
        return None;
    };
    let well_formed =
        b.is_ascii_digit() && c.is_ascii_digit() && matches!(rest.first(), None | Some(b' '));
    well_formed.then(|| Status([a, b, c].iter().fold(0, |sum, &&d| sum * 10 + u16::from(d - b'0'))))
}
