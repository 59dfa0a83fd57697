//! Opens and tunes sockets.
//!
//! Each shard has its own socket for every listener, and the kernel shares the peers out among them
//! (`SO_REUSEPORT`). So the shards need no lock to receive.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::sip::Transport;
use capcast_xdp::{Interface, Queue};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, TcpKeepalive, Type};

/// A killed engine's ring can hold its ports for a moment after the process has gone.
const BIND_TIMEOUT: Duration = Duration::from_secs(3);
const BIND_PAUSE: Duration = Duration::from_millis(25);
const DATAGRAM_BUFFER_BYTES: usize = 8 << 20;
/// What the kernel charges a receive buffer for one answer, generously.
const ANSWER_BYTES: usize = 2048;
/// What the kernel may hold of a connection beyond what is on the wire. Nothing can overtake that,
/// neither a graver alert nor a response.
const UNSENT_BYTES: u32 = 512 << 10;
/// The kernel cuts this to `net.core.somaxconn`, which so decides alone.
const BACKLOG: i32 = i32::MAX;
/// Finds dead peers, and keeps a NAT's mapping alive between refreshes.
const KEEPALIVE: Duration = Duration::from_secs(120);

/// One shard's listeners, the UDP ones with the addresses that they are bound to.
#[derive(Default)]
pub struct Sockets {
    pub udp: Vec<(Socket, SocketAddr)>,
    /// With what runs over each one's connections.
    pub tcp: Vec<(Socket, Transport)>,
    /// What it takes goes round the UDP sockets.
    pub xdp: Option<Queue>,
}

impl Sockets {
    /// How many unanswered NOTIFYs the UDP sockets have room for.
    pub fn answer_window(&self) -> u32 {
        window_for(self.smallest_buffer(Socket::recv_buffer_size).unwrap_or(usize::MAX))
    }

    /// The kernel grants less than it is asked for without a word.
    pub fn report_buffers(&self) {
        let buffers = [
            ("receive", "rmem_max", self.smallest_buffer(Socket::recv_buffer_size)),
            ("send", "wmem_max", self.smallest_buffer(Socket::send_buffer_size)),
        ];
        for (name, setting, size) in buffers {
            // It doubles what it grants, for its own bookkeeping.
            if let Some(bytes) = size.map(|it| it / 2).filter(|&it| it < DATAGRAM_BUFFER_BYTES) {
                tracing::warn!(
                    "the kernel cut the UDP {name} buffer to {bytes} bytes, which can slow a fan-out; set net.core.{setting} to {DATAGRAM_BUFFER_BYTES} or more"
                );
            }
        }
        if !self.udp.is_empty() {
            METRICS.udp_answer_window.set(self.answer_window().into());
        }
    }

    fn smallest_buffer(&self, size: impl Fn(&Socket) -> io::Result<usize>) -> Option<usize> {
        self.udp.iter().filter_map(|(socket, _)| size(socket).ok()).min()
    }
}

fn window_for(buffer_bytes: usize) -> u32 {
    (buffer_bytes / ANSWER_BYTES).clamp(1, 4096) as u32
}

/// Adds a socket for this listener to each shard's, and gives its address with any port 0 chosen.
pub fn bind(
    transport: Transport,
    address: SocketAddr,
    shards: &mut [Sockets],
) -> anyhow::Result<SocketAddr> {
    let mut bound = address;
    for (number, sockets) in shards.iter_mut().enumerate() {
        // The first socket shares its port only once it has it. Otherwise a second engine would
        // quietly take half of a running one's traffic.
        let socket = with_retries(transport, address, || {
            let socket = open(transport, bound)?;
            socket.set_reuse_port(number > 0)?;
            socket.bind(&bound.into())?;
            socket.set_reuse_port(true)?;
            if transport != Transport::Udp {
                socket.listen(BACKLOG)?;
            }
            Ok(socket)
        })?;
        bound = socket.local_addr()?.as_socket().unwrap_or(bound);
        match transport {
            Transport::Udp => sockets.udp.push((socket, bound)),
            _ => sockets.tcp.push((socket, transport)),
        }
    }
    Ok(bound)
}

