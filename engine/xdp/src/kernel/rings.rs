//! The memory that an AF_XDP socket shares with the kernel: its frames, and four rings.
//!
//! Each ring has one producer and one consumer, of which the kernel is one. An entry belongs to the
//! producer until it has moved its counter past it, and then to the consumer until that has too.

use std::io;
use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub struct Mapping {
    pub start: *mut u8,
    pub bytes: usize,
}

// SAFETY: the memory is not tied to a thread, and only its owner reaches it.
unsafe impl Send for Mapping {}

impl Mapping {
    /// Of a socket at an offset, or else of fresh memory.
    pub fn new(bytes: usize, of: Option<(RawFd, i64)>) -> io::Result<Self> {
        let kind =
            if of.is_some() { libc::MAP_SHARED } else { libc::MAP_PRIVATE | libc::MAP_ANONYMOUS };
        let ((file, offset), access) = (of.unwrap_or((-1, 0)), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the kernel chooses the place, so nothing of ours is overwritten.
        match unsafe {
            libc::mmap(std::ptr::null_mut(), bytes, access, kind | libc::MAP_POPULATE, file, offset)
        } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self { start: start.cast(), bytes }),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing that was lent out outlives the mapping. The kernel has its own hold on it.
        unsafe { libc::munmap(self.start.cast(), self.bytes) };
    }
}

/// We either push to it or take from it, and never both.
pub struct Ring<T> {
    memory: Mapping,
    offsets: libc::xdp_ring_offset,
    /// A power of two.
    size: u32,
    entries: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// `offsets` and `size` must be the kernel's for the ring that is at `place`.
    pub fn map(place: (RawFd, i64), offsets: libc::xdp_ring_offset, size: u32) -> io::Result<Self> {
        let memory =
            Mapping::new(offsets.desc as usize + size as usize * size_of::<T>(), Some(place))?;
        Ok(Self { memory, offsets, size, entries: PhantomData })
    }

    pub fn len(&self) -> u32 {
        let [producer, consumer] = self.counters();
        producer.load(Acquire).wrapping_sub(consumer.load(Acquire))
    }

    /// It must not be full.
    #[inline]
    pub fn push(&mut self, entry: T) {
        let [producer, _] = self.counters();
        let at = producer.load(Relaxed);
        // SAFETY: the entry is in the mapping, and is the producer's until the counter moves.
        unsafe { self.entry(at).write(entry) };
        producer.store(at.wrapping_add(1), Release);
    }

    /// Gives how many there were.
    #[inline]
    pub fn take(&mut self, most: u32, mut each: impl FnMut(T)) -> u32 {
        let ([_, consumer], count) = (self.counters(), self.len().min(most));
        let first = consumer.load(Relaxed);
        // SAFETY: the entries are in the mapping, and the producer's counter has passed them.
        (0..count).for_each(|at| each(unsafe { self.entry(first.wrapping_add(at)).read() }));
        consumer.store(first.wrapping_add(count), Release);
        count
    }

    fn counters(&self) -> [&AtomicU32; 2] {
        let at = |offset| self.memory.start.wrapping_add(offset as usize).cast();
        // SAFETY: the kernel keeps aligned counters there, and uses them atomically too.
        [self.offsets.producer, self.offsets.consumer]
            .map(|it| unsafe { AtomicU32::from_ptr(at(it)) })
    }

    fn entry(&self, counter: u32) -> *mut T {
        let first = self.memory.start.wrapping_add(self.offsets.desc as usize).cast::<T>();
        first.wrapping_add((counter & (self.size - 1)) as usize)
    }
}
