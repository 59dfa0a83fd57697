//! An alert for people to read, and for programs. Its text cannot steer a terminal.

use capcast_protocol::cap::{Alert, Info, Time};
use capcast_protocol::text::{collapse, printable};
use serde::Serialize;

/// The JSON form. Text that the alert leaves out is empty.
#[derive(Serialize)]
pub struct AlertView<'a> {
    sender: &'a str,
    identifier: &'a str,
    sent: String,
    status: &'static str,
    #[serde(rename = "type")]
    message_type: &'static str,
    scope: &'static str,
    note: &'a str,
    references: Vec<String>,
    infos: Vec<InfoView<'a>>,
}

#[derive(Serialize)]
struct InfoView<'a> {
    language: &'a str,
    services: Vec<String>,
    event: &'a str,
    severity: &'static str,
    urgency: &'static str,
    certainty: &'static str,
    effective: Option<String>,
    onset: Option<String>,
    expires: Option<String>,
    headline: &'a str,
    description: &'a str,
    instruction: &'a str,
    areas: Vec<&'a str>,
}

impl<'a> AlertView<'a> {
    pub fn of(alert: &'a Alert) -> Self {
        Self {
            sender: &alert.key.sender,
            identifier: &alert.key.identifier,
            sent: alert.key.sent.to_string(),
            status: alert.status.as_str(),
            message_type: alert.message_type.as_str(),
            scope: alert.scope.as_str(),
            note: &alert.note,
            references: alert.references.iter().map(ToString::to_string).collect(),
            infos: alert.infos.iter().map(InfoView::of).collect(),
        }
    }
}

impl<'a> InfoView<'a> {
    fn of(info: &'a Info) -> Self {
        let time = |time: Option<Time>| time.map(|time| time.to_string());
        Self {
            language: &info.language,
            services: info.services().urns().collect(),
            event: &info.event,
            severity: info.severity.as_str(),
            urgency: info.urgency.as_str(),
            certainty: info.certainty.as_str(),
            effective: time(info.effective),
            onset: time(info.onset),
            expires: time(info.expires),
            headline: &info.headline,
            description: &info.description,
            instruction: &info.instruction,
            areas: info.areas.iter().map(|area| &*area.description).collect(),
        }
    }
}

/// Lines of a label and a value.
#[derive(Default)]
pub struct Sheet(pub String);

impl Sheet {
    /// Starts with what names the alert.
    pub fn of(alert: &Alert) -> Self {
        let mut sheet = Self::default();
        sheet.heading(&format!(
            "{} ({}, {})",
            alert.message_type.as_str().to_uppercase(),
            alert.status,
            alert.scope
        ));
        sheet.row("name", alert.key.to_string());
        alert.references.iter().for_each(|key| sheet.row("references", key.to_string()));
        sheet.row("note", &alert.note);
        sheet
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