/// Gives each shard the interface's queue of its own number. One that gets none uses its sockets, and
/// the operator is told why.
pub fn attach_xdp(name: &str, shards: &mut [Sockets]) {
    let listeners = shards.iter().take(1).flat_map(|it| &it.udp).map(|&(_, address)| address);
    let interface = Interface::attach(name, &listeners.collect::<Vec<_>>(), shards.len() as u32);
    let outcome = interface.and_then(|interface| {
        (0..).zip(&mut *shards).try_for_each(|(number, sockets)| {
            interface.queue(number).map(|queue| sockets.xdp = Some(queue))
        })
    });
    let without = shards.iter().filter(|sockets| sockets.xdp.is_none()).count();
    METRICS.xdp_shards_without.set(without as i64);
    if let Some(queue) = shards.first().and_then(|sockets| sockets.xdp.as_ref()) {
        let mode = if queue.is_zero_copy() { "zero copy" } else { "copy" };
        tracing::info!(shards = shards.len() - without, "AF_XDP on {name}, in {mode} mode");
    }
    if let Err(error) = outcome {
        tracing::error!(
            shards = without,
            "sockets are used in place of AF_XDP on {name}: {error:#}"
        );
    }
}

/// A listener that is not a shard's. On `[::]` it also takes IPv4, unless the system says otherwise.
pub fn bind_tcp(address: SocketAddr) -> anyhow::Result<std::net::TcpListener> {
    with_retries(Transport::Tcp, address, || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG).map(|()| socket.into())
    })
}

fn with_retries<T>(
    transport: Transport,
    address: SocketAddr,
    bind: impl Fn() -> io::Result<T>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + BIND_TIMEOUT;
    let error = loop {
        match bind() {
            Ok(socket) => return Ok(socket),
            Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(BIND_PAUSE)
            }
            Err(error) => break error,
        }
    };
    let (name, port) = (transport.lower(), address.port());
    let kind = if transport == Transport::Udp { "udp" } else { "tcp" };
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => format!(
            "Stop the program that has it (`ss -lnp --{kind} sport = {port}` names it), or choose another port"
        ),
        ErrorKind::PermissionDenied => {
            "Choose a port above 1023, or grant CAP_NET_BIND_SERVICE".to_owned()
        }
        _ => "Choose an address that this machine has".to_owned(),
    };
    Err(anyhow!("cannot listen on {name}:{address}: {error}. {remedy}"))
}

fn open(transport: Transport, address: SocketAddr) -> io::Result<Socket> {
    let kind = if transport == Transport::Udp { Type::DGRAM } else { Type::STREAM };
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if transport != Transport::Udp {
        socket.set_reuse_address(true)?;
        // Accepted connections inherit these.
        tune_stream(&socket)?;
        return Ok(socket);
    }
    socket.set_recv_buffer_size(DATAGRAM_BUFFER_BYTES)?;
    socket.set_send_buffer_size(DATAGRAM_BUFFER_BYTES)?;
    setsockopt(&socket, sockopt::UdpGroSegment, &true)?;
    // A listener on every address must learn which one was reached, to answer from it.
    match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?
        }
        IpAddr::V6(ip) if ip.is_unspecified() => {
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?
        }
        _ => {}
    }
    Ok(socket)
}

/// A socket for a connection that leaves from `local`, or `from_anywhere` in its family.
pub fn outbound(local: IpAddr, from_anywhere: bool) -> io::Result<Socket> {
    let local = SocketAddr::new(local, 0);
    let socket = Socket::new(Domain::for_address(local), Type::STREAM, None)?;
    tune_stream(&socket)?;
    if !from_anywhere {
        setsockopt(&socket, sockopt::IpBindAddressNoPort, &true)?;
        socket.bind(&local.into())?;
    }
    Ok(socket)
}

fn tune_stream(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_answers_of_a_whole_window_fit_a_buffer_of_the_default_size() {
        let mut shards = [Sockets::default()];
        let address = bind(Transport::Udp, ([127, 0, 0, 1], 0).into(), &mut shards).unwrap();
        let ([sockets], phone) = (&shards, std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
        let socket = std::net::UdpSocket::from(sockets.udp[0].0.try_clone().unwrap());
        sockets.udp[0].0.set_recv_buffer_size(212_992).unwrap();
        socket.set_nonblocking(true).unwrap();

        let window = sockets.answer_window() as usize;
        (0..window).for_each(|_| assert_eq!(phone.send_to(&[0; 500], address).unwrap(), 500));
        assert_eq!(std::iter::from_fn(|| socket.recv(&mut [0; 500]).ok()).count(), window);
    }
}
