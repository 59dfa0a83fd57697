//! A UDP, TCP or TLS path to one server.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use capcast_protocol::sip::{Frame, Framer, HostPort, Transport};
use capcast_trust::{Trust, tls};
use rustls::{ClientConfig, ClientConnection};

use crate::TRANSACTION_TIMEOUT;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Written `[udp:|tcp:|tls:]host[:port]`. TCP is the default.
#[derive(Clone, Debug)]
pub struct Server {
    pub transport: Transport,
    /// An IPv6 address keeps its brackets.
    pub host: String,
    pub port: u16,
    /// For TLS. Without it, the system's authorities are trusted and no certificate is presented.
    pub tls: Option<Arc<ClientConfig>>,
}

impl FromStr for Server {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let prefixed =
            text.split_once(':').and_then(|(name, rest)| Some((Transport::parse(name)?, rest)));
        let (transport, rest) = prefixed.unwrap_or((Transport::Tcp, text));
        let address = HostPort::parse(rest).filter(|_| !transport.is_websocket());
        let address =
            address.ok_or("write it like tls:alerts.example, tcp:192.0.2.1:5060 or udp:[::1]")?;
        Ok(Self {
            transport,
            host: address.host.to_owned(),
            port: address.port.unwrap_or(transport.default_port()),
            tls: None,
        })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}:{}", self.transport.lower(), self.host, self.port)
    }
}

impl Server {
    /// A TLS session to run over a new connection, if the transport is TLS.
    pub fn session(&self) -> io::Result<Option<ClientConnection>> {
        let config = match &self.tls {
            _ if !self.transport.is_secure() => return Ok(None),
            Some(config) => Arc::clone(config),
            None => tls::client(&Trust::default(), None).map_err(io::Error::other)?,
        };
        tls::connect(&config, &self.host).map(Some)
    }

    pub fn addresses(&self) -> io::Result<impl Iterator<Item = SocketAddr> + use<>> {
        format!("{}:{}", self.host, self.port).to_socket_addrs()
    }
}

enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream, Option<Box<ClientConnection>>, Framer),
}

pub(crate) struct Connection {
    socket: Socket,
    pub transport: Transport,
    pub local: SocketAddr,
    pub peer: SocketAddr,
    received: VecDeque<Vec<u8>>,
    buffer: Vec<u8>,
}

impl Connection {
    pub fn open(server: &Server) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for address in server.addresses()? {
            outcome = outcome.or_else(|_| Self::open_to(server, address));
        }
        outcome
    }

    fn open_to(server: &Server, address: SocketAddr) -> io::Result<Self> {
        let transport = server.transport;
        let (local, socket) = match transport {
            Transport::Udp => {
                let any: IpAddr = if address.is_ipv4() {
                    Ipv4Addr::UNSPECIFIED.into()
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                let socket = UdpSocket::bind((any, 0))?;
                socket.connect(address)?;
                (socket.local_addr()?, Socket::Udp(socket))
            }
            _ => {
                let mut stream = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
                stream.set_nodelay(true)?;
                stream.set_write_timeout(Some(TRANSACTION_TIMEOUT))?;
                stream.set_read_timeout(Some(CONNECT_TIMEOUT))?;
                let mut session = server.session()?.map(Box::new);
                while let Some(session) =
                    session.as_mut().filter(|session| session.is_handshaking())
                {
                    session.complete_io(&mut stream)?;
                }
                (stream.local_addr()?, Socket::Tcp(stream, session, Framer::default()))
            }
        };
        Ok(Self {
            socket,
            transport,
            local,
            peer: address,
            received: VecDeque::new(),
            buffer: vec![0; 1 << 16],
        })
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.socket {
            Socket::Udp(socket) => socket.send(bytes).map(drop),
            Socket::Tcp(stream, None, _) => stream.write_all(bytes),
            Socket::Tcp(stream, Some(session), _) => {
                let mut secured = rustls::Stream::new(&mut **session, stream);
                secured.write_all(bytes).and_then(|()| secured.flush())
            }
        }
    }

    /// The next message, or `None` at the deadline.
    pub fn receive(&mut self, deadline: Instant) -> io::Result<Option<Vec<u8>>> {
        while self.received.is_empty() {
            let Some(left) =
                deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
            else {
                break;
            };
            match self.read(left) {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
                    ) => {}
                outcome => outcome?,
            }
        }
        Ok(self.received.pop_front())
    }

    fn read(&mut self, timeout: Duration) -> io::Result<()> {
        match &mut self.socket {
            Socket::Udp(socket) => {
                socket.set_read_timeout(Some(timeout))?;
                let length = socket.recv(&mut self.buffer)?;
                self.received.push_back(self.buffer[..length].to_vec());
                Ok(())
            }
            Socket::Tcp(stream, session, framer) => {
                stream.set_read_timeout(Some(timeout))?;
                let outcome = match session {
                    Some(session) => {
                        rustls::Stream::new(&mut **session, stream).read(&mut self.buffer)
                    }
                    None => stream.read(&mut self.buffer),
                };
                // SIP messages give their length, so TLS need not say goodbye.
                let length = outcome.or_else(|error| {
                    if error.kind() == ErrorKind::UnexpectedEof { Ok(0) } else { Err(error) }
                })?;
                if length == 0 {
                    return Err(io::Error::other("the server closed the connection"));
                }
                let keep = |frame: Frame| {
                    if let Frame::Message(message) = frame {
                        self.received.push_back(message.bytes().to_vec());
                    }
                };
                framer.feed(&self.buffer[..length], keep).map_err(io::Error::other)
            }
        }
    }
}
