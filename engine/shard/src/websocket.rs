//! The server's side of a WebSocket that carries SIP (RFC 6455, RFC 7118), on memory alone.
//!
//! tungstenite reads and writes the frames' headers. Its connection is not used, since that keeps
//! buffers as large as the largest message, for every subscriber, where no limit can count them.

use std::io::Cursor;

use bytes::Bytes;
use capcast_protocol::limits::{ALERT_BYTES, HEAD_BYTES};
use capcast_protocol::sip::{Frame, Framer};
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use crate::liveness::PONG;

const MESSAGE_BYTES: usize = ALERT_BYTES + HEAD_BYTES;
const CONTROL_BYTES: usize = 125;
/// The status of a Close from a server that ends the connection itself.
const GOING_AWAY: [u8; 2] = 1001_u16.to_be_bytes();
const HANDSHAKE_BYTES: usize = 16 << 10;
const REFUSAL: &str = "HTTP/1.1 400 Bad Request\r\nContent-Length: 47\r\nConnection: close\r\n\r\n\
    This is a WebSocket with the subprotocol \"sip\".";

#[derive(Default)]
pub struct WebSocket {
    stage: Stage,
    /// The part of the opening request, or of a frame, that has come.
    input: Vec<u8>,
    /// The fragments so far of a message that has more.
    fragments: Option<Vec<u8>>,
    /// Finds where outgoing SIP messages end, since each needs a frame of its own.
    framer: Framer,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Opening,
    Open,
    /// Our Close has been written.
    Closed,
}

impl WebSocket {
    pub fn is_opening(&self) -> bool {
        self.stage == Stage::Opening
    }

    pub fn unfinished_bytes(&self) -> usize {
        self.input.len() + self.fragments.as_ref().map_or(0, Vec::len)
    }

    /// `None` at the end, or after a fault.
    pub fn read(
        &mut self,
        bytes: &[u8],
        messages: &mut Vec<Bytes>,
        replies: &mut Vec<u8>,
    ) -> Option<()> {
        let (mut input, mut at) = (std::mem::take(&mut self.input), 0);
        input.extend_from_slice(bytes);
        if self.is_opening()
            && let Some(length) = accept(&input, replies)?
        {
            (self.stage, at) = (Stage::Open, length);
        }
        while self.stage == Stage::Open {
            let mut cursor = Cursor::new(&input[at..]);
            let Some((header, length)) = FrameHeader::parse(&mut cursor).ok()? else { break };
            let (start, length) = (at + cursor.position() as usize, self.check(&header, length)?);
            let Some(payload) = input.get_mut(start..start + length) else { break };
            let mask = header.mask?;
            payload.iter_mut().enumerate().for_each(|(at, byte)| *byte ^= mask[at % 4]);
            self.take_frame(&header, payload, messages, replies);
            at = start + length;
        }
        self.input = if at == 0 { input } else { input[at..].to_vec() };
        (self.stage != Stage::Closed).then_some(())
    }

    /// Gives the frame's length, if it may come now.
    fn check(&self, header: &FrameHeader, length: u64) -> Option<usize> {
        let room = match (header.opcode, &self.fragments) {
            (OpCode::Control(_), _) if header.is_final => CONTROL_BYTES,
            (OpCode::Data(Data::Text | Data::Binary), None) => MESSAGE_BYTES,
            (OpCode::Data(Data::Continue), Some(earlier)) => MESSAGE_BYTES - earlier.len(),
            _ => return None,
        };
        let has_extension = header.rsv1 || header.rsv2 || header.rsv3;
        (length <= room as u64 && !has_extension).then_some(length as usize)
    }

    fn take_frame(
        &mut self,
        header: &FrameHeader,
        payload: &[u8],
        messages: &mut Vec<Bytes>,
        replies: &mut Vec<u8>,
    ) {
        match header.opcode {
            OpCode::Control(Control::Ping) => {
                write(OpCode::Control(Control::Pong), payload, replies)
            }
            OpCode::Control(Control::Close) => {
                self.close_with(payload.get(..2).unwrap_or_default(), replies)
            }
            OpCode::Control(_) => {}
            OpCode::Data(_) => {
                self.fragments.get_or_insert_default().extend_from_slice(payload);
                let Some(message) = self.fragments.take_if(|_| header.is_final) else { return };
                match line_ends_alone(&message) {
                    None => messages.push(message.into()),
                    Some(0 | 1) => {}
                    // RFC 5626's ping, which RFC 7118 §6 allows here.
                    Some(_) => write_message(PONG, replies),
                }
            }
        }
    }

    /// Takes more of the outgoing SIP stream, cut anywhere.
    pub fn write_stream(&mut self, bytes: &[u8], output: &mut Vec<u8>) {
        // These are our own messages.
        let _ = self.framer.feed(bytes, |frame| {
            if let (Frame::Message(sip), Stage::Open) = (frame, self.stage) {
                write_message(sip.bytes(), output);
            }
        });
    }

