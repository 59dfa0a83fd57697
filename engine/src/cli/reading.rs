//! Reads an alert file for the commands that work on one.
//!
//! With `--config`, the publisher's own settings and the gazetteer apply, so the file is read as
//! that server would read it.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use capcast_access::Publisher;
use capcast_indexer::gazetteer::Gazetteer;
use capcast_protocol::cap::Alert;
use capcast_protocol::{cap, limits};

use crate::config::Config;

/// The file's bytes; `-` is standard input. More than any server takes is refused.
pub fn alert_bytes(path: &Path) -> Result<Vec<u8>> {
    let source: std::io::Result<Box<dyn Read>> = match path.to_str() {
        Some("-") => Ok(Box::new(std::io::stdin())),
        _ => std::fs::File::open(path).map(|file| Box::new(file) as _),
    };
    let mut bytes = Vec::new();
    (source.and_then(|source| source.take(limits::ALERT_BYTES as u64 + 1).read_to_end(&mut bytes)))
        .with_context(|| format!("cannot read {}", path.display()))?;
    anyhow::ensure!(!bytes.is_empty(), "{} is empty", path.display());
    anyhow::ensure!(bytes.len() <= limits::ALERT_BYTES, cap::CapError::TooLarge);
    Ok(bytes)
}

#[derive(clap::Args)]
#[group(id = "reading")]
pub struct Options {
    /// Read the alert with this configuration file's gazetteer and publisher settings
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Options {
    /// The settings of the publisher with this name, or of the only one.
    pub fn settings(&self, name: Option<&str>) -> Result<(Publisher, Arc<Gazetteer>)> {
        let Some(path) = &self.config else { return Ok(Default::default()) };
        let policy = Config::load(path)?.policy;
        let publisher = match (name, policy.access.publishers.as_slice()) {
            (Some(name), _) => {
                Publisher::clone(policy.access.publishers.named(name).with_context(|| {
                    format!("{} has no publisher named {name:?}", path.display())
                })?)
            }
            (None, [only]) => Publisher::clone(only),
            (None, _) => Publisher::default(),
        };
        Ok((publisher, policy.gazetteer))
    }

    pub fn alerts(&self, path: &Path, publisher: &str) -> Result<Vec<Alert>> {
        let dialect = self.settings(Some(publisher))?.0.dialect;
        let documents = cap::read(&alert_bytes(path)?, None, &dialect)
            .and_then(|all| all.into_iter().collect());
        let documents: Vec<cap::Document> =
            documents.with_context(|| path.display().to_string())?;
        Ok(documents.into_iter().map(|document| document.alert).collect())
    }
}
