//! The audit record: one line of JSON for each decision about an alert. It is only ever appended to.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::bulletin::Fingerprint;
use crate::limits;
use crate::metrics::METRICS;
use crate::tally::{Percentiles, Totals};

const FILE: &str = "audit.log";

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

pub struct Audit {
    path: PathBuf,
    unwritten: String,
}

impl Audit {
    pub fn new(data_dir: &Path) -> Self {
        Self { path: data_dir.join(FILE), unwritten: String::new() }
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
        let line = Line { time: format!("{:.3}", jiff::Timestamp::now()), entry };
        if self.unwritten.len() < limits::AUDIT_BACKLOG_BYTES {
            self.unwritten += &crate::views::json(&line);
            self.unwritten.push('\n');
        }
    }

    /// The file is opened afresh each time, so it may be moved away. What fails is tried again.
    pub fn flush(&mut self) {
        let append = || {
            let mut file = File::options()
                .create(true)
                .read(true)
                .append(true)
                .mode(0o600)
                .open(&self.path)?;
            let (length, mut last) = (file.metadata()?.len(), [b'\n']);
            length.checked_sub(1).map(|end| file.read_exact_at(&mut last, end)).transpose()?;
            // A line that a crash or a full disk cut short must not swallow the next.
            let separator = if last == [b'\n'] { "" } else { "\n" };
            file.write_all([separator, &self.unwritten].concat().as_bytes())?;
            file.sync_data()
        };
        if !self.unwritten.is_empty() && append().is_ok() {
            self.unwritten.clear();
        }
        METRICS.audit_unwritten_bytes.set(self.unwritten.len() as i64);
    }
}

type Lines = Vec<(u64, Vec<u8>)>;

/// The whole lines that end before this offset, as far back as one request may read, each with
/// its own offset. Also gives the offset at which the lines before them end.
pub fn read_back(data_dir: &Path, before: Option<u64>) -> std::io::Result<(Lines, u64)> {
    let file = match File::open(data_dir.join(FILE)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Default::default()),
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
