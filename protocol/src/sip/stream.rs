//! Finds SIP messages in a byte stream, which may arrive cut at any point. Content-Length says
//! where each one ends, so an oversized body can be skipped and the stream goes on. If that header
//! is missing or unreadable, the next message cannot be found and the stream fails.

use super::{Defect, Message, Method, Name, PlainOk, StartLine};
use crate::limits;

/// What a connection keeps allocated between messages.
const IDLE_BUFFER_BYTES: usize = 2048;
/// How much is added at a time to a head that was cut.
const HEAD_STEP_BYTES: usize = 512;

#[derive(Clone, Copy, Debug)]
pub enum Frame<'m, 'a> {
    /// A message, perhaps with a defect. After a defect that hides where the next one starts,
    /// [`Framer::feed`] fails.
    Message(&'m Message<'a>),
    /// Only from a [`Framer::skimming`].
    PlainOk(PlainOk<'a>),
    /// A double CRLF between messages (RFC 5626 §4.4.1).
    Ping,
}

/// One direction of a connection. Whole messages are read in place; only a cut one is copied.
#[derive(Debug, Default)]
pub struct Framer {
    unfinished: Vec<u8>,
    progress: Progress,
}

#[derive(Debug, Default)]
struct Progress {
    /// The unfinished message's length, once its head has arrived.
    wanted: Option<usize>,
    /// What is still to come of a body that was refused as too large.
    skipping: usize,
    blank_lines: u8,
    fatal_defect: Option<Defect>,
    skims: bool,
}

impl Framer {
    /// One that gives [`Frame::PlainOk`] in place of a message where it can.
    pub fn skimming() -> Self {
        Self { progress: Progress { skims: true, ..Progress::default() }, ..Self::default() }
    }

    /// Calls `each` for every frame that `bytes` completes. After an error the stream is useless.
    pub fn feed(&mut self, mut bytes: &[u8], mut each: impl FnMut(Frame)) -> Result<(), Defect> {
        while !self.unfinished.is_empty() && !bytes.is_empty() {
            let seen = self.unfinished.len();
            let step = self
                .progress
                .wanted
                .map_or(HEAD_STEP_BYTES, |wanted| wanted - seen)
                .min(bytes.len());
            self.unfinished.extend_from_slice(&bytes[..step]);
            let used = if self.may_be_complete(seen) {
                self.progress.read(&self.unfinished, &mut each)
            } else {
                0
            };
            if used < seen {
                self.unfinished.drain(..used);
                bytes = &bytes[step..];
            } else {
                // The rest is read in place.
                self.unfinished.clear();
                self.unfinished.shrink_to(IDLE_BUFFER_BYTES);
                bytes = &bytes[used - seen..];
            }
        }
        if self.unfinished.is_empty() {
            let used = self.progress.read(bytes, &mut each);
            self.unfinished.extend_from_slice(&bytes[used..]);
        }
        self.progress.fatal_defect.map_or(Ok(()), Err)
    }

    /// The bytes held of a message that has not ended.
    pub fn unfinished_bytes(&self) -> usize {
        self.unfinished.len()
    }

    /// Looks only at new bytes, so that a message sent bytewise is not parsed over and over.
    fn may_be_complete(&self, seen: usize) -> bool {
        if let Some(wanted) = self.progress.wanted {
            return self.unfinished.len() >= wanted;
        }
        let fresh = &self.unfinished[seen.saturating_sub(2)..];
        self.unfinished.len() >= limits::HEAD_BYTES
            || memchr::memchr_iter(b'\n', fresh)
                .any(|at| matches!(fresh[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
    }
}

impl Progress {
    /// Returns how many bytes were used up.
    fn read(&mut self, bytes: &[u8], each: &mut impl FnMut(Frame)) -> usize {
        let mut rest = bytes;
        self.wanted = None;
        while self.fatal_defect.is_none() {
            let skipped = self.skipping.min(rest.len());
            self.skipping -= skipped;
            rest = &rest[skipped..];
            let used = match rest.first() {
                None => break,
                // Phones pad their keep-alives, some with the end of a C string.
                Some(b'\r' | b'\0' | b' ' | b'\t') => 1,
                Some(b'\n') => {
                    self.blank_lines = (self.blank_lines + 1) % 2;
                    if self.blank_lines == 0 {
                        each(Frame::Ping);
                    }
                    1
                }
                Some(_)
                    if self.skims
                        && let Some(answer) = PlainOk::read(rest) =>
                {
                    self.blank_lines = 0;
                    each(Frame::PlainOk(answer));
                    answer.length
                }
                Some(_) => match self.read_message(rest, each) {
                    Some(used) => used,
                    None => return bytes.len() - rest.len(),
                },
            };
            rest = &rest[used..];
        }
        bytes.len()
    }

    /// Returns the message's length, unless more must arrive first.
    fn read_message(&mut self, bytes: &[u8], each: &mut impl FnMut(Frame)) -> Option<usize> {
        self.blank_lines = 0;
        let mut message = Message::empty();
        let length = match message.read_head(bytes) {
            true => (message.content_length())
                .and_then(|length| length.ok_or(Defect::Missing(Name::ContentLength))),
            false if bytes.len() >= limits::HEAD_BYTES => Err(Defect::HeadTooLarge),
            false => return None,
        };
        let (head, limit) = (message.bytes().len(), body_limit(&message));
        match length {
            Ok(length) if length > limit => {
                message.note(Defect::BodyTooLarge(limit));
                self.skipping = length;
            }
            Ok(length) if head + length > bytes.len() => {
                self.wanted = Some(head + length);
                return None;
            }
            Ok(length) => message.attach_body(bytes, length),
            Err(defect) => {
                message.note(defect);
                self.fatal_defect = Some(defect);
            }
        }
        each(Frame::Message(&message));
        Some(message.bytes().len())
    }
}

fn body_limit(message: &Message) -> usize {
    match message.start() {
        StartLine::Request { method: Method::Publish, .. } => limits::ALERT_BYTES,
        // An alert taken out of an envelope has become UTF-8, which can triple its size.
        StartLine::Request { method: Method::Notify, .. } => 4 * limits::ALERT_BYTES,
        _ => limits::FILTER_BYTES,
    }
}
