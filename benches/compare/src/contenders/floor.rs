//! Measures the floor, which is the least that any server must do: send bytes of a NOTIFY's size,
//! and read the answers.
//!
//! It sends one ready-made NOTIFY over and over, from the CPU's cache, and does not look at what
//! comes back. With nothing to do it sleeps briefly, which is cheaper than being woken for each
//! packet.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{Access, Makeup, Package, Session, acknowledge};
use capcast_protocol::sip::Message;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};
use socket2::SockRef;

use super::Sample;
use crate::machine::{Machine, pin, thread_cpu_time};

const WRITE_BYTES: usize = 256 << 10;
const ANSWER_BYTES: usize = 1024;
const DATAGRAMS_PER_CALL: usize = 64;
/// Unanswered datagrams: as many as the socket has room for answers.
const WINDOW: usize = 2048;
const SOCKET_BYTES: usize = 4 << 20;
const POLL_INTERVAL: Duration = Duration::from_micros(300);

trait Loop: Send {
    /// Sends and reads what it can. Gives `None` when all is answered, or else whether it did
    /// anything.
    fn turn(&mut self) -> Result<Option<bool>>;
}

/// `notify` is one that capcast sent to such a crowd.
pub fn measure(machine: &Machine, crowd: Makeup, notify: &[u8]) -> Result<Sample> {
    let address = machine.server_address()?;
    let (listener, server) = (
        machine.on_server_side(|| Ok(TcpListener::bind(address)?))?,
        address.to_string().parse().map_err(anyhow::Error::msg)?,
    );
    SockRef::from(&listener).listen(i32::MAX)?;
    let count = match crowd.access {
        Access::Tcp => crowd.subscribers,
        Access::Proxy => crowd.proxy_links,
        Access::Udp | Access::UdpProxy => 0,
    };
    let accepting = std::thread::spawn(move || accept(&listener, count));
    let mut session = Session::open(&server, Package::Alerts(String::new()), crowd)?;
    let streams = accepting.join().expect("accepting does not panic")?;
    let mut floor: Box<dyn Loop> = match crowd.access {
        Access::Udp => {
            Box::new(machine.on_server_side(|| Datagrams::new(address, session.sources(), notify))?)
        }
        Access::Tcp => {
            Box::new(Connections { streams, notify: notify.to_vec(), sent: 0, answered: 0 })
        }
        _ => Box::new(Streams::new(streams, crowd, notify)?),
    };
    let (core, crowd_before) = (machine.server_core, thread_cpu_time()?);
    let sending = std::thread::spawn(move || {
        pin(&[core])?;
        let (started, before) = (Instant::now(), thread_cpu_time()?);
        while let Some(did_anything) = floor.turn()? {
            if !did_anything {
                ensure!(started.elapsed() < crowd.patience, "the floor's answers did not all come");
                std::thread::sleep(POLL_INTERVAL);
            }
        }
        Ok((thread_cpu_time()? - before, started.elapsed(), floor))
    });
    while !sending.is_finished() {
        session.turn()?;
    }
    let (cpu, wall, _still_open) = sending.join().expect("sending does not panic")?;
    let [cpu, crowd_cpu] = [cpu, thread_cpu_time()? - crowd_before]
        .map(|time| microseconds_each(time, crowd.subscribers.into()));
    Ok(Sample { cpu, crowd_cpu, last_ms: wall.as_secs_f64() * 1e3, ..Sample::default() })
}

fn accept(listener: &TcpListener, count: u32) -> io::Result<Vec<TcpStream>> {
    let accept = |_| {
        let (stream, _) = listener.accept()?;
        stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true)).map(|()| stream)
    };
    (0..count).map(accept).collect()
}

/// One write and one read for each. All are written first, so that few reads come too early.
struct Connections {
    streams: Vec<TcpStream>,
    notify: Vec<u8>,
    sent: usize,
    answered: usize,
}

impl Loop for Connections {
    fn turn(&mut self) -> Result<Option<bool>> {
        if let Some(mut stream) = self.streams.get(self.sent) {
            self.sent += 1;
            return Ok(stream.write_all(&self.notify).map(|()| Some(true))?);
        }
        let Some(mut stream) = self.streams.get(self.answered) else { return Ok(None) };
        let is_answered = match stream.read(&mut [0; ANSWER_BYTES]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            read => read.map(|_| true)?,
        };
        self.answered += usize::from(is_answered);
        Ok(Some(is_answered))
    }
}

