//! The system calls and the shared memory of AF_XDP. All of this crate's `unsafe` code is here.

#![allow(unsafe_code)]

pub mod bpf;
mod rings;
pub mod socket;

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

fn checked(result: i64) -> io::Result<i64> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// # Safety
///
/// `result` must be that of a call which makes a descriptor.
unsafe fn descriptor(result: i64) -> io::Result<OwnedFd> {
    // SAFETY: the kernel has just made it, and nothing else has it.
    checked(result).map(|number| unsafe { OwnedFd::from_raw_fd(number as RawFd) })
}
