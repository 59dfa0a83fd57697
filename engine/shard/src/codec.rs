//! TLS and WebSocket (RFC 7118), between a connection's socket and its SIP messages.
//!
//! Both work on memory alone, so the ring stays the only code that reads and writes sockets. The
//! notifier writes plain SIP and knows of neither.

use std::io;

use bytes::Bytes;
use capcast_notifier::outgoing::{BufferPool, Chunk};
use capcast_trust::Certificate;

use crate::greeting::Greeting;
use crate::tls_session::TlsSession;
use crate::websocket::WebSocket;

/// What is gathered for TLS at a time: a few records, which stay in the cache.
const GATHERED_BYTES: usize = 60_000;

#[derive(Default)]
pub struct Codec {
    /// Until the client's hello has come, when it makes way for `tls`.
    greeting: Option<Box<Greeting>>,
    tls: Option<TlsSession>,
    /// The hello has come, and waits for [`answer_hello`](Self::answer_hello).
    has_hello: bool,
    websocket: Option<Box<WebSocket>>,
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
        let websocket = is_websocket.then(Box::default);
        (greeting.is_some() || is_websocket).then(|| {
            Box::new(Self { greeting: greeting.map(Box::new), websocket, ..Self::default() })
        })
    }

    pub fn dialling(session: TlsSession) -> Box<Self> {
        let mut codec = Box::new(Self { tls: Some(session), ..Self::default() });
        codec.has_failed = codec.decrypt(&[], &mut Decoded::default()).is_err();
        codec
    }

    pub fn has_hello(&self) -> bool {
        self.has_hello
    }

    /// This is the dear part of a handshake, so the caller chooses when.
    pub fn answer_hello(&mut self) {
        self.has_hello = false;
        self.has_failed |= self.decrypt(&[], &mut Decoded::default()).is_err();
    }

    /// Whether SIP can be sent yet.
    pub fn is_open(&self) -> bool {
        self.greeting.is_none()
            && self.tls.as_ref().is_none_or(|session| !session.is_handshaking())
            && !self.websocket.as_deref().is_some_and(WebSocket::is_opening)
    }

    pub fn unfinished_bytes(&self) -> usize {
        self.unfinished + self.websocket.as_deref().map_or(0, WebSocket::unfinished_bytes)
    }

    /// TLS 1.2 takes no more once its keys are used up, though it can still be read.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn reply_bytes(&self) -> usize {
        self.replies
    }

    pub fn peer_certificates(&self) -> &[Certificate] {
        let chain = self.tls.as_ref().map(TlsSession::peer_certificates);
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

    fn decrypt(&mut self, bytes: &[u8], decoded: &mut Decoded) -> io::Result<()> {
        if let Some(greeting) = &mut self.greeting {
            self.tls = greeting.read(bytes, &mut self.output)?;
            self.has_hello = self.greeting.take_if(|_| self.tls.is_some()).is_some();
            return Ok(());
        }
        match &mut self.tls {
            None => decoded.stream.extend_from_slice(bytes),
            Some(session) if self.has_hello => session.put_aside(bytes)?,
            Some(session) => {
                decoded.stream.reserve(bytes.len());
                session.read(bytes, &mut decoded.stream, &mut self.output)?;
                decoded.has_ended = session.has_peer_closed();
            }
        }
        Ok(())
    }

    /// Takes more of the outgoing SIP stream, cut anywhere. The connection must be open.
    pub fn encode(&mut self, chunk: &Chunk) {
        if self.websocket.is_some() {
            return self.frame(|websocket, frames| {
                chunk.pieces().for_each(|piece| websocket.write_stream(piece, frames))
            });
        }
        if chunk.len() == chunk.text.len() {
            return self.encrypt(&chunk.text);
        }
        // So that small pieces share a record.
        let mut gathered = Vec::with_capacity(chunk.len().min(GATHERED_BYTES));
        for piece in chunk.pieces() {
            if gathered.len() + piece.len() > GATHERED_BYTES {
                self.encrypt(&gathered);
                gathered.clear();
            }
            gathered.extend_from_slice(piece);
        }
        self.encrypt(&gathered);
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
            _ if bytes.is_empty() => {}
            Some(session) => self.has_failed |= session.write(bytes, &mut self.output).is_err(),
            None => self.output.extend_from_slice(bytes),
        }
    }

    /// The last bytes of a connection: a WebSocket's Close (RFC 6455 §5.5.1), and TLS's close_notify
    /// (RFC 8446 §6.1).
    pub fn farewell(&mut self) -> Vec<u8> {
        self.frame(WebSocket::close);
        self.tls.iter_mut().for_each(|session| session.close(&mut self.output));
        self.take_output()
    }

    /// Before about so many bytes are encoded.
    pub fn make_room(&mut self, pool: &mut BufferPool, bytes: usize) {
        if self.output.is_empty() {
            self.output = pool.take(bytes);
        }
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        self.replies = 0;
        std::mem::take(&mut self.output)
    }
}
