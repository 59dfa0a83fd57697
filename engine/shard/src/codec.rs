//! TLS and WebSocket (RFC 7118), between a connection's socket and its SIP messages.
//!
//! Both work on memory alone, so the ring stays the only code that reads and writes sockets. The
//! notifier writes plain SIP and knows of neither.

use std::io;
use std::io::{ErrorKind, IoSlice, Read, Write};

use bytes::Bytes;
use capcast_notifier::outgoing::{BufferPool, Chunk};
use capcast_protocol::limits::{ALERT_BYTES, HEAD_BYTES};
use capcast_protocol::sip::{Frame, Framer};
use capcast_trust::Certificate;
use smallvec::SmallVec;
use tungstenite::Message;
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};

use crate::liveness::PONG;

const HANDSHAKE_BYTES: usize = 16 << 10;
const REFUSAL: &str = "HTTP/1.1 400 Bad Request\r\nContent-Length: 47\r\nConnection: close\r\n\r\n\
    This is a WebSocket with the subprotocol \"sip\".";

pub struct Codec {
    tls: Option<rustls::Connection>,
    websocket: Option<WebSocket>,
    /// For the socket: what the outermost layer has put out.
    output: Vec<u8>,
    /// Bytes taken in since the last that gave anything.
    unfinished: usize,
    /// What the layers have answered by themselves, and is still in `output`.
    replies: usize,
}

/// What some bytes from the socket came to.
#[derive(Default)]
pub struct Decoded {
    /// More of a SIP stream.
    pub stream: Vec<u8>,
    /// Whole SIP messages.
    pub messages: Vec<Bytes>,
    pub has_ended: bool,
}

enum WebSocket {
    /// The HTTP request so far.
    Opening(Vec<u8>),
    /// The framer finds where outgoing SIP messages end, since each needs a frame of its own.
    Open(Box<WebSocketContext>, Framer),
}

impl Codec {
    /// `None` if there is neither layer.
    pub fn new(mut tls: Option<rustls::Connection>, is_websocket: bool) -> Option<Box<Self>> {
        // The caller gives only so much at a time.
        tls.iter_mut().for_each(|session| session.set_buffer_limit(None));
        let websocket = is_websocket.then(|| WebSocket::Opening(Vec::new()));
        (tls.is_some() || is_websocket).then(|| {
            Box::new(Self { tls, websocket, output: Vec::new(), unfinished: 0, replies: 0 })
        })
    }

    /// Whether SIP can be sent yet.
    pub fn is_open(&self) -> bool {
        self.tls.as_ref().is_none_or(|session| !session.is_handshaking())
            && !matches!(self.websocket, Some(WebSocket::Opening(_)))
    }

    pub fn unfinished_bytes(&self) -> usize {
        self.unfinished
    }

    pub fn reply_bytes(&self) -> usize {
        self.replies
    }

    pub fn peer_certificates(&self) -> &[Certificate] {
        self.tls.as_ref().and_then(|session| session.peer_certificates()).unwrap_or_default()
    }

    /// After a fault the connection has ended, though there may be output that says why.
    pub fn decode(&mut self, bytes: &[u8]) -> Decoded {
        let (mut decoded, was_open) = (Decoded::default(), self.is_open());
        let is_sound = self.decrypt(bytes, &mut decoded).is_ok();
        let mut replies = Vec::new();
        let (is_sound, is_whole) = match &mut self.websocket {
            Some(websocket) => {
                let heard = websocket.read(
                    &std::mem::take(&mut decoded.stream),
                    &mut decoded.messages,
                    &mut replies,
                );
                (is_sound && heard.is_some(), heard == Some(true))
            }
            None => (is_sound, !decoded.stream.is_empty()),
        };
        self.encrypt(&replies);
        self.replies += replies.len();
        self.unfinished =
            if is_whole || was_open != self.is_open() { 0 } else { self.unfinished + bytes.len() };
        decoded.has_ended |= !is_sound;
        decoded
    }

    fn decrypt(&mut self, mut bytes: &[u8], decoded: &mut Decoded) -> io::Result<()> {
        let Some(session) = &mut self.tls else {
            decoded.stream.extend_from_slice(bytes);
            return Ok(());
        };
        while !bytes.is_empty() && !decoded.has_ended {
            session.read_tls(&mut bytes)?;
            let state = session.process_new_packets().map_err(io::Error::other)?;
            let start = decoded.stream.len();
            decoded.stream.resize(start + state.plaintext_bytes_to_read(), 0);
            session.reader().read_exact(&mut decoded.stream[start..])?;
            decoded.has_ended = state.peer_has_closed();
        }
        Ok(())
    }

