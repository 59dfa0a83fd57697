//! An HTTP listener, with or without TLS, that holds only so many connections for only so long.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::extract::connect_info::Connected;
use axum::serve::IncomingStream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::access::LivePolicy;
use crate::limits;

const HANDSHAKE: Duration = Duration::from_secs(10);
/// After this a connection is read no further, which ends one that sends its request slowly.
const LIFETIME: Duration = Duration::from_secs(30);

trait Transport: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Transport for T {}

pub struct Listener {
    socket: TcpListener,
    /// For its certificate, if this listener has TLS.
    secured_by: Option<LivePolicy>,
    room: Arc<Semaphore>,
    handshakes: JoinSet<Option<(Stream, SocketAddr)>>,
}

impl Listener {
    pub fn new(socket: TcpListener, secured_by: Option<LivePolicy>) -> Self {
        Self {
            socket,
            secured_by,
            room: Semaphore::new(limits::HTTP_CONNECTIONS).into(),
            handshakes: JoinSet::new(),
        }
    }

    /// Past the limit, the connection is closed at once.
    fn begin(&mut self, stream: tokio::net::TcpStream, peer: SocketAddr) {
        let Ok(permit) = Arc::clone(&self.room).try_acquire_owned() else { return };
        let tls = self.secured_by.as_ref().map(|policy| {
            policy.load().tls.as_ref().map(|tls| TlsAcceptor::from(Arc::clone(&tls.web)))
        });
        self.handshakes.spawn(async move {
            let inner: Box<dyn Transport> = match tls {
                Some(acceptor) => {
                    Box::new(timeout(HANDSHAKE, acceptor?.accept(stream)).await.ok()?.ok()?)
                }
                None => Box::new(stream),
            };
            Some((Stream { inner, end: Box::pin(sleep(LIFETIME)), _permit: permit }, peer))
        });
    }
}

impl axum::serve::Listener for Listener {
    type Io = Stream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Stream, SocketAddr) {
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

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}

#[derive(Clone, Copy)]
pub struct Peer(pub SocketAddr);

impl Connected<IncomingStream<'_, Listener>> for Peer {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        Self(*stream.remote_addr())
    }
}

pub struct Stream {
    inner: Box<dyn Transport>,
    end: Pin<Box<Sleep>>,
    _permit: OwnedSemaphorePermit,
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
