//! Starts Kamailio as an edge proxy, with the configuration that capcast ships. Its shared memory
//! and open transactions are read through `kamcmd`, to find what a phone and a NOTIFY cost it.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use capcast_client::Server;
use capcast_protocol::sip::Transport;
use capcast_trust::{Trust, tls};
use tempfile::TempDir;

use super::capcast::make_certificate;
use crate::machine::{Machine, Process, free_address};

const CONFIG: &str = include_str!("../../../../engine/deploy/kamailio/kamailio.cfg");
/// Its workers are forked after the port opens.
const START: Duration = Duration::from_secs(1);
/// How long its memory is watched for a still moment.
const STEADY_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Proxy {
    /// Where phones reach it.
    pub server: Server,
    process: Process,
    control: String,
    _folder: TempDir,
}

/// What is in the proxy's shared memory.
#[derive(Clone, Copy)]
pub struct SharedMemory {
    pub bytes: u64,
    /// The most since it started.
    pub peak_bytes: u64,
    pub transactions: u64,
}

impl Proxy {
    pub fn start(
        machine: &Machine,
        engine: SocketAddr,
        transport: Transport,
        megabytes: u32,
    ) -> Result<Self> {
        // The path of a socket must be short, which the machine's own folders may not be.
        let (folder, address) = (TempDir::new()?, free_address()?);
        let path = |name| folder.path().join(name).display().to_string();
        std::fs::write(path("kamailio.cfg"), CONFIG)?;
        let (control, mut server) =
            (format!("unix:{}", path("ctl")), Server::at(transport, address));
        let mut defines = vec![
            format!(r#"ENGINE="sip:{engine};transport=tcp""#),
            format!(r#"CONTROL="{control}""#),
            "NODES=127.0.0.1/32".into(),
            "CONNECTIONS=65000".into(),
        ];
        let mut listeners = vec![format!("udp:{address}"), format!("tcp:{address}")];
        if transport.is_secure() {
            make_certificate(&folder)?;
            defines.push(format!(r#"TLS_CERTIFICATE="{}""#, path("server.pem")));
            defines.push(format!(r#"TLS_KEY="{}""#, path("server.key")));
            server = Server::at(transport, free_address()?);
            server.tls = Some(tls::client(&Trust::load([path("server.pem")])?, None)?);
            listeners.push(server.to_string());
        }
        let mut command = Command::new("kamailio");
        command.args(["-DD", "-E", "-x", "tlsf", "-X", "tlsf", "-m", &megabytes.to_string()]);
        command.args(["-f", &path("kamailio.cfg"), "-Y"]).arg(folder.path());
        command.args(defines.iter().flat_map(|define| ["-A", define]));
        command.args(listeners.iter().flat_map(|listener| ["-l", listener]));
        capcast_loadgen::process::raise_file_limit()?;
        let mut process =
            machine.start(&mut command, &[machine.server_core], path("log").as_ref())?;
        process.await_port(address)?;
        std::thread::sleep(START);
        Ok(Self { server, process, control, _folder: folder })
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        self.process.cpu_time()
    }

    /// The bytes and the transactions are read apart, so this looks until they belong together.
    pub fn shared_memory(&self) -> Result<SharedMemory> {
        let transactions = || figure(&self.ask(&["tm.stats"])?, "current");
        let (mut before, started) = (transactions()?, Instant::now());
        loop {
            let (memory, after) = (self.ask(&["core.shmmem", "k"])?, transactions()?);
            if before == after || started.elapsed() > STEADY_TIMEOUT {
                let bytes = |name| figure(&memory, name).map(|kibibytes| kibibytes * 1024);
                return Ok(SharedMemory {
                    bytes: bytes("real_used")?,
                    peak_bytes: bytes("max_used")?,
                    transactions: after,
                });
            }
            before = after;
        }
    }

    fn ask(&self, question: &[&str]) -> Result<String> {
        let answer = Command::new("kamcmd").args(["-s", &self.control]).args(question).output();
        let answer = answer.context("cannot start kamcmd")?;
        ensure!(
            answer.status.success(),
            "kamcmd failed: {}",
            String::from_utf8_lossy(&answer.stderr)
        );
        Ok(String::from_utf8(answer.stdout)?)
    }
}

/// The number in a line like `name: 12`.
fn figure(answer: &str, name: &str) -> Result<u64> {
    let find = |line: &str| line.trim().strip_prefix(name)?.strip_prefix(": ")?.parse().ok();
    answer.lines().find_map(find).with_context(|| format!("kamcmd gave no {name} in {answer}"))
}
