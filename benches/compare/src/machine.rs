//! Starts the servers under test, and measures their CPU time. The crowd is pinned to one core and
//! a server usually to another, so that neither takes time from the other. A server's time includes
//! that of its child processes, since Kamailio does its work in those.

use std::fs::{self, File};
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use capcast_loadgen::process::cpu_time;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::time::ClockId;
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::figures::median;
use crate::networks::{Networks, SERVER};

/// A restart with tens of millions takes minutes.
const START_TIMEOUT: Duration = Duration::from_secs(900);

/// The calling thread, which runs the crowd, stays on `crowd_core`.
pub struct Machine {
    pub server_core: usize,
    pub crowd_core: usize,
    /// Without these, all is on loopback.
    networks: Option<Networks>,
}

impl Machine {
    pub fn new() -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let cores: Vec<_> =
            (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect();
        let [server_core, crowd_core, ..] = cores[..] else { bail!("this needs two cores") };
        pin(&[crowd_core])?;
        Ok(Self { server_core, crowd_core, networks: None })
    }

    /// The same with its servers in another network, for the calling thread.
    pub fn with_networks(&self) -> Result<Self> {
        Ok(Self { networks: Some(Networks::enter(self.crowd_core)?), ..*self })
    }

    pub fn on_server_side<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match &self.networks {
            Some(networks) => networks.on_server_side(work),
            None => work(),
        }
    }

    /// A free one.
    pub fn server_address(&self) -> Result<SocketAddr> {
        match &self.networks {
            Some(_) => self.on_server_side(|| Ok(TcpListener::bind((SERVER, 0))?.local_addr()?)),
            None => free_address(),
        }
    }

    pub fn describe(&self) -> Result<String> {
        let processors = fs::read_to_string("/proc/cpuinfo")?;
        let model =
            processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
        let folder = self.folder()?;
        let mut file = File::create(folder.path().join("probe"))?;
        let sync = |_| {
            let started = Instant::now();
            file.write_all(&[0; 1024]).and_then(|()| file.sync_data())?;
            Ok(started.elapsed().as_secs_f64() * 1e3)
        };
        let sync = median((0..21).map(sync).collect::<Result<Vec<_>>>()?);
        let model = model.map_or("Unknown processor", |(_, model)| model);
        Ok(format!("{model}, Linux {}; a disk sync takes {sync:.1} ms.", kernel.trim()))
    }

    /// Beside the binaries, since /tmp is often in memory and would make the store look free.
    pub fn folder(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(binaries()?)?)
    }

    /// Its output goes to `log`.
    pub fn start(&self, command: &mut Command, cores: &[usize], log: &Path) -> Result<Process> {
        let output = File::create(log)?;
        command.stdout(output.try_clone()?).stderr(output);
        pin(cores)?;
        let child = self.on_server_side(|| Ok(command.spawn()?));
        pin(&[self.crowd_core])?;
        let child =
            child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Process { child, log: log.to_owned() })
    }
}

pub fn binaries() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(""))
}

/// Keeps the calling thread, and whatever it starts, on these cores.
pub fn pin(cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

pub fn thread_cpu_time() -> Result<Duration> {
    Ok(ClockId::CLOCK_THREAD_CPUTIME_ID.now()?.into())
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// A server, which is stopped when this is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn await_port(&mut self, address: SocketAddr) -> Result<()> {
        self.wait_until(|_| TcpStream::connect(address).is_ok())
    }

    pub fn await_output(&mut self, text: &str) -> Result<()> {
        self.wait_until(|log| log.contains(text))
    }

    fn wait_until(&mut self, is_ready: impl Fn(&str) -> bool) -> Result<()> {
        let started = Instant::now();
        loop {
            let (has_ended, log) =
                (self.child.try_wait()?.is_some(), fs::read_to_string(&self.log)?);
            ensure!(
                !has_ended && started.elapsed() < START_TIMEOUT,
                "a server did not start:\n{log}"
            );
            if is_ready(&log) {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// With that of its children.
    pub fn cpu_time(&self) -> Result<Duration> {
        let parent = format!("\nPPid:\t{}\n", self.id());
        let is_child = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/status"))
                .is_ok_and(|status| status.contains(&parent))
        };
        let all = fs::read_dir("/proc")?
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        all.filter(is_child).chain([self.id()]).map(cpu_time).sum()
    }

    /// The CPU time of each thread whose name starts so.
    pub fn thread_times(&self, name: &str) -> Result<Vec<Duration>> {
        let time = |thread: fs::DirEntry| {
            let read = |file| fs::read_to_string(thread.path().join(file)).ok();
            read("comm").filter(|own| own.starts_with(name))?;
            read("schedstat")?.split(' ').next()?.parse().ok().map(Duration::from_nanos)
        };
        Ok(fs::read_dir(format!("/proc/{}/task", self.id()))?.flatten().filter_map(time).collect())
    }

    pub fn kill(&mut self) -> Result<()> {
        Ok(self.child.kill().and_then(|()| self.child.wait()).map(drop)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Asked to, Kamailio takes its children with it.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill(Pid::from_raw(self.id() as i32), Signal::SIGTERM);
            let _ = self.child.wait();
        }
    }
}
