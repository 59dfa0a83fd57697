//! Bytes on their way to a socket.
//!
//! NOTIFYs are written into buffers that the driver lends and later takes back. A large body is not
//! copied into them. Only its places are noted, and the kernel gathers it from the one copy that
//! all NOTIFYs share.

use bytes::Bytes;
use smallvec::SmallVec;

/// A larger body is sent from the one copy that all share. A smaller one is cheaper to copy.
const COPIED_BODY_BYTES: usize = 1500;
const SMALL_BUFFER_BYTES: usize = 2048;
/// A buffer with more room than this holds a batch, not a single message.
const LARGE_BUFFER_BYTES: usize = 32 << 10;
const SPARE_SMALL_BUFFERS: usize = 1024;
const SPARE_LARGE_BUFFERS: usize = 32;

/// Bytes of our own, and perhaps one shared body that stands in between, any number of times.
#[derive(Debug, Default)]
pub struct Chunk {
    pub text: Vec<u8>,
    insert: Option<Box<Insert>>,
}

#[derive(Debug)]
struct Insert {
    body: Bytes,
    /// Where in the text it goes.
    places: Vec<usize>,
}

impl From<Vec<u8>> for Chunk {
    fn from(text: Vec<u8>) -> Self {
        Self { text, insert: None }
    }
}

impl Chunk {
    #[inline]
    pub fn len(&self) -> usize {
        self.text.len()
            + self.insert.as_ref().map_or(0, |insert| insert.body.len() * insert.places.len())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Its bytes in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let (body, places) =
            self.insert.as_ref().map_or((&[][..], &[][..]), |it| (&it.body, &it.places));
        let starts = [0].iter().chain(places);
        let inserted =
            starts.zip(places).flat_map(move |(&start, &end)| [&self.text[start..end], body]);
        inserted
            .chain([&self.text[places.last().copied().unwrap_or(0)..]])
            .filter(|piece| !piece.is_empty())
    }
}

/// One datagram, or any number of messages for a stream.
#[derive(Debug, Default)]
pub struct Outgoing {
    finished: Vec<Chunk>,
    finished_bytes: usize,
    open: Chunk,
}

impl From<Vec<u8>> for Outgoing {
    fn from(text: Vec<u8>) -> Self {
        Self { open: text.into(), ..Self::default() }
    }
}

impl Outgoing {
    /// Where the next bytes are written.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.open.text
    }

    #[inline]
    pub fn push_body(&mut self, body: &Bytes) {
        if body.len() <= COPIED_BODY_BYTES {
            return self.open.text.extend_from_slice(body);
        }
        if self.open.insert.as_ref().is_some_and(|insert| !std::ptr::eq(&*insert.body, &**body)) {
            self.finished_bytes += self.open.len();
            self.finished.push(std::mem::take(&mut self.open));
        }
        let first = || Box::new(Insert { body: body.clone(), places: Vec::new() });
        self.open.insert.get_or_insert_with(first).places.push(self.open.text.len());
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.finished_bytes + self.open.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes, if they are in one piece.
    pub fn whole(&self) -> Option<&[u8]> {
        self.open.insert.is_none().then_some(&self.open.text)
    }

    #[inline]
    pub fn into_chunks(self) -> SmallVec<[Chunk; 1]> {
        if self.finished.is_empty() && !self.open.is_empty() {
            return [self.open].into();
        }
        self.finished.into_iter().chain((!self.open.is_empty()).then_some(self.open)).collect()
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
        self.spare(bytes).unwrap_or_else(|| Vec::with_capacity(bytes.max(SMALL_BUFFER_BYTES)))
    }

    /// The same if there is one, for another pool.
    pub fn spare(&mut self, bytes: usize) -> Option<Vec<u8>> {
        if bytes > LARGE_BUFFER_BYTES { self.large.pop() } else { self.small.pop() }
    }

    pub fn recycle(&mut self, Chunk { text: mut buffer, .. }: Chunk) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copied_and_shared_bodies_come_out_in_their_places() {
        let bodies = [(b'a', 10), (b'b', 5000), (b'c', 5000)]
            .map(|(byte, length)| Bytes::from(vec![byte; length]));
        let (mut out, mut expected) = (Outgoing::default(), Vec::new());
        for (head, body) in [("1", 0), ("2", 1), ("", 1), ("4", 0), ("5", 2), ("6", 1), ("7", 0)] {
            out.buffer().extend(head.bytes());
            out.push_body(&bodies[body]);
            expected.extend([head.as_bytes(), &bodies[body]].concat());
        }
        assert_eq!(out.len(), expected.len());
        assert_eq!(
            out.into_chunks().iter().flat_map(Chunk::pieces).collect::<Vec<_>>().concat(),
            expected
        );
    }
}
