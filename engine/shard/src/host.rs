//! What shards need from the machine: cores, descriptors, locked memory and io_uring.
//!
//! The kernel's errors for these say little, so each is given the setting that mends it.

use std::io;

use glommio::GlommioError;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;

/// The cores that this process may run on.
pub fn usable_cores() -> io::Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect())
}

/// Raises the limits on locked memory and open files as far as is allowed, and gives the latter.
pub fn raise_limits() -> io::Result<u64> {
    for resource in [Resource::RLIMIT_MEMLOCK, Resource::RLIMIT_NOFILE] {
        let (_, hard) = getrlimit(resource)?;
        // If this fails, the soft limit may still be enough.
        let _ = setrlimit(resource, hard, hard);
    }
    Ok(getrlimit(Resource::RLIMIT_NOFILE)?.0)
}

pub fn executor_error(error: GlommioError<()>) -> io::Error {
    // glommio passes on only the text of these.
    let (text, out_of_memory) = (error.to_string(), io::Error::from_raw_os_error(libc::ENOMEM));
    if text.contains("MemLockLimit") || text.contains(&out_of_memory.to_string()) {
        out_of_memory
    } else {
        error.into()
    }
}

/// Adds the remedy to a failure to set up a shard's rings.
pub fn explain(error: io::Error) -> anyhow::Error {
    let switch = std::fs::read_to_string("/proc/sys/kernel/io_uring_disabled").unwrap_or_default();
    let remedy = match (error.raw_os_error(), switch.trim()) {
        (Some(libc::EPERM), value @ ("1" | "2")) => format!(
            "io_uring is switched off, since kernel.io_uring_disabled is {value}. \
             Switch it on with `sysctl kernel.io_uring_disabled=0`"
        ),
        (Some(libc::EPERM | libc::EACCES | libc::ENOSYS), _) => {
            "io_uring is not available to this process. \
             Docker's default seccomp profile blocks it: use a profile that allows io_uring_setup, \
             io_uring_enter and io_uring_register, or `--security-opt seccomp=unconfined`"
                .to_owned()
        }
        (Some(libc::ENOMEM), _) => format!(
            "too little locked memory for io_uring: the memlock limit is {} KiB for all of this user's \
             processes, and each shard needs up to 512 KiB. Raise it with `ulimit -l`, systemd's \
             LimitMEMLOCK= or Docker's `--ulimit memlock=`, or set fewer `shards`",
            getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft / 1024)
        ),
        (Some(libc::EINVAL), _) => {
            "this kernel's io_uring is too old; capcast needs Linux 6.1 or later".to_owned()
        }
        _ => "a shard could not start".to_owned(),
    };
    anyhow::anyhow!("{remedy} ({error})")
}
