//! An HTTP listener, with or without TLS.
//!
//! It holds only so many connections, in all and for each address, and each only for so long. That
//! keeps slow or idle clients from using up the descriptors that SIP needs.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::extract::connect_info::Connected;
use axum::serve::IncomingStream;
use capcast_model::Live;
use capcast_model::quota::Quotas;
use ipnet::IpNet;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

const HANDSHAKE: Duration = Duration::from_secs(10);
/// After this a connection is read no further, which ends one that sends its request slowly.
const LIFETIME: Duration = Duration::from_secs(30);

trait Transport: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Transport for T {}

/// Whom a listener lets in.
pub struct Admission {
    pub most_connections: usize,
    pub quotas: Arc<Quotas>,
    /// Exempt from the limits for each address.
    pub trusted_proxies: Vec<IpNet>,
}

pub struct Listener {
    admission: Admission,
    socket: TcpListener,
    /// For its certificate, if this listener has TLS.
    secured_by: Option<Live<Option<Arc<ServerConfig>>>>,
    room: Arc<Semaphore>,
    handshakes: JoinSet<Option<(Stream, Caller)>>,
}

impl Listener {
    pub fn new(
        socket: TcpListener,
        secured_by: Option<Live<Option<Arc<ServerConfig>>>>,
        admission: Admission,
    ) -> Self {
        Self {
            socket,
            secured_by,
            room: Semaphore::new(admission.most_connections).into(),
            admission,
            handshakes: JoinSet::new(),
        }
    }

    /// Past a limit, the connection is closed at once.
    fn begin(&mut self, stream: tokio::net::TcpStream, peer: SocketAddr) {
        let Ok(permit) = Arc::clone(&self.room).try_acquire_owned() else { return };
        let is_trusted =
            self.admission.trusted_proxies.iter().any(|network| network.contains(&peer.ip()));
        if !is_trusted && !self.admission.quotas.web_connections.acquire(peer.ip()) {
            return;
        }
        let quotas = Some(Arc::clone(&self.admission.quotas)).filter(|_| !is_trusted);
        let permit = Permit { _permit: permit, quotas, address: peer.ip() };
        let tls =
            self.secured_by.as_ref().map(|tls| Option::clone(&tls.load()).map(TlsAcceptor::from));
        let is_protected = tls.is_some() || is_trusted || peer.ip().to_canonical().is_loopback();
        self.handshakes.spawn(async move {
            let inner: Box<dyn Transport> = match tls {
                Some(acceptor) => {
                    Box::new(timeout(HANDSHAKE, acceptor?.accept(stream)).await.ok()?.ok()?)
                }
                None => Box::new(stream),
            };
            Some((
                Stream { inner, end: Box::pin(sleep(LIFETIME)), _permit: permit },
                Caller { address: peer, is_trusted, is_protected },
            ))
        });
    }
}

impl axum::serve::Listener for Listener {
    type Io = Stream;
    type Addr = Caller;

    async fn accept(&mut self) -> (Stream, Caller) {
        loop {
            tokio::select! {
                (stream, peer) = axum::serve::Listener::accept(&mut self.socket) => self.begin(stream, peer),
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(ready)) = finished {
                        return ready;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<Caller> {
        self.socket.local_addr().map(|address| Caller {
            address,
            is_trusted: true,
            is_protected: true,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub address: SocketAddr,
    pub is_trusted: bool,
    /// Over TLS, from loopback or from a trusted proxy.
    pub is_protected: bool,
}

impl Connected<IncomingStream<'_, Listener>> for Caller {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        *stream.remote_addr()
    }
}

pub struct Stream {
    inner: Box<dyn Transport>,
    end: Pin<Box<Sleep>>,
    _permit: Permit,
}

/// A connection's share of the limits.
struct Permit {
    _permit: OwnedSemaphorePermit,
    quotas: Option<Arc<Quotas>>,
    address: IpAddr,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.quotas.iter().for_each(|quotas| quotas.web_connections.release(self.address));
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        match self.end.as_mut().poll(context) {
            Poll::Ready(()) => Poll::Ready(Ok(())),
            Poll::Pending => Pin::new(&mut self.inner).poll_read(context, buffer),
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match Pin::new(&mut self.inner).poll_write(context, bytes) {
            Poll::Pending if self.end.as_mut().poll(context).is_ready() => {
                Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
            }
            written => written,
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
