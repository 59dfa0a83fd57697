//! What an alert says, as JSON.
//!
//! This is the document's own content, with nothing that the engine has worked out. `capcast watch`
//! prints it for each alert that arrives.

use capcast_protocol::cap::{Alert, Info, Time};
use serde::Serialize;
use utoipa::ToSchema;

/// Text that the alert leaves out is empty.
#[derive(Serialize, ToSchema)]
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

#[derive(Serialize, ToSchema)]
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
