//! Reads a process's CPU time and peak memory from Linux, so that a run can report what each
//! subscriber costs the server. It also raises the limit on open files, which a crowd with a
//! connection for each person needs.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

/// The time that all its threads have spent on a core, in the kernel too.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let time = clock_getcpuclockid(Pid::from_raw(pid.try_into()?)).and_then(|clock| clock.now());
    Ok(time.with_context(|| format!("there is no process {pid}"))?.into())
}

/// The most that it has had resident.
pub fn peak_resident_bytes(pid: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kibibytes = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<u64>().ok()
    });
    Ok(kibibytes.context("the process has no memory")? * 1024)
}

/// Lets this process, and those that it starts, open as many files as it may. Returns that number.
pub fn raise_file_limit() -> Result<u64> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    Ok(most_files)
}

pub fn microseconds_each(time: Duration, count: u64) -> f64 {
    time.as_secs_f64() * 1e6 / count.max(1) as f64
}
