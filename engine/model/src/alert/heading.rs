//! The few words by which a list shows an alert.
//!
//! They are taken from the document once, so that the console and the feeds need not read it again.

use capcast_protocol::cap::{Alert, Info, MessageType, Severity, Status};
use capcast_protocol::text::collapse;
use jiff::Timestamp;

/// What a list of alerts shows of one.
#[derive(Debug)]
pub struct Heading {
    pub title: String,
    pub summary: String,
    pub author: String,
    pub status: Status,
    pub message_type: MessageType,
    /// Of the gravest `info`.
    pub severity: Option<Severity>,
    pub end: Timestamp,
}

impl Heading {
    pub fn supersedes(&self) -> bool {
        matches!(self.message_type, MessageType::Update | MessageType::Cancel)
    }

    pub fn of(alert: &Alert) -> Self {
        let of_info =
            |field: fn(&Info) -> &String| alert.infos.first().map_or("", |info| field(info));
        let first = |texts: [&str; 2], most: usize| -> String {
            let text = texts.into_iter().find(|text| !text.trim().is_empty()).unwrap_or_default();
            collapse(&text[..text.floor_char_boundary(most)])
        };
        let event = if alert.infos.is_empty() { &alert.note } else { of_info(|info| &info.event) };
        let subject = first([of_info(|info| &info.headline), event], 300);
        let status = Some(alert.status.to_string()).filter(|word| {
            alert.status != Status::Actual && !subject.starts_with(&format!("{word}:"))
        });
        let kind = Some(alert.message_type.to_string())
            .filter(|_| alert.supersedes() || subject.is_empty());
        let title: Vec<_> = [status, kind, Some(subject)]
            .into_iter()
            .flatten()
            .filter(|part| !part.is_empty())
            .collect();
        Self {
            title: title.join(": "),
            summary: first([of_info(|info| &info.description), &alert.note], 1000),
            author: first([of_info(|info| &info.sender_name), &alert.key.sender], 200),
            status: alert.status,
            message_type: alert.message_type,
            severity: alert.infos.iter().map(|info| info.severity).min(),
            end: alert.end(),
        }
    }
}