    /// Takes more of the outgoing SIP stream, cut anywhere.
    pub fn encode(&mut self, chunk: &Chunk) {
        match &mut self.tls {
            // At once, so that small pieces share a record.
            Some(session) if self.websocket.is_none() => {
                let pieces: SmallVec<[_; 1]> = chunk.pieces().map(IoSlice::new).collect();
                let _ = session.writer().write_vectored(&pieces);
            }
            _ => chunk.pieces().for_each(|piece| self.frame(piece)),
        }
    }

    fn frame(&mut self, bytes: &[u8]) {
        let Some(WebSocket::Open(context, framer)) = &mut self.websocket else {
            return self.encrypt(bytes);
        };
        let mut frames = Vec::new();
        // These are our own messages.
        let _ = framer.feed(bytes, |frame| {
            if let Frame::Message(sip) = frame {
                write_message(context, sip.bytes(), &mut frames);
            }
        });
        self.encrypt(&frames);
    }

    /// Puts a WebSocket message between two of the stream's.
    pub fn send_message(&mut self, text: &[u8]) {
        let Some(WebSocket::Open(context, _)) = &mut self.websocket else { return };
        let mut frame = Vec::new();
        write_message(context, text, &mut frame);
        self.encrypt(&frame);
    }

    fn encrypt(&mut self, bytes: &[u8]) {
        match &mut self.tls {
            // It fails only once the session has, which the next read reports.
            Some(session) => drop(session.writer().write_all(bytes)),
            None => self.output.extend_from_slice(bytes),
        }
    }

    /// `encoded` is about how many bytes there are.
    pub fn take_output(&mut self, pool: &mut BufferPool, encoded: usize) -> Vec<u8> {
        if encoded > 0 && self.output.is_empty() {
            self.output = pool.take(encoded);
        }
        while let Some(session) = self.tls.as_mut().filter(|session| session.wants_write()) {
            session.write_tls(&mut self.output).expect("writing to memory cannot fail");
        }
        self.replies = 0;
        std::mem::take(&mut self.output)
    }
}

impl WebSocket {
    /// `None` at the end; otherwise whether any whole frame came.
    fn read(
        &mut self,
        bytes: &[u8],
        messages: &mut Vec<Bytes>,
        replies: &mut Vec<u8>,
    ) -> Option<bool> {
        let context = match self {
            Self::Open(context, _) => context,
            Self::Opening(request) => {
                request.extend_from_slice(bytes);
                let Some(length) = accept(request, replies)? else { return Some(false) };
                let (rest, largest) = (request.split_off(length), Some(ALERT_BYTES + HEAD_BYTES));
                let config = WebSocketConfig::default().read_buffer_size(4096).write_buffer_size(0);
                let config = config.max_message_size(largest).max_frame_size(largest);
                *self = Self::Open(
                    Box::new(WebSocketContext::new(Role::Server, Some(config))),
                    Framer::default(),
                );
                return self.read(&rest, messages, replies);
            }
        };
        let (mut pipe, mut heard) = (Pipe { input: bytes, output: replies }, false);
        loop {
            match context.read(&mut pipe) {
                Ok(message @ (Message::Text(_) | Message::Binary(_))) => {
                    let data = message.into_data();
                    match line_ends_alone(&data) {
                        None => messages.push(data),
                        Some(0 | 1) => {}
                        // RFC 5626's ping, which RFC 7118 §6 allows here.
                        Some(_) => write_message(context, PONG, pipe.output),
                    }
                }
                Ok(_) => {}
                Err(tungstenite::Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => {
                    return Some(heard);
                }
                Err(_) => return None,
            }
            heard = true;
        }
    }
}

/// A WebSocket that has closed takes none, which its next read reports.
fn write_message(context: &mut WebSocketContext, bytes: &[u8], output: &mut Vec<u8>) {
    let message =
        str::from_utf8(bytes).map_or_else(|_| Message::binary(bytes.to_vec()), Message::text);
    let pipe = &mut Pipe { input: &[], output };
    let _ = context.write(pipe, message).and_then(|()| context.flush(pipe));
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

/// Memory in the place of a socket.
struct Pipe<'a> {
    input: &'a [u8],
    output: &'a mut Vec<u8>,
}

impl Read for Pipe<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.input.is_empty() {
            Err(ErrorKind::WouldBlock.into())
        } else {
            self.input.read(buffer)
        }
    }
}

impl Write for Pipe<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
