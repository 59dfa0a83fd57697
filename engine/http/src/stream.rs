//! One HTTP connection, which ends when its client dawdles.
//!
//! Each request gets its time from its first byte, and each response and the silence after it get
//! theirs. So a request is never cut short because its connection is old.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use capcast_model::quota::Quotas;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep};

const PATIENCE: Duration = Duration::from_secs(30);
/// A client that keeps up 10 kB a second never runs out of time.
const TIME_PER_BYTE: Duration = Duration::from_micros(100);

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Transport for T {}

pub struct Stream {
    inner: Box<dyn Transport>,
    /// Whether the last bytes were the client's.
    is_receiving: bool,
    end: Pin<Box<Sleep>>,
    _permit: Permit,
}

/// A connection's share of the limits.
pub struct Permit {
    pub _permit: OwnedSemaphorePermit,
    pub quotas: Option<Arc<Quotas>>,
    pub address: IpAddr,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.quotas.iter().for_each(|quotas| quotas.web_connections.release(self.address));
    }
}

impl Stream {
    pub fn new(inner: Box<dyn Transport>, permit: Permit) -> Self {
        Self { inner, is_receiving: false, end: Box::pin(sleep(PATIENCE)), _permit: permit }
    }

    fn note_progress(&mut self, is_receiving: bool, bytes: usize) {
        let most = Instant::now() + PATIENCE;
        let earned = self.end.deadline() + TIME_PER_BYTE * bytes as u32;
        let is_same = std::mem::replace(&mut self.is_receiving, is_receiving) == is_receiving;
        self.end.as_mut().reset(if is_same { earned.min(most) } else { most });
    }

    fn within_time<T>(
        &mut self,
        context: &mut Context,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match poll {
            Poll::Pending => {
                self.end.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
            }
            done => done,
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.inner).poll_read(context, buffer);
        match buffer.filled().len() - before {
            // This reads as the end of the stream.
            0 if read.is_pending() => return self.end.as_mut().poll(context).map(Ok),
            0 => {}
            bytes => self.note_progress(true, bytes),
        }
        read
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.inner).poll_write(context, bytes);
        let written = ready!(self.within_time(context, poll))?;
        self.note_progress(false, written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.inner).poll_flush(context);
        self.within_time(context, poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.inner).poll_shutdown(context);
        self.within_time(context, poll)
    }
}