    /// Puts a message between two of the stream's.
    pub fn write_message(&self, text: &[u8], output: &mut Vec<u8>) {
        if self.stage == Stage::Open {
            write_message(text, output);
        }
    }

    pub fn close(&mut self, output: &mut Vec<u8>) {
        self.close_with(&GOING_AWAY, output);
    }

    fn close_with(&mut self, status: &[u8], output: &mut Vec<u8>) {
        if self.stage == Stage::Open {
            write(OpCode::Control(Control::Close), status, output);
            self.stage = Stage::Closed;
        }
    }
}

fn write_message(bytes: &[u8], output: &mut Vec<u8>) {
    let kind = if str::from_utf8(bytes).is_ok() { Data::Text } else { Data::Binary };
    write(OpCode::Data(kind), bytes, output);
}

fn write(opcode: OpCode, payload: &[u8], output: &mut Vec<u8>) {
    let header = FrameHeader { opcode, ..FrameHeader::default() };
    header.format(payload.len() as u64, output).expect("writing to memory cannot fail");
    output.extend_from_slice(payload);
}

/// How many line ends a keep-alive has. `None` if there is more to the message.
fn line_ends_alone(message: &[u8]) -> Option<usize> {
    let is_keep_alive = message.iter().all(|byte| byte.is_ascii_whitespace() || *byte == 0);
    is_keep_alive.then(|| memchr::memchr_iter(b'\n', message).count())
}

/// Answers the opening request, and gives its length once it is whole. `None` if it is refused.
fn accept(bytes: &[u8], replies: &mut Vec<u8>) -> Option<Option<usize>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let length = match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < HANDSHAKE_BYTES => return Some(None),
        Ok(httparse::Status::Complete(length)) => length,
        _ => 0,
    };
    let values = |name: &'static str| {
        let lines =
            request.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        lines.flat_map(|header| header.value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
    };
    let has = |name, wanted: &str| {
        values(name).any(|value| value.eq_ignore_ascii_case(wanted.as_bytes()))
    };
    let is_sip = length > 0
        && has("Upgrade", "websocket")
        && has("Sec-WebSocket-Version", "13")
        && has("Sec-WebSocket-Protocol", "sip");
    let Some(key) =
        values("Sec-WebSocket-Key").next().filter(|_| is_sip && request.method == Some("GET"))
    else {
        replies.extend_from_slice(REFUSAL.as_bytes());
        return None;
    };
    let response = format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Accept: {}\r\nSec-WebSocket-Protocol: sip\r\n\r\n",
        tungstenite::handshake::derive_accept_key(key)
    );
    replies.extend_from_slice(response.as_bytes());
    Some(Some(length))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(opcode: u8, is_final: bool, payload: &[u8]) -> Vec<u8> {
        let (opcode, mask, mut bytes) = (opcode.into(), [1, 2, 3, 4], Vec::new());
        let header = FrameHeader { opcode, is_final, mask: Some(mask), ..FrameHeader::default() };
        header.format(payload.len() as u64, &mut bytes).unwrap();
        bytes.extend(payload.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask));
        bytes
    }

    fn open() -> WebSocket {
        WebSocket { stage: Stage::Open, ..WebSocket::default() }
    }

    #[test]
    fn fragments_count_as_unfinished_across_a_ping_and_nothing_is_kept_after_them() {
        let first = [frame(1, false, &[b'a'; 70_000]), frame(9, true, b"hi")].concat();
        for size in [1, 999, usize::MAX] {
            let (mut socket, mut messages, mut replies) = (open(), Vec::new(), Vec::new());
            first.chunks(size).for_each(|it| socket.read(it, &mut messages, &mut replies).unwrap());
            assert_eq!((socket.unfinished_bytes(), &replies[..]), (70_000, &b"\x8a\x02hi"[..]));
            socket.read(&frame(0, true, b"b"), &mut messages, &mut replies).unwrap();
            assert_eq!(messages, [[&[b'a'; 70_000][..], b"b"].concat()]);
            assert!(socket.input.capacity() == 0 && socket.fragments.is_none());
        }
    }

    #[test]
    fn a_close_is_echoed_and_a_frame_out_of_place_ends_the_connection() {
        let replies_to = |bytes: Vec<u8>| {
            let mut replies = Vec::new();
            assert_eq!(open().read(&bytes, &mut Vec::new(), &mut replies), None);
            replies
        };
        assert_eq!(replies_to(frame(8, true, b"\x03\xe8bye")), b"\x88\x02\x03\xe8");
        let faults = [
            frame(0, true, b"a"),
            frame(1, false, b"a").repeat(2),
            frame(9, false, b""),
            frame(9, true, &[0; 126]),
            b"\x81\x01a".to_vec(),
            b"\x82\xff\xff\xff\xff\xff\xff\xff\xff\xffmask".to_vec(),
        ];
        assert!(faults.into_iter().all(|bytes| replies_to(bytes).is_empty()));
    }
}
