//! One connection's TLS, on memory alone.
//!
//! rustls's ordinary connection keeps 4 kB to read into, even while it is idle. This uses its
//! unbuffered one, and holds bytes only while a record is unfinished.

use std::io;
use std::sync::Arc;

use capcast_trust::Certificate;
use rustls::client::{ClientConnectionData, UnbufferedClientConnection};
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, UnbufferedStatus, WriteTraffic,
};
use rustls::{ClientConfig, CommonState, ServerConfig};

/// The largest handshake message that rustls takes, and a record after it.
const UNREAD_BYTES: usize = (64 + 18) << 10;
/// Room for what TLS adds to so many bytes: records' heads and tags, and a change of keys.
const fn overhead(bytes: usize) -> usize {
    128 + bytes / 256
}

pub struct TlsSession {
    side: Side,
    unread: Vec<u8>,
    has_peer_closed: bool,
    /// rustls must not be given anything after an error.
    has_failed: bool,
}

enum Side {
    Server(UnbufferedServerConnection),
    Client(UnbufferedClientConnection),
}

/// What is to be done once all that has come is dealt with.
enum Then<'a> {
    Rest,
    Write(&'a [u8]),
    Close,
}

impl TlsSession {
    pub fn accepting(config: Arc<ServerConfig>) -> io::Result<Self> {
        let connection = UnbufferedServerConnection::new(config).map_err(io::Error::other)?;
        Ok(Self::new(Side::Server(connection)))
    }

    pub fn dialling(config: &Arc<ClientConfig>, host: &str) -> io::Result<Self> {
        let name = capcast_trust::tls::server_name(host)?;
        let connection = UnbufferedClientConnection::new(Arc::clone(config), name);
        Ok(Self::new(Side::Client(connection.map_err(io::Error::other)?)))
    }

    fn new(side: Side) -> Self {
        Self { side, unread: Vec::new(), has_peer_closed: false, has_failed: false }
    }

    fn state(&self) -> &CommonState {
        match &self.side {
            Side::Server(connection) => connection,
            Side::Client(connection) => connection,
        }
    }

    pub fn is_handshaking(&self) -> bool {
        self.state().is_handshaking()
    }

    pub fn has_peer_closed(&self) -> bool {
        self.has_peer_closed
    }

    pub fn peer_certificates(&self) -> &[Certificate] {
        self.state().peer_certificates().unwrap_or_default()
    }

    /// Keeps bytes from the socket for the next [`read`](Self::read).
    pub fn put_aside(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.unread.extend_from_slice(bytes);
        self.check_unread()
    }

    /// Takes bytes from the socket. After a fault, `output` has the alert for it.
    pub fn read(
        &mut self,
        bytes: &[u8],
        plain: &mut Vec<u8>,
        output: &mut Vec<u8>,
    ) -> io::Result<()> {
        self.unread.extend_from_slice(bytes);
        self.run(Then::Rest, plain, output)?;
        self.check_unread()
    }

    /// Only after the handshake.
    pub fn write(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        self.run(Then::Write(bytes), &mut Vec::new(), output)
    }

    /// Writes close_notify, if the session has come far enough.
    pub fn close(&mut self, output: &mut Vec<u8>) {
        if !self.is_handshaking() {
            let _ = self.run(Then::Close, &mut Vec::new(), output);
        }
    }

    fn check_unread(&mut self) -> io::Result<()> {
        self.has_failed |= self.unread.len() > UNREAD_BYTES;
        if self.has_failed { Err(io::ErrorKind::InvalidData.into()) } else { Ok(()) }
    }

    fn run(&mut self, then: Then, plain: &mut Vec<u8>, output: &mut Vec<u8>) -> io::Result<()> {
        if self.has_failed {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let mut buffers = Buffers { unread: &mut self.unread, used: 0, plain, output };
        let ran = match &mut self.side {
            Side::Server(connection) => buffers.run(connection, then),
            Side::Client(connection) => buffers.run(connection, then),
        };
        let used = buffers.used;
        self.unread.drain(..used);
        if self.unread.is_empty() {
            self.unread = Vec::new();
        }
        self.has_failed = ran.is_err();
        ran.map(|has_closed| self.has_peer_closed |= has_closed)
    }
}

/// rustls has these methods on each side, but no trait for them.
trait Connection {
    type Data;

