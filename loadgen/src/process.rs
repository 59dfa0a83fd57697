//! The server's use of the machine, from /proc.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

/// The time that all its threads have spent on a core, in the kernel too.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let threads = fs::read_dir(format!("/proc/{pid}/task"))
        .with_context(|| format!("there is no process {pid}"))?;
    let nanoseconds = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    };
    Ok(Duration::from_nanos(threads.flatten().filter_map(nanoseconds).sum()))
}

/// The most that it has had resident.
pub fn peak_resident_bytes(pid: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kibibytes = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<u64>().ok()
    });
    Ok(kibibytes.context("the process has no memory")? * 1024)
}
