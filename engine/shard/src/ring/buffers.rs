//! Receive buffers that the kernel picks from when data arrives.
//!
//! An idle socket so holds none, which matters with many thousands of connections. A buffer is lent
//! to the caller until the next event, and then goes back to the kernel.

use std::io;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

/// Anonymous memory. Pages that are never written cost nothing.
struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

impl Mapping {
    fn new(length: usize) -> io::Result<Self> {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping, at an address of the kernel's choice, affects nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), length, access, kind, -1, 0) };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        start.map(|start| Self { start, length }).ok_or_else(io::Error::last_os_error)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is exactly what `new` mapped, and every slice of it borrows its owner.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.length) };
    }
}

pub struct BufferRing {
    entries: Mapping,
    buffers: Mapping,
    group: u16,
    /// A power of two.
    count: u16,
    buffer_bytes: usize,
    tail: u16,
    /// The buffer that the application is reading, and its filled length.
    lent: Option<(u16, usize)>,
}

impl BufferRing {
    /// # Safety
    ///
    /// The result must not be dropped while `uring` can still run an operation on this group.
    pub unsafe fn register(
        uring: &IoUring,
        group: u16,
        count: u16,
        buffer_bytes: usize,
    ) -> io::Result<Self> {
        let entries = Mapping::new(usize::from(count) * size_of::<BufRingEntry>())?;
        let buffers = Mapping::new(usize::from(count) * buffer_bytes)?;
        // SAFETY: `entries` is page-aligned and holds `count` entries; the caller keeps it alive.
        unsafe {
            uring.submitter().register_buf_ring_with_flags(
                entries.start.as_ptr() as u64,
                count,
                group,
                0,
            )?
        };
        let mut ring = Self { entries, buffers, group, count, buffer_bytes, tail: 0, lent: None };
        (0..count).for_each(|id| ring.provide(id));
        Ok(ring)
    }

    pub fn group(&self) -> u16 {
        self.group
    }

    /// Takes back the buffer that was lent before, and lends this one.
    ///
    /// # Safety
    ///
    /// A completion must have just handed over buffer `id`.
    pub unsafe fn lend(&mut self, id: u16, length: usize) -> &[u8] {
        assert!(
            id < self.count && length <= self.buffer_bytes,
            "the kernel names a buffer of ours"
        );
        self.take_back();
        self.lent = Some((id, length));
        self.lent()
    }

    pub fn lent(&self) -> &[u8] {
        // SAFETY: `lend` checked the bounds, and the kernel leaves the buffer alone until
        // `take_back`, which needs the borrow of this slice to have ended.
        self.lent.map_or(&[], |(id, length)| unsafe {
            std::slice::from_raw_parts(self.start_of(id), length)
        })
    }

    pub fn take_back(&mut self) {
        if let Some((id, _)) = self.lent.take() {
            self.provide(id);
        }
    }

    fn start_of(&self, id: u16) -> *const u8 {
        self.buffers.start.as_ptr().wrapping_add(usize::from(id) * self.buffer_bytes)
    }

    fn provide(&mut self, id: u16) {
        let first = self.entries.start.as_ptr().cast::<BufRingEntry>();
        // SAFETY: the index is within the ring. There are only `count` buffers, so the entry at the
        // tail is not one that the kernel has yet to read; and it reads none beyond the tail that
        // was last published.
        unsafe {
            let entry = &mut *first.add(usize::from(self.tail % self.count));
            entry.set_addr(self.start_of(id) as u64);
            entry.set_len(self.buffer_bytes as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            BufRingEntry::publish_tail(first, self.tail);
        }
    }
}