    fn process<'c, 'i>(&'c mut self, unread: &'i mut [u8]) -> UnbufferedStatus<'c, 'i, Self::Data>;

    fn has_output(&self) -> bool;
}

macro_rules! connection {
    ($side:ty, $data:ty) => {
        impl Connection for $side {
            type Data = $data;

            fn process<'c, 'i>(
                &'c mut self,
                unread: &'i mut [u8],
            ) -> UnbufferedStatus<'c, 'i, $data> {
                self.process_tls_records(unread)
            }

            fn has_output(&self) -> bool {
                self.wants_write()
            }
        }
    };
}

connection!(UnbufferedServerConnection, ServerConnectionData);
connection!(UnbufferedClientConnection, ClientConnectionData);

struct Buffers<'a> {
    unread: &'a mut [u8],
    used: usize,
    plain: &'a mut Vec<u8>,
    output: &'a mut Vec<u8>,
}

impl Buffers<'_> {
    /// Tells whether the peer's close_notify has come.
    fn run(&mut self, connection: &mut impl Connection, then: Then) -> io::Result<bool> {
        let ran = self.run_until_idle(connection, then);
        // An alert may be waiting. rustls gives that out before it looks at its input.
        while ran.is_err()
            && connection.has_output()
            && let Ok(ConnectionState::EncodeTlsData(data)) = connection.process(&mut []).state
        {
            encode(data, self.output);
        }
        ran
    }

    fn run_until_idle(&mut self, connection: &mut impl Connection, then: Then) -> io::Result<bool> {
        let mut has_closed = false;
        loop {
            let status = connection.process(&mut self.unread[self.used..]);
            self.used += status.discard;
            match (status.state.map_err(io::Error::other)?, &then) {
                (ConnectionState::ReadTraffic(mut traffic), _) => {
                    while let Some(record) = traffic.next_record() {
                        let record = record.map_err(io::Error::other)?;
                        self.used += record.discard;
                        self.plain.extend_from_slice(record.payload);
                    }
                }
                (ConnectionState::EncodeTlsData(data), _) => encode(data, self.output),
                (ConnectionState::TransmitTlsData(data), _) => data.done(),
                (ConnectionState::PeerClosed, _) => has_closed = true,
                (ConnectionState::WriteTraffic(traffic), _) => {
                    return encrypt(traffic, then, self.output).map(|()| has_closed);
                }
                (ConnectionState::BlockedHandshake | ConnectionState::Closed, Then::Rest) => {
                    return Ok(has_closed);
                }
                _ => return Err(io::ErrorKind::NotConnected.into()),
            }
        }
    }
}

fn encode<Data>(mut data: EncodeTlsData<Data>, output: &mut Vec<u8>) {
    let start = output.len();
    while let Err(EncodeError::InsufficientSize(lack)) = data.encode(&mut output[start..]) {
        output.resize(start + lack.required_size, 0);
    }
}

fn encrypt<Data>(
    mut traffic: WriteTraffic<Data>,
    then: Then,
    output: &mut Vec<u8>,
) -> io::Result<()> {
    let (start, mut room) = match then {
        Then::Rest => return Ok(()),
        Then::Write(bytes) => (output.len(), bytes.len() + overhead(bytes.len())),
        Then::Close => (output.len(), overhead(0)),
    };
    loop {
        output.resize(start + room, 0);
        let written = match then {
            Then::Write(bytes) => traffic.encrypt(bytes, &mut output[start..]),
            _ => traffic.queue_close_notify(&mut output[start..]),
        };
        output.truncate(start + written.as_ref().map_or(0, |&length| length));
        match written {
            Err(EncryptError::InsufficientSize(lack)) => room = lack.required_size,
            written => return written.map(drop).map_err(io::Error::other),
        }
    }
}
