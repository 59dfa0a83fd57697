//! An AF_XDP socket on one queue of an interface.
//!
//! Its frames are either for receiving or for sending, for good. One is ours while it is on no ring,
//! and each ring has room for all the frames of its kind.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use libc::{xdp_desc, xdp_mmap_offsets, xdp_umem_reg};

use super::rings::{Mapping, Ring};
use super::{checked, descriptor};

pub const FRAME_BYTES: usize = 2048;
/// Enough for the largest window of NOTIFYs, and for their answers.
const RECEIVING: u32 = 4096;
const SENDING: u32 = 4096;
/// The queue of a process that has just ended is still taken for a moment.
const BIND_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Socket {
    socket: OwnedFd,
    /// Frames for the kernel to receive into, and those that it has filled.
    empty: Ring<u64>,
    received: Ring<xdp_desc>,
    /// Frames for the kernel to send, and those that it has finished with.
    unsent: Ring<xdp_desc>,
    sent: Ring<u64>,
    spare: Vec<u64>,
    frames: Mapping,
}

impl Socket {
    /// With zero copy if the driver has that.
    pub fn open(interface: u32, queue: u32) -> io::Result<Self> {
        // SAFETY: this takes no pointers, and makes a descriptor.
        let socket = unsafe {
            descriptor(libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0).into())
        }?;
        let frames = Mapping::new((RECEIVING + SENDING) as usize * FRAME_BYTES, None)?;
        // SAFETY: it is all integers.
        let mut memory: xdp_umem_reg = unsafe { std::mem::zeroed() };
        (memory.addr, memory.len, memory.chunk_size) =
            (frames.start as u64, frames.bytes as u64, FRAME_BYTES as u32);
        set(&socket, libc::XDP_UMEM_REG, &memory)?;
        set(&socket, libc::XDP_UMEM_FILL_RING, &RECEIVING)?;
        set(&socket, libc::XDP_RX_RING, &RECEIVING)?;
        set(&socket, libc::XDP_TX_RING, &SENDING)?;
        set(&socket, libc::XDP_UMEM_COMPLETION_RING, &SENDING)?;
        // In copy mode, what is on its way counts against this.
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::SndBufForce, &(8 << 20))?;
        // SAFETY: it is all integers.
        let (offsets, file) = (
            unsafe { get::<xdp_mmap_offsets>(&socket, libc::XDP_MMAP_OFFSETS) }?,
            socket.as_raw_fd(),
        );
        let address = |number: u32| u64::from(number) * FRAME_BYTES as u64;
        let mut this = Self {
            empty: Ring::map((file, libc::XDP_UMEM_PGOFF_FILL_RING as i64), offsets.fr, RECEIVING)?,
            received: Ring::map((file, libc::XDP_PGOFF_RX_RING), offsets.rx, RECEIVING)?,
            unsent: Ring::map((file, libc::XDP_PGOFF_TX_RING), offsets.tx, SENDING)?,
            sent: Ring::map(
                (file, libc::XDP_UMEM_PGOFF_COMPLETION_RING as i64),
                offsets.cr,
                SENDING,
            )?,
            spare: (RECEIVING..RECEIVING + SENDING).map(address).collect(),
            socket,
            frames,
        };
        (0..RECEIVING).for_each(|number| this.empty.push(address(number)));
        this.bind(interface, queue).map(|()| this)
    }

    fn bind(&self, interface: u32, queue: u32) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: 0,
            sxdp_ifindex: interface,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        let (length, deadline) = (size_of_val(&address) as u32, Instant::now() + BIND_TIMEOUT);
        loop {
            // SAFETY: the address has this length, and outlives the call.
            let bound =
                unsafe { libc::bind(self.descriptor(), (&raw const address).cast(), length) };
            match checked(bound.into()) {
                Err(error)
                    if error.kind() == ErrorKind::ResourceBusy && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_millis(20))
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    pub fn descriptor(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub fn is_zero_copy(&self) -> bool {
        // SAFETY: it is an integer.
        let options = unsafe { get::<u32>(&self.socket, libc::XDP_OPTIONS) };
        options.is_ok_and(|options| options & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    /// Has `write` fill a frame of this length. Gives `false` if none is free.
    #[inline]
    pub fn push(&mut self, length: usize, write: impl FnOnce(&mut [u8])) -> bool {
        assert!(length <= FRAME_BYTES);
        let Some(addr) = self.spare.pop() else { return false };
        // SAFETY: a spare frame is in the mapping and on no ring, so nobody else touches it.
        write(unsafe {
            std::slice::from_raw_parts_mut(self.frames.start.add(addr as usize), length)
        });
        self.unsent.push(xdp_desc { addr, len: length as u32, options: 0 });
        true
    }

    /// Tells whether some are still unsent.
    pub fn flush(&mut self) -> io::Result<bool> {
        let (mut waiting, mut outcome) = (self.unsent.len(), Ok(0));
        // In copy mode, each call takes only a few.
        while waiting > 0 {
            // SAFETY: this passes no bytes.
            outcome = checked(unsafe {
                libc::send(self.descriptor(), std::ptr::null(), 0, libc::MSG_DONTWAIT)
            } as i64);
            if std::mem::replace(&mut waiting, self.unsent.len()) == waiting {
                break;
            }
        }
        self.sent.take(SENDING, |frame| self.spare.push(frame));
        match outcome {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(waiting > 0),
        }
    }

    #[inline]
    pub fn receive(&mut self, most: u32, mut each: impl FnMut(&[u8])) -> u32 {
        self.received.take(most, |xdp_desc { addr, len, .. }| {
            // SAFETY: the kernel has filled this part of a frame, which is ours until it is pushed.
            each(unsafe {
                std::slice::from_raw_parts(self.frames.start.add(addr as usize), len as usize)
            });
            self.empty.push(addr - addr % FRAME_BYTES as u64);
        })
    }
}

fn set<T>(socket: &OwnedFd, option: i32, value: &T) -> io::Result<()> {
    let (value, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
    // SAFETY: the value has this length. Memory that it names is pinned by the kernel from here on.
    checked(
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_XDP, option, value, length) }
            .into(),
    )
    .map(drop)
}

/// # Safety
///
/// Any bytes must be a valid `T`.
unsafe fn get<T>(socket: &OwnedFd, option: i32) -> io::Result<T> {
    let (mut value, mut length) = (std::mem::MaybeUninit::<T>::zeroed(), size_of::<T>() as u32);
    // SAFETY: the kernel writes no more than this length, and the caller vouches for the result.
    unsafe {
        let result = libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_XDP,
            option,
            value.as_mut_ptr().cast(),
            &raw mut length,
        );
        checked(result.into()).map(|_| value.assume_init())
    }
}
