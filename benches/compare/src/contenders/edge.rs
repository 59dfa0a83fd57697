//! Runs the engine behind Kamailio, with the proxy configuration that capcast ships, and phones
//! behind that.
//!
//! The proxy does most of the work, so it has the server's core to itself. The engine shares the
//! crowd's. Alerts are published straight to the engine.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use capcast_client::{Publisher, Server};
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{AlertReport, Makeup, Package, Session};
use capcast_protocol::cap::Alert;
use capcast_protocol::sip::Transport;
use capcast_trust::Trust;
use serde::Deserialize;
use tempfile::TempDir;

use super::capcast::{DRILLS, serve, settings};
use super::proxy::{Proxy, SharedMemory};
use crate::machine::{Machine, Process, free_address};

/// The proxy frees a transaction a second after its answer, and that work counts too.
const SETTLE: Duration = Duration::from_millis(1500);
/// How long the engine's totals may lag behind the crowd's. It sends a NOTIFY again if the answer
/// was lost.
const TOTALS_TIMEOUT: Duration = Duration::from_secs(100);
const SUBSCRIBES_PER_SECOND: u32 = 4000;
const OPERATOR: &str = "operator = [{ name = 'bench', password = 'bench' }]";
/// That name and password, for HTTP.
const AUTHORIZATION: &str = "Basic YmVuY2g6YmVuY2g=";

pub struct Edge {
    pub proxy: Proxy,
    engine: Process,
    session: Session,
    publisher: Publisher,
    admin: SocketAddr,
    _folder: TempDir,
}

/// One alert's way to the phones. CPU times are microseconds for each phone.
pub struct FanOut {
    pub report: AlertReport,
    pub totals: Totals,
    pub engine_cpu: f64,
    pub proxy_cpu: f64,
    /// What the proxy held when the last phone had the alert.
    pub held: SharedMemory,
}

/// The engine's counts for one alert.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct Totals {
    pub matched: u64,
    pub confirmed: u64,
    pub failed: u64,
}

impl Edge {
    /// Nobody has subscribed yet, and the proxy's memory is that of an empty one, which is
    /// returned.
    pub fn start(
        machine: &Machine,
        (transport, phones): (Transport, u32),
        proxy_megabytes: u32,
    ) -> Result<(Self, SharedMemory)> {
        let (folder, address, admin) = (machine.folder()?, free_address()?, free_address()?);
        let settings = settings(Transport::Tcp, address);
        let settings = format!("{settings}{OPERATOR}\nadmin.listen = '{admin}'");
        std::fs::write(folder.path().join("capcast.toml"), settings)?;
        let engine = serve(machine, &[machine.crowd_core], &folder)?;
        let proxy = Proxy::start(machine, address, transport, proxy_megabytes)?;
        let empty = proxy.shared_memory()?;
        let crowd =
            Makeup { rate: Some(SUBSCRIBES_PER_SECOND), ..Makeup::behind(&proxy.server, phones) };
        let session = Session::open(&proxy.server, Package::Alerts(DRILLS.into()), crowd)?;
        let publisher = Publisher {
            server: Server::at(Transport::Tcp, address),
            uri: DRILLS.into(),
            name: "met".into(),
            password: "bench".into(),
        };
        Ok((Self { proxy, engine, session, publisher, admin, _folder: folder }, empty))
    }

    /// Subscribes the phones, all inside the area of `alert`, and waits for the proxy to be idle.
    pub fn subscribe(&mut self, alert: &Alert) -> Result<()> {
        self.session.move_into(alert)?;
        self.session.subscribe()?;
        let started = Instant::now();
        while self.proxy.shared_memory()?.transactions > 0 {
            ensure!(started.elapsed() < TOTALS_TIMEOUT, "the proxy did not come to rest");
            self.session.listen_for(SETTLE)?;
        }
        Ok(())
    }

    pub fn publish(&mut self, alert: &Alert, bytes: usize) -> Result<FanOut> {
        let (engine_before, proxy_before) = (self.engine.cpu_time()?, self.proxy.cpu_time()?);
        let earlier: Vec<_> = self.listed()?.into_iter().map(|alert| alert.id).collect();
        self.session.publish(&self.publisher, std::slice::from_ref(alert), bytes)?;
        let held = self.proxy.shared_memory()?;
        let totals = self.await_totals(&earlier)?;
        let report = self.session.reports().pop().expect("an alert was published");
        Ok(FanOut {
            engine_cpu: microseconds_each(self.engine.cpu_time()? - engine_before, report.reached),
            proxy_cpu: microseconds_each(self.proxy.cpu_time()? - proxy_before, report.reached),
            report,
            totals,
            held,
        })
    }

    pub fn rest(&mut self, time: Duration) -> Result<()> {
        self.session.listen_for(time)
    }

    /// Those of the alert that is not among the `earlier`, once all its deliveries are confirmed.
    fn await_totals(&mut self, earlier: &[String]) -> Result<Totals> {
        let started = Instant::now();
        loop {
            self.session.listen_for(SETTLE)?;
            let new = self.listed()?.into_iter().find(|alert| !earlier.contains(&alert.id));
            let totals =
                new.context("the engine does not list the alert")?.totals.unwrap_or_default();
            let reached = self.session.reports().pop().map_or(0, |report| report.reached);
            if totals.confirmed >= reached || started.elapsed() > TOTALS_TIMEOUT {
                return Ok(totals);
            }
        }
    }

    fn listed(&self) -> Result<Vec<Listed>> {
        #[derive(Deserialize)]
        struct List {
            alerts: Vec<Listed>,
        }
        let agent = capcast_client::http::agent(&Trust::default(), Duration::from_secs(10));
        let request = agent.get(format!("http://{}/api/v1/alerts", self.admin));
        let mut response = request.header("Authorization", AUTHORIZATION).call()?;
        ensure!(response.status().is_success(), "the engine's API said {}", response.status());
        Ok(simd_json::from_slice::<List>(&mut response.body_mut().read_to_vec()?)?.alerts)
    }
}

#[derive(Deserialize)]
struct Listed {
    id: String,
    totals: Option<Totals>,
}

impl Drop for Edge {
    fn drop(&mut self) {
        // An orderly stop would only write to a store that is about to be deleted.
        let _ = self.engine.kill();
    }
}

impl FanOut {
    /// Fails unless each of the phones was reached, and the engine says the same.
    pub fn check(&self, phones: u32) -> Result<()> {
        let (&AlertReport { reached, wrong, .. }, phones) = (&self.report, u64::from(phones));
        ensure!(reached == phones && wrong == 0, "{reached} of {phones} phones were reached");
        let Totals { matched, confirmed, .. } = self.totals;
        ensure!(
            (matched, confirmed) == (reached, reached),
            "{reached} phones were reached, but the engine matched {matched} and had {confirmed} confirm"
        );
        Ok(())
    }
}
