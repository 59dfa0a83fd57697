//! Takes the place of the C library's calls that write and sync, in this crate's tests.
//!
//! fjall has no way to be given another file system. The linker prefers these definitions, so its
//! calls come here. Those for a simulated disk's files are told to that disk.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::path::PathBuf;
use std::sync::Arc;

use super::disk::{Disk, IS_INSIDE, unobserved};

fn disk_of(file: c_int) -> Option<(Arc<Disk>, PathBuf)> {
    if IS_INSIDE.get() {
        return None;
    }
    let path = std::fs::read_link(format!("/proc/self/fd/{file}")).ok()?;
    Some((Disk::holding(&path)?, path))
}

fn fail(number: c_int) -> c_int {
    nix::errno::Errno::set_raw(number);
    -1
}

/// `write` takes how many bytes to write, and gives where they end in the file.
fn observe_write(file: c_int, length: usize, write: impl FnOnce(usize) -> (isize, i64)) -> isize {
    let Some((disk, path)) = disk_of(file) else { return write(length).0 };
    let outcome = unobserved(|| disk.write(&path, length, write));
    outcome.unwrap_or_else(|| fail(libc::ENOSPC) as isize)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write(file: c_int, bytes: *const c_void, length: usize) -> isize {
    observe_write(file, length, |length| {
        // SAFETY: The caller vouches for `bytes`, and `length` is no more than it gave.
        let written = unsafe { libc::syscall(libc::SYS_write, file, bytes, length) } as isize;
        // SAFETY: This takes no pointers. It is left out where it could overwrite `errno`.
        let end = IS_INSIDE.get().then(|| unsafe { libc::lseek(file, 0, libc::SEEK_CUR) });
        (written, end.unwrap_or_default())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite64(file: c_int, bytes: *const c_void, length: usize, at: i64) -> isize {
    observe_write(file, length, |length| {
        // SAFETY: As for `write`.
        let written = unsafe { libc::syscall(libc::SYS_pwrite64, file, bytes, length, at) };
        (written as isize, at + written)
    })
}

#[unsafe(no_mangle)]
extern "C" fn fsync(file: c_int) -> c_int {
    match disk_of(file) {
        Some((disk, path)) if !unobserved(|| disk.sync(&path)) => fail(libc::EIO),
        // No test outlasts a real power cut.
        _ => 0,
    }
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(file: c_int) -> c_int {
    fsync(file)
}
