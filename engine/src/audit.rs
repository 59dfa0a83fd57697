//! The audit record: one line of JSON for each decision about an alert. It is only ever appended to.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::bulletin::Fingerprint;
use crate::tally::Totals;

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
        Self { path: data_dir.join("audit.log"), unwritten: String::new() }
    }

    /// The entry goes to the log at once, and to the file with the next [`flush`](Self::flush).
    pub fn record(&mut self, entry: &Entry) {
        let Entry { event, id, alert, publisher, operator, cause, node, recipients, totals } =
            entry;
        let (id, totals) =
            (id.map(tracing::field::display), totals.as_ref().map(tracing::field::debug));
        tracing::info!(id, alert, publisher, operator, cause, node, recipients, totals, "{event}");
        let line = Line { time: format!("{:.3}", jiff::Timestamp::now()), entry };
        if self.unwritten.len() < crate::limits::AUDIT_BACKLOG_BYTES {
            self.unwritten +=
                &simd_json::to_string(&line).expect("strings and numbers can be written");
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
    }
}