struct Streams {
    /// With the bytes that each has yet to write, and to read.
    links: Vec<(TcpStream, usize, usize)>,
    notifies: Vec<u8>,
    notify_bytes: usize,
    answers: Vec<u8>,
}

impl Streams {
    fn new(streams: Vec<TcpStream>, crowd: Makeup, notify: &[u8]) -> Result<Self> {
        let (each, mut answer) = ((crowd.subscribers / crowd.proxy_links) as usize, Vec::new());
        acknowledge(&mut answer, &Message::parse(notify).context("capcast sent no NOTIFY")?);
        let link = |stream| (stream, each * notify.len(), each * answer.len());
        Ok(Self {
            links: streams.into_iter().map(link).collect(),
            notifies: notify.repeat(WRITE_BYTES.div_ceil(notify.len())),
            notify_bytes: notify.len(),
            answers: vec![1; WRITE_BYTES],
        })
    }
}

impl Loop for Streams {
    fn turn(&mut self) -> Result<Option<bool>> {
        let or_nothing = |outcome: io::Result<usize>| match outcome {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            outcome => outcome,
        };
        let mut is_busy = false;
        for (stream, unwritten, unread) in &mut self.links {
            let rest = &self.notifies[unwritten.next_multiple_of(self.notify_bytes) - *unwritten..];
            let rest = &rest[..rest.len().min(*unwritten)];
            let written = if rest.is_empty() { 0 } else { or_nothing(stream.write(rest))? };
            let read = or_nothing(stream.read(&mut self.answers))?;
            (*unwritten, *unread) = (*unwritten - written, *unread - read);
            is_busy |= written > 0 || read == self.answers.len();
        }
        Ok(self.links.iter().any(|&(.., unread)| unread > 0).then_some(is_busy))
    }
}

struct Datagrams {
    socket: UdpSocket,
    peers: Vec<Option<SockaddrStorage>>,
    notify: Vec<u8>,
    answers: Vec<[u8; ANSWER_BYTES]>,
    sent: usize,
    answered: usize,
}

impl Datagrams {
    fn new(
        address: SocketAddr,
        peers: impl Iterator<Item = SocketAddr>,
        notify: &[u8],
    ) -> Result<Self> {
        let socket = UdpSocket::bind(address)?;
        SockRef::from(&socket).set_recv_buffer_size(SOCKET_BYTES)?;
        let (peers, answers) = (
            peers.map(|peer| Some(peer.into())).collect(),
            vec![[1; ANSWER_BYTES]; DATAGRAMS_PER_CALL],
        );
        Ok(Self { socket, peers, notify: notify.to_vec(), answers, sent: 0, answered: 0 })
    }
}

impl Loop for Datagrams {
    fn turn(&mut self) -> Result<Option<bool>> {
        let headers = || MultiHeaders::<SockaddrStorage>::preallocate(DATAGRAMS_PER_CALL, None);
        let (socket, end) =
            (self.socket.as_raw_fd(), self.peers.len().min(self.sent + DATAGRAMS_PER_CALL));
        let may_send = self.sent < end && end - self.answered <= WINDOW;
        if may_send {
            let (peers, bodies) =
                (&self.peers[self.sent..end], [[IoSlice::new(&self.notify)]; DATAGRAMS_PER_CALL]);
            self.sent += sendmmsg(
                socket,
                &mut headers(),
                &bodies[..peers.len()],
                peers,
                [],
                MsgFlags::empty(),
            )?
            .count();
        }
        let mut buffers: Vec<_> =
            self.answers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let read =
            match recvmmsg(socket, &mut headers(), &mut buffers, MsgFlags::MSG_DONTWAIT, None) {
                Err(Errno::EAGAIN) => 0,
                read => read?.count(),
            };
        self.answered += read;
        Ok((self.answered < self.peers.len()).then_some(may_send || read == DATAGRAMS_PER_CALL))
    }
}
