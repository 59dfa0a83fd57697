//! Asks the kernel whether the other end of a connection still acknowledges.
//!
//! That tells a link that has fallen silent from a proxy that is merely busy. No safe wrapper
//! offers `TCP_INFO`.

use std::os::fd::AsRawFd;

use super::Handle;

impl Handle {
    /// Whether the other end has acknowledged nothing for so long, although it should have. A peer
    /// that merely does not read still answers the kernel's probes.
    pub fn is_unacknowledged_for(&self, milliseconds: u64) -> bool {
        // SAFETY: the structure has only integers, for which zero is a value.
        let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
        let (socket, mut length) = (self.socket.as_raw_fd(), size_of_val(&info) as libc::socklen_t);
        // SAFETY: the socket is open, and the kernel writes at most `length` bytes to `info`.
        let result = unsafe {
            libc::getsockopt(
                socket,
                libc::SOL_TCP,
                libc::TCP_INFO,
                (&raw mut info).cast(),
                &mut length,
            )
        };
        result == 0
            && (info.tcpi_retransmits > 1 || info.tcpi_probes > 1)
            && u64::from(info.tcpi_last_ack_recv) >= milliseconds
    }
}
