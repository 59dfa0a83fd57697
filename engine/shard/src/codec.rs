//! TLS and WebSocket (RFC 7118), between a connection's socket and its SIP messages.
//!
//! Both work on memory alone, so the ring stays the only code that reads and writes sockets. The
//! notifier writes plain SIP and knows of neither.

use std::io;
use std::io::{IoSlice, Read, Write};

use bytes::Bytes;
use capcast_notifier::outgoing::{BufferPool, Chunk};
use capcast_trust::Certificate;
use smallvec::SmallVec;

use crate::greeting::Greeting;
use crate::websocket::WebSocket;

#[derive(Default)]
pub struct Codec {
    /// Until the client's hello has come, when it makes way for `tls`.
    greeting: Option<Box<Greeting>>,
    tls: Option<rustls::Connection>,
    websocket: Option<WebSocket>,
    /// For the socket: what the outermost layer has put out.
    output: Vec<u8>,
    /// Bytes taken in since the last from which TLS gave anything.
    unfinished: usize,
    /// What the layers have answered by themselves, and is still in `output`.
    replies: usize,
    has_failed: bool,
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

impl Codec {
    /// `None` if there is neither layer.
    pub fn accepting(greeting: Option<Greeting>, is_websocket: bool) -> Option<Box<Self>> {
        let websocket = is_websocket.then(WebSocket::default);
        (greeting.is_some() || is_websocket).then(|| {
            Box::new(Self { greeting: greeting.map(Box::new), websocket, ..Self::default() })
        })
    }

    pub fn dialling(session: rustls::ClientConnection) -> Box<Self> {
        let mut codec = Box::<Self>::default();
        codec.begin(session.into());
        codec
    }

    fn begin(&mut self, mut session: rustls::Connection) {
        // The caller gives only so much at a time.
        session.set_buffer_limit(None);
        (self.greeting, self.tls) = (None, Some(session));
    }

    /// Whether SIP can be sent yet.
    pub fn is_open(&self) -> bool {
        self.greeting.is_none()
            && self.tls.as_ref().is_none_or(|session| !session.is_handshaking())
            && !self.websocket.as_ref().is_some_and(WebSocket::is_opening)
    }

    pub fn unfinished_bytes(&self) -> usize {
        self.unfinished + self.websocket.as_ref().map_or(0, WebSocket::unfinished_bytes)
    }

    /// TLS 1.2 takes no more once its keys are used up, though it can still be read.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn reply_bytes(&self) -> usize {
        self.replies
    }

    pub fn peer_certificates(&self) -> &[Certificate] {
        let chain = self.tls.as_ref().and_then(|session| session.peer_certificates());
        capcast_trust::tls::proven(chain.unwrap_or_default())
    }

    /// After a fault the connection has ended, though there may be output that says why.
    pub fn decode(&mut self, bytes: &[u8]) -> Decoded {
        let (mut decoded, was_open) = (Decoded::default(), self.is_open());
        let is_sound = self.decrypt(bytes, &mut decoded).is_ok();
        let (is_whole, mut replies) = (!decoded.stream.is_empty(), Vec::new());
        if let Some(websocket) = &mut self.websocket {
            let stream = std::mem::take(&mut decoded.stream);
            decoded.has_ended |=
                websocket.read(&stream, &mut decoded.messages, &mut replies).is_none();
        }
        self.encrypt(&replies);
        self.replies += replies.len();
        self.unfinished =
            if is_whole || was_open != self.is_open() { 0 } else { self.unfinished + bytes.len() };
        decoded.has_ended |= !is_sound;
        decoded
    }

    fn decrypt(&mut self, mut bytes: &[u8], decoded: &mut Decoded) -> io::Result<()> {
        if let Some(greeting) = &mut self.greeting {
            let Some(session) = greeting.read(&mut bytes, &mut self.output)? else { return Ok(()) };
            self.begin(session.into());
        }
        let Some(session) = &mut self.tls else {
            decoded.stream.extend_from_slice(bytes);
            return Ok(());
        };
        loop {
            if !bytes.is_empty() {
                session.read_tls(&mut bytes)?;
            }
            let state = session.process_new_packets().map_err(io::Error::other)?;
            let start = decoded.stream.len();
            decoded.stream.resize(start + state.plaintext_bytes_to_read(), 0);
            session.reader().read_exact(&mut decoded.stream[start..])?;
            decoded.has_ended = state.peer_has_closed();
            if bytes.is_empty() || decoded.has_ended {
                return Ok(());
            }
        }
    }

    /// Takes more of the outgoing SIP stream, cut anywhere.
    pub fn encode(&mut self, chunk: &Chunk) {
        match &mut self.tls {
            // At once, so that small pieces share a record.
            Some(session) if self.websocket.is_none() => {
                let pieces: SmallVec<[_; 1]> = chunk.pieces().map(IoSlice::new).collect();
                self.has_failed |= session.writer().write_vectored(&pieces).is_err();
            }
            _ => self.frame(|websocket, frames| {
                chunk.pieces().for_each(|piece| websocket.write_stream(piece, frames))
            }),
        }
    }

    /// Puts a WebSocket message between two of the stream's.
    pub fn send_message(&mut self, text: &[u8]) {
        self.frame(|websocket, frames| websocket.write_message(text, frames));
    }

    fn frame(&mut self, write: impl FnOnce(&mut WebSocket, &mut Vec<u8>)) {
        let Some(websocket) = &mut self.websocket else { return };
        let mut frames = Vec::new();
        write(websocket, &mut frames);
        self.encrypt(&frames);
    }

    fn encrypt(&mut self, bytes: &[u8]) {
        match &mut self.tls {
            Some(session) => self.has_failed |= session.writer().write_all(bytes).is_err(),
            None => self.output.extend_from_slice(bytes),
        }
    }

    /// The last bytes of a connection: a WebSocket's Close (RFC 6455 §5.5.1), and TLS's close_notify
    /// (RFC 8446 §6.1).
    pub fn farewell(&mut self) -> Vec<u8> {
        self.frame(WebSocket::close);
        self.tls.iter_mut().for_each(|session| session.send_close_notify());
        self.take_output(&mut BufferPool::default(), 0)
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
