//! The log of `capcast serve`.
//!
//! Standard error may be a pipe that nobody reads. So once the log has started, all that the process
//! says there goes through a [`Spool`], and that includes panics and its last error.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io;
use std::io::Write;
use std::panic::PanicHookInfo;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use capcast_model::limits;
use capcast_monitoring::metrics::METRICS;
use capcast_monitoring::spool::{Sink, Spool};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

/// How long a process that is ending waits for its last lines to be read.
const TIMEOUT: Duration = Duration::from_secs(1);

static SPOOL: OnceLock<Arc<Spool>> = OnceLock::new();

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn start(level: Level, format: Format) -> io::Result<()> {
    let metrics = (METRICS.log_unwritten_bytes.clone(), METRICS.log_lines_dropped.clone());
    let spool = Spool::start("log", StandardError, limits::LOG_BACKLOG_BYTES, metrics)?;
    let spool: &Spool = SPOOL.get_or_init(|| spool);
    // glommio warns of what it can do without, such as buffers for disk reads that we never make.
    // NATS's client tells of every attempt to connect.
    let filter =
        Targets::new().with_default(level).with_target("glommio", Level::ERROR).with_target(
            "async_nats",
            if level > Level::INFO { level.into() } else { LevelFilter::OFF },
        );
    let lines =
        tracing_subscriber::fmt::layer().with_target(false).with_writer(move || Event(spool));
    let lines = match format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    std::panic::set_hook(Box::new(log_panic));
    Ok(())
}

/// Writes a plain line to standard error, whether or not the log has started.
pub fn print(line: &str) {
    match SPOOL.get() {
        Some(spool) => spool.add(format!("{line}\n").as_bytes()),
        None => eprintln!("{line}"),
    }
}

pub fn flush() {
    SPOOL.get().inspect(|spool| _ = spool.wait(TIMEOUT));
}

/// The usual hook could wait for ever, and the engine would run on without the thread.
fn log_panic(panic: &PanicHookInfo) {
    let backtrace = Some(Backtrace::capture())
        .filter(|trace| trace.status() == BacktraceStatus::Captured)
        .map(tracing::field::display);
    tracing::error!(thread = std::thread::current().name(), backtrace, "{panic}");
    flush();
}

/// The formatter hands over each event in one write.
struct Event(&'static Spool);

impl Write for Event {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.add(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct StandardError;

impl Sink for StandardError {
    /// A line at a time, so that other processes that share the pipe do not cut into one.
    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        while let Some(line) = lines.split_inclusive(|&byte| byte == b'\n').next() {
            match io::stderr().write(line)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => *lines = &lines[written..],
            }
        }
        Ok(())
    }

    fn note_gap(&self, _: &Spool, dropped: u64) {
        tracing::error!(dropped, "lines are missing here, since the log was not being read");
    }
}
