//! Sends and receives whole SIP messages over UDP, TCP or TLS, behind one blocking interface. A
//! server may have several addresses, and they are tried in order until one works. On TCP and TLS,
//! keep-alives reveal a peer that has gone silent without closing the connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use capcast_protocol::sip::{Frame, Framer, Status, Transport};
use rustls::ClientConnection;

use crate::dns::Hop;
use crate::{Error, Server, TRANSACTION_TIMEOUT};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the other end may take to acknowledge a keep-alive, or to answer it (RFC 5626 §4.4.1).
const PING_TIMEOUT: Duration = Duration::from_secs(10);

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
    /// When the first keep-alive left after anything was last heard.
    pinged_at: Option<Instant>,
    answers_pings: bool,
}

impl Connection {
    /// To the first of the server's hops that takes it. Each of the caller's earlier `failures`
    /// sends one hop to the back of the line.
    pub fn open(server: &Server, failures: usize) -> io::Result<Self> {
        let mut hops = server.hops()?;
        let passed_over = failures % hops.len();
        hops.rotate_left(passed_over);
        let first = Self::open_to(server, hops[0], CONNECT_TIMEOUT);
        hops[1..].iter().fold(first, |outcome, &hop| {
            outcome.or_else(|_| Self::open_to(server, hop, CONNECT_TIMEOUT))
        })
    }

    /// If one hop is silent or unavailable, the next is tried (RFC 3263 §4.3). They share the time
    /// until any `deadline`, and `attempt` is told when its own is up.
    pub fn try_each<T>(
        server: &Server,
        hops: io::Result<Vec<Hop>>,
        deadline: Option<Instant>,
        mut attempt: impl FnMut(Self, Instant) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (hops, mut failure) = (hops.map_err(|error| server.unreachable(error))?, None);
        for (tried, &hop) in hops.iter().enumerate() {
            let hops_left =
                hops[tried..].iter().filter(|(transport, _)| *transport == hop.0).count() as u32;
            let share = deadline.map_or(TRANSACTION_TIMEOUT, |at| {
                at.saturating_duration_since(Instant::now()) / hops_left
            });
            let until = Instant::now() + share;
            let opened =
                Self::open_to(server, hop, share).map_err(|error| server.unreachable(error));
            // A 503 tells the user more than silence does, so it replaces any earlier failure.
            match opened.and_then(|connection| attempt(connection, until)) {
                Err(error @ Error::Refused { status: Status::UNAVAILABLE, .. }) => {
                    failure = Some(error)
                }
                Err(error @ (Error::Unreachable(..) | Error::Timeout(_))) => {
                    failure = failure.or(Some(error))
                }
                outcome => return outcome,
            }
        }
        Err(failure.expect("a server has a hop"))
    }

    fn open_to(server: &Server, (transport, address): Hop, patience: Duration) -> io::Result<Self> {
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
                let patience = patience.min(CONNECT_TIMEOUT);
                let mut stream = TcpStream::connect_timeout(&address, patience)?;
                stream.set_nodelay(true)?;
                stream.set_write_timeout(Some(TRANSACTION_TIMEOUT))?;
                stream.set_read_timeout(Some(patience))?;
                let mut session = server.session(transport)?.map(Box::new);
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
            pinged_at: None,
            answers_pings: false,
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

    /// Sends a keep-alive. From then on a connection that falls silent fails.
    pub fn ping(&mut self) -> io::Result<()> {
        if let Socket::Tcp(stream, ..) = &self.socket {
            socket2::SockRef::from(stream).set_tcp_user_timeout(Some(PING_TIMEOUT))?;
            self.pinged_at.get_or_insert_with(Instant::now);
        }
        self.send(b"\r\n\r\n")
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
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    self.check_pong()?
                }
                outcome => outcome?,
            }
        }
        Ok(self.received.pop_front())
    }

    /// Not every server answers keep-alives, but one that has done so must go on.
    fn check_pong(&self) -> io::Result<()> {
        match self.pinged_at {
            Some(at) if self.answers_pings && at.elapsed() > PING_TIMEOUT => {
                Err(io::Error::other("the server has stopped answering keep-alives"))
            }
            _ => Ok(()),
        }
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
                self.answers_pings |=
                    self.pinged_at.take().is_some() && self.buffer[..length] == *b"\r\n";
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

impl Drop for Connection {
    /// RFC 8446 §6.1. It does not wait for a server that has stopped reading.
    fn drop(&mut self) {
        if let Socket::Tcp(stream, Some(session), _) = &mut self.socket {
            session.send_close_notify();
            let _ = stream.set_nonblocking(true).and_then(|()| session.write_tls(stream));
        }
    }
}
