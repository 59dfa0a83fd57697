//! Lays out labels and values for people to read in a terminal.
//!
//! Much of the text comes from other people's alerts, so control characters are taken out of it.

use capcast_protocol::cap::{Alert, Info};
use capcast_protocol::text::{collapse, printable};

/// Lines of a label and a value.
#[derive(Default)]
pub struct Table(pub String);

impl Table {
    /// Starts with what names the alert.
    pub fn of(alert: &Alert) -> Self {
        let mut table = Self::default();
        table.heading(&format!(
            "{} ({}, {})",
            alert.message_type.as_str().to_uppercase(),
            alert.status,
            alert.scope
        ));
        table.row("name", alert.key.to_string());
        alert.references.iter().for_each(|key| table.row("references", key.to_string()));
        table.row("note", &alert.note);
        table
    }

    pub fn info(&mut self, alert: &Alert, info: &Info) {
        let language =
            if info.language.is_empty() { String::new() } else { format!(" [{}]", info.language) };
        self.heading(&format!(
            "- {}{language}: {}, {}, {}",
            info.event, info.severity, info.urgency, info.certainty
        ));
        self.row("headline", &info.headline);
        self.row(
            "from",
            info.onset.or(info.effective).map(|time| time.to_string()).unwrap_or_default(),
        );
        self.row("until", info.expires.unwrap_or(alert.end_of(info).into()).to_string());
    }

    pub fn heading(&mut self, text: &str) {
        self.0.extend(printable(&collapse(text)).chain(['\n']));
    }

    /// An empty value gets no line.
    pub fn row(&mut self, label: &str, value: impl AsRef<str>) {
        let value: String = printable(&collapse(value.as_ref())).collect();
        if !value.is_empty() {
            self.0 += &format!("  {label:<12}{value}\n");
        }
    }
}
