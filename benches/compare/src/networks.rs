//! Two network namespaces with a veth pair between them: one for a server, and one for the crowd.
//!
//! The crowd's end hands what it receives to the crowd's core (RPS), as if it were another machine.
//! Both namespaces go when nothing is in them any more.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};

pub const INTERFACE: &str = "server";
pub const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// The crowd's router, from which alerts are published too.
pub const ROUTER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
pub const FIRST_PHONE: Ipv4Addr = Ipv4Addr::new(10, 16, 0, 1);
const PHONES: &str = "10.16.0.0/12";

pub struct Networks {
    server: File,
    crowd: File,
}

impl Networks {
    /// The calling thread is in the crowd's from then on.
    pub fn enter(crowd_core: usize) -> Result<Self> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace; this needs root")?;
            anyhow::Ok(File::open("/proc/thread-self/ns/net")?)
        };
        let networks = Self { server: make()?, crowd: make()? };
        let (other, cores) = (networks.server.as_raw_fd(), 1_u128 << crowd_core);
        run(&format!(
            "ip link add crowd type veth peer name {INTERFACE} netns /proc/{}/fd/{other}
            ip link set lo up; ip address add {ROUTER}/24 dev crowd; ip link set crowd up
            ip route add local {PHONES} dev lo
            unshare -m sh -ec 'mount -t sysfs none /sys; echo {cores:x} >/sys/class/net/crowd/queues/rx-0/rps_cpus'",
            std::process::id()
        ))?;
        networks.on_server_side(|| {
            run(&format!(
                "ip link set lo up; ip address add {SERVER}/24 dev {INTERFACE}; ip link set {INTERFACE} up
                ip route add default via {ROUTER}"
            ))
        })?;
        Ok(networks)
    }

    /// The sockets and processes that `work` makes stay there.
    pub fn on_server_side<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        setns(&self.server, CloneFlags::CLONE_NEWNET)?;
        let outcome = work();
        setns(&self.crowd, CloneFlags::CLONE_NEWNET)?;
        outcome
    }
}

fn run(script: &str) -> Result<()> {
    let output = Command::new("sh").args(["-ec", script]).output()?;
    ensure!(
        output.status.success(),
        "cannot set up the network: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}
