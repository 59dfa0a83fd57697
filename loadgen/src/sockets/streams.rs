//! The crowd's TCP or TLS connections: either a few proxy links that people share, or one for each
//! person. A busy connection gets only one read in each turn, so that it cannot starve the others.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use capcast_client::Server;
use capcast_protocol::sip::{Frame, Framer};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use rustls::ClientConnection;
use socket2::{Domain, Socket, Type};

use super::{Receiver, Sockets, wait};

const READ_BYTES: usize = 256 << 10;
/// Left to grow, the buffer would hold tens of milliseconds of NOTIFYs ahead of each response.
const SOCKET_BYTES: usize = 1 << 20;

pub struct Streams {
    poll: Poll,
    events: Events,
    connections: Vec<Connection>,
    /// Those that may have more to read or to write. Each gets one read in a turn.
    busy: Vec<usize>,
    buffer: Vec<u8>,
}

struct Connection {
    stream: TcpStream,
    session: Option<Box<ClientConnection>>,
    source: SocketAddr,
    framer: Framer,
    unwritten: Vec<u8>,
    is_busy: bool,
    /// One with TLS is left alone until it has something to say, so that handshakes keep the
    /// requests' pace.
    is_used: bool,
}

impl Streams {
    /// One connection from each source address; `None` leaves it to the kernel.
    pub fn connect(
        named: &Server,
        server: SocketAddr,
        sources: impl Iterator<Item = Option<Ipv4Addr>>,
    ) -> Result<Self> {
        let (poll, mut connections) = (Poll::new()?, Vec::new());
        for source in sources {
            let mut stream =
                connect(server, source).with_context(|| format!("cannot connect to {server}"))?;
            poll.registry().register(
                &mut stream,
                Token(connections.len()),
                Interest::READABLE | Interest::WRITABLE,
            )?;
            let source = stream.local_addr()?;
            connections.push(Connection {
                stream,
                session: named.session(named.transport())?.map(Box::new),
                source,
                framer: Framer::default(),
                unwritten: Vec::new(),
                is_busy: false,
                is_used: !named.transport().is_secure(),
            });
        }
        Ok(Self {
            poll,
            events: Events::with_capacity(1024),
            connections,
            busy: Vec::new(),
            buffer: vec![0; READ_BYTES],
        })
    }

    fn index(&self, person: u32) -> usize {
        person as usize % self.connections.len()
    }
}

fn connect(server: SocketAddr, source: Option<Ipv4Addr>) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
    if let Some(source) = source {
        socket.bind(&SocketAddr::from((source, 0)).into())?;
    }
    socket.set_recv_buffer_size(SOCKET_BYTES)?;
    socket.connect_timeout(&server.into(), Duration::from_secs(10))?;
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    Ok(TcpStream::from_std(socket.into()))
}

/// Fills `buffer` as far as it can, since one read gives a record at most.
fn read_records(mut stream: impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = stream.read(buffer)?;
    while let Ok(length @ 1..) = stream.read(&mut buffer[filled..]) {
        filled += length;
    }
    Ok(filled)
}

impl Sockets for Streams {
    fn source(&self, person: u32) -> SocketAddr {
        self.connections[self.index(person)].source
    }

    fn send(&mut self, person: u32, bytes: &[u8]) -> Result<()> {
        let index = self.index(person);
        self.connections[index].is_used = true;
        self.connections[index].unwritten.extend_from_slice(bytes);
        self.connections[index].mark(index, &mut self.busy);
        Ok(())
    }

    fn exchange(&mut self, timeout: Duration, receiver: &mut Receiver) -> Result<()> {
        let timeout = if self.busy.is_empty() { timeout } else { Duration::ZERO };
        wait(&mut self.poll, &mut self.events, timeout)?;
        for Token(index) in self.events.iter().map(|event| event.token()) {
            self.connections[index].mark(index, &mut self.busy);
        }
        for index in std::mem::take(&mut self.busy) {
            let connection = &mut self.connections[index];
            connection.is_busy = false;
            if connection.read(&mut self.buffer, receiver)? {
                connection.mark(index, &mut self.busy);
            }
            connection.write()?;
        }
        Ok(())
    }
}

impl Connection {
    fn mark(&mut self, index: usize, busy: &mut Vec<usize>) {
        if self.is_used && !std::mem::replace(&mut self.is_busy, true) {
            busy.push(index);
        }
    }

    /// Tells whether there may be more.
    fn read(&mut self, buffer: &mut [u8], receiver: &mut Receiver) -> Result<bool> {
        let read = match &mut self.session {
            Some(session) => {
                read_records(rustls::Stream::new(&mut **session, &mut self.stream), buffer)
            }
            None => self.stream.read(buffer),
        };
        let length = match read {
            Ok(0) => bail!("the server closed a connection"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            read => read.context("a connection failed")?,
        };
        let is_more = length == buffer.len();
        self.framer.feed(&buffer[..length], |frame| {
            if let Frame::Message(message) = frame {
                receiver(message, None, &mut self.unwritten);
            }
        })?;
        Ok(is_more)
    }

    fn write(&mut self) -> Result<()> {
        loop {
            let outcome = match &mut self.session {
                Some(session) if session.wants_write() => {
                    session.write_tls(&mut self.stream).map(|_| 0)
                }
                _ if self.unwritten.is_empty() => return Ok(()),
                Some(session) if session.is_handshaking() => return Ok(()),
                Some(session) => session.writer().write(&self.unwritten),
                None => self.stream.write(&self.unwritten),
            };
            match outcome {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                taken => self.unwritten.drain(..taken.context("a connection failed")?),
            };
        }
    }
}
