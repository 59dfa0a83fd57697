//! The audit record: one line of JSON for each decision about an alert. It is only ever appended to.
//!
//! The intake collects the lines and hands them to a [`Spool`], so a disk that hangs holds up no alert.

use std::fs::File;
use std::io;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use capcast_model::alert::Fingerprint;
use capcast_model::delivery::{Percentiles, Totals};
use capcast_model::limits;
use serde::Serialize;

use crate::metrics::METRICS;
use crate::spool::{Sink, Spool};

const FILE: &str = "audit.log";
/// How long an operator's request waits for the latest entries to be written, and how long a stop does.
const OPERATOR_TIMEOUT: Duration = Duration::from_millis(500);
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// It has no place for a secret, or for anything about a single subscriber.
#[derive(Default, Serialize)]
pub struct Entry<'a> {
    pub event: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Fingerprint>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alert: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub publisher: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// Where it was decided, if not here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recipients: Option<u64>,
    #[serde(flatten)]
    pub totals: Option<Totals>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency_ms: Option<Percentiles>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    #[serde(flatten)]
    entry: &'a Entry<'a>,
}

impl Entry<'_> {
    fn line(&self) -> String {
        let line = Line { time: format!("{:.3}", jiff::Timestamp::now()), entry: self };
        simd_json::to_string(&line).expect("strings and numbers can be written") + "\n"
    }
}

pub struct Audit {
    path: PathBuf,
    spool: Arc<Spool>,
    /// Since the last flush.
    lines: String,
}

impl Audit {
    pub fn start(data_dir: &Path) -> io::Result<Self> {
        let path = data_dir.join(FILE);
        let metrics =
            (METRICS.audit_unwritten_bytes.clone(), METRICS.audit_entries_dropped.clone());
        let spool =
            Spool::start("audit", Appender(path.clone()), limits::AUDIT_BACKLOG_BYTES, metrics)?;
        Ok(Self { path, spool, lines: String::new() })
    }

    pub fn reader(&self) -> Reader {
        Reader { path: self.path.clone(), spool: Arc::clone(&self.spool) }
    }

    /// The entry goes to the log at once, and to the file with the next [`flush`](Self::flush).
    pub fn record(&mut self, entry: &Entry) {
        let Entry {
            event, id, alert, publisher, operator, cause, node, recipients, totals, ..
        } = entry;
        METRICS.decisions.get_or_create(&[("event", event)]).inc();
        let (id, totals) =
            (id.map(tracing::field::display), totals.as_ref().map(tracing::field::debug));
        tracing::info!(id, alert, publisher, operator, cause, node, recipients, totals, "{event}");
        self.lines += &entry.line();
    }

    /// Has the entries written, and does not wait for that.
    pub fn flush(&mut self) {
        self.spool.add(std::mem::take(&mut self.lines).as_bytes());
    }

    /// Also waits a moment for the disk, unless that is known to be behind.
    pub fn sync(&mut self) {
        self.flush();
        await_latest(&self.spool);
    }

    pub fn close(mut self) {
        self.flush();
        if !self.spool.wait(STOP_TIMEOUT) {
            tracing::error!("the audit record lacks its last entries, which only this log has");
        }
    }
}

fn await_latest(spool: &Spool) {
    if METRICS.audit_unwritten_bytes.get() == 0 {
        spool.wait(OPERATOR_TIMEOUT);
    }
}

struct Appender(PathBuf);

impl Sink for Appender {
    /// The file is opened afresh each time, so it may be moved away.
    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        let mut file =
            File::options().create(true).read(true).append(true).mode(0o600).open(&self.0)?;
        let (length, mut last) = (file.metadata()?.len(), [b'\n']);
        length.checked_sub(1).map(|end| file.read_exact_at(&mut last, end)).transpose()?;
        // A line that a crash or a full disk cut short must not swallow the next.
        let separator: &[u8] = if last == [b'\n'] { b"" } else { b"\n" };
        file.write_all(&[separator, lines].concat())?;
        file.sync_data()
    }

    fn note_gap(&self, spool: &Spool, dropped: u64) {
        let cause =
            Some(format!("{dropped} entries are missing here, since the disk did not take them"));
        spool.add(Entry { event: "gap", cause, ..Entry::default() }.line().as_bytes());
    }
}

type Lines = Vec<(u64, Vec<u8>)>;

#[derive(Clone)]
pub struct Reader {
    path: PathBuf,
    spool: Arc<Spool>,
}

impl Reader {
    /// The whole lines that end before this offset, as far back as one request may read, each with
    /// its own offset. Also gives the offset at which the lines before them end.
    pub fn read_back(&self, before: Option<u64>) -> io::Result<(Lines, u64)> {
        await_latest(&self.spool);
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Default::default()),
            opened => opened?,
        };
        let end = file.metadata()?.len().min(before.unwrap_or(u64::MAX));
        let start = end.saturating_sub(limits::AUDIT_BYTES_PER_REQUEST);
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start)?;
        let locate = |offset: &mut u64, line: &[u8]| {
            Some((std::mem::replace(offset, *offset + line.len() as u64), line.to_vec()))
        };
        let lines = bytes.split_inclusive(|&byte| byte == b'\n').scan(start, locate);
        let whole: Vec<_> = lines.skip(usize::from(start > 0)).collect();
        let rest = whole.first().map_or(start, |&(offset, _)| offset);
        Ok((whole, rest))
    }
}
