//! Bytes on their way to a socket, in buffers that are used again and again.

use std::ops::Deref;

use bytes::Bytes;
use smallvec::SmallVec;

/// A larger body is sent from the one copy that all share. A smaller one is cheaper to copy.
const COPIED_BODY_BYTES: usize = 16 << 10;
const SMALL_BUFFER_BYTES: usize = 2048;
/// A buffer with more room than this holds a batch, not a single message.
const LARGE_BUFFER_BYTES: usize = 32 << 10;
const SPARE_SMALL_BUFFERS: usize = 1024;
const SPARE_LARGE_BUFFERS: usize = 32;

#[derive(Debug)]
pub enum Chunk {
    Owned(Vec<u8>),
    Shared(Bytes),
}

impl Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// One datagram, or any number of messages for a stream.
#[derive(Debug, Default)]
pub struct Outgoing {
    finished: Vec<Chunk>,
    finished_bytes: usize,
    open: Vec<u8>,
}

impl From<Vec<u8>> for Outgoing {
    fn from(open: Vec<u8>) -> Self {
        Self { open, ..Self::default() }
    }
}

impl Outgoing {
    /// Where the next bytes are written.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.open
    }

    pub fn push_body(&mut self, body: &Bytes) {
        if body.len() <= COPIED_BODY_BYTES {
            self.open.extend_from_slice(body);
        } else {
            self.finished_bytes += self.open.len() + body.len();
            self.finished.extend([
                Chunk::Owned(std::mem::take(&mut self.open)),
                Chunk::Shared(body.clone()),
            ]);
        }
    }

    pub fn len(&self) -> usize {
        self.finished_bytes + self.open.len()
    }

    pub fn into_chunks(self) -> SmallVec<[Chunk; 1]> {
        let open = (!self.open.is_empty()).then_some(Chunk::Owned(self.open));
        self.finished.into_iter().chain(open).collect()
    }
}

/// Spare buffers. The last one returned is the next one lent, while it is still in the cache.
#[derive(Debug, Default)]
pub struct BufferPool {
    small: Vec<Vec<u8>>,
    large: Vec<Vec<u8>>,
}

impl BufferPool {
    /// An empty buffer for about this many bytes.
    pub fn take(&mut self, bytes: usize) -> Vec<u8> {
        let spares = if bytes > LARGE_BUFFER_BYTES { &mut self.large } else { &mut self.small };
        spares.pop().unwrap_or_else(|| Vec::with_capacity(bytes.max(SMALL_BUFFER_BYTES)))
    }

    pub fn recycle(&mut self, chunk: Chunk) {
        let Chunk::Owned(mut buffer) = chunk else { return };
        let (spares, most) = match buffer.capacity() {
            ..SMALL_BUFFER_BYTES => return,
            SMALL_BUFFER_BYTES..=LARGE_BUFFER_BYTES => (&mut self.small, SPARE_SMALL_BUFFERS),
            _ => (&mut self.large, SPARE_LARGE_BUFFERS),
        };
        if spares.len() < most {
            buffer.clear();
            spares.push(buffer);
        }
    }
}
