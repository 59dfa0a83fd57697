//! Reading the configuration again after a SIGHUP.
//!
//! Its files may be on a disk that hangs, so a thread of its own reads them, and the engine can
//! still be stopped meanwhile. Boundaries are built on a pool of their own, since alerts that are
//! being prepared would otherwise queue behind them.

use std::time::{Duration, Instant};

use anyhow::Result;
use capcast_monitoring::metrics::METRICS;
use crossbeam_channel::Receiver;

use crate::config::Config;

/// A reload that takes this long is shown as a problem.
const SLOW: Duration = Duration::from_secs(5);

/// Gives the outcome of `load` for each signal.
pub fn start(
    signals: Receiver<()>,
    load: impl Fn() -> Result<Config> + Send + Sync + 'static,
) -> std::io::Result<Receiver<Result<Config>>> {
    let (report, outcomes) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().name("reload".into()).spawn(move || {
        for () in signals {
            METRICS.reload_stalled.set_from(Instant::now() + SLOW, 1);
            let pool = rayon::ThreadPoolBuilder::new().thread_name(|_| "reload".into()).build();
            let config = pool.map_err(anyhow::Error::from).and_then(|pool| pool.install(&load));
            METRICS.reload_stalled.clear();
            if report.send(config).is_err() {
                return;
            }
        }
    })?;
    Ok(outcomes)
}
