//! Starts the `capcast` binary that lies beside this program, and subscribes a crowd to it. It runs
//! with its store on disk and with digest authentication, so the figures include what those cost.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use capcast_client::{Publisher, Server};
use capcast_loadgen::process::peak_resident_bytes;
use capcast_loadgen::{Makeup, Package, Session};
use capcast_protocol::cap::Alert;
use capcast_protocol::sip::Transport;
use capcast_trust::{Trust, tls};
use tempfile::TempDir;

use super::{SENDER, Sample, Subscribing, fan_out, storm, subscribe};
use crate::machine::{Machine, Process, binaries};
use crate::networks::ROUTER;

pub const DRILLS: &str = "sip:drills@alerts.example";
/// The name of a second publisher, whose rate has no limit.
pub const FEEDS: &str = "feeds";
/// Long enough for the last acknowledgements to be stored.
const SETTLE: Duration = Duration::from_millis(700);

pub struct Capcast {
    pub process: Process,
    pub address: SocketAddr,
    pub session: Session,
    pub subscribing: Subscribing,
    /// What it had resident before anyone subscribed.
    pub empty_bytes: u64,
    pub publisher: Publisher,
    folder: TempDir,
}

impl Capcast {
    /// Starts a shard on each of `cores`, and subscribes the crowd.
    pub fn start(
        machine: &Machine,
        cores: &[usize],
        crowd: Makeup,
        transport: Transport,
    ) -> Result<Self> {
        Self::start_with(machine, cores, crowd, transport, "")
    }

    /// `more` is added to its settings.
    pub fn start_with(
        machine: &Machine,
        cores: &[usize],
        crowd: Makeup,
        transport: Transport,
        more: &str,
    ) -> Result<Self> {
        Self::start_after(machine, cores, (crowd, transport), more, |_, _| Ok(()))
    }

    /// `first` is done before anyone subscribes.
    pub fn start_after(
        machine: &Machine,
        cores: &[usize],
        (crowd, transport): (Makeup, Transport),
        more: &str,
        first: impl FnOnce(&Publisher, &Process) -> Result<()>,
    ) -> Result<Self> {
        let (folder, address) = (machine.folder()?, machine.server_address()?);
        let mut server = Server::at(transport, address);
        let mut settings = settings(transport, address) + more;
        if transport.is_secure() {
            make_certificate(&folder)?;
            settings += "tls = { certificate = 'server.pem', key = 'server.key' }\n";
            let mut client = tls::client(&Trust::load([folder.path().join("server.pem")])?, None)?;
            // Real phones do not share their tickets.
            Arc::make_mut(&mut client).resumption = rustls::client::Resumption::disabled();
            server.tls = Some(client);
        }
        std::fs::write(folder.path().join("capcast.toml"), settings)?;
        let process = serve(machine, cores, &folder)?;
        let (uri, name, password) = (String::from(DRILLS), "met".into(), "bench".into());
        let publisher = Publisher { server, uri: uri.clone(), name, password };
        first(&publisher, &process)?;
        let empty_bytes = peak_resident_bytes(process.id())?;
        let before = process.cpu_time()?;
        let mut session = Session::open(&publisher.server, Package::Alerts(uri), crowd)?;
        let connecting = process.cpu_time()? - before;
        let mut subscribing = subscribe(&process, &mut session, SETTLE)?;
        subscribing.cpu +=
            capcast_loadgen::process::microseconds_each(connecting, crowd.subscribers.into());
        Ok(Self { process, address, session, subscribing, empty_bytes, publisher, folder })
    }

    pub fn publish(&mut self, alerts: &[Alert], bytes: usize) -> Result<Sample> {
        let publish = |session: &mut Session| session.publish(&self.publisher, alerts, bytes);
        let sample = fan_out((&self.process, SETTLE), &mut self.session, publish)?;
        Ok(Sample { subscribing: Some(self.subscribing), ..sample })
    }

    pub fn warn_everyone(&mut self, bytes: usize) -> Result<Sample> {
        self.publish(&[storm()], bytes)
    }

    pub fn peak_bytes(&self) -> Result<u64> {
        peak_resident_bytes(self.process.id())
    }

    /// Returns when it is ready again. The crowd's links are gone.
    pub fn kill_and_restart(&mut self, machine: &Machine) -> Result<Duration> {
        self.process.kill()?;
        let started = std::time::Instant::now();
        self.process = serve(machine, &[machine.server_core], &self.folder)?;
        Ok(started.elapsed())
    }
}

impl Drop for Capcast {
    fn drop(&mut self) {
        // An orderly stop would only write to a store that is about to be deleted.
        let _ = self.process.kill();
    }
}

pub fn settings(transport: Transport, address: SocketAddr) -> String {
    format!(
        "data_dir = 'data'
        publisher = [
            {{ name = 'met', password = 'bench', senders = ['{SENDER}'], max_per_minute = 600 }},
            {{ name = '{FEEDS}', password = 'bench', senders = ['{SENDER}'] }},
        ]
        sip.domain = 'alerts.example'
        sip.listen = ['udp:{address}', '{}:{address}']
        sip.trusted_proxies = ['127.0.0.1', '{ROUTER}']
        sip.max_subscriptions = 100_000_000
        ",
        transport.lower()
    )
}

pub fn serve(machine: &Machine, cores: &[usize], folder: &TempDir) -> Result<Process> {
    let mut command = Command::new(binaries()?.join("capcast"));
    command.args(["serve", "--config", "capcast.toml"]).current_dir(folder);
    let mut process = machine.start(&mut command, cores, &folder.path().join("log"))?;
    process.await_output(" ready ")?;
    Ok(process)
}

pub fn make_certificate(folder: &TempDir) -> Result<()> {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=server \
        -addext subjectAltName=IP:127.0.0.1 -keyout server.key -out server.pem";
    let made =
        Command::new("openssl").args(arguments.split_whitespace()).current_dir(folder).output();
    let made = made.context("cannot start openssl")?;
    ensure!(made.status.success(), "openssl failed: {}", String::from_utf8_lossy(&made.stderr));
    Ok(())
}
