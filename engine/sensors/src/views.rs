//! Reports and incidents as JSON.
//!
//! The webhook and the API give a report in the same form.

use capcast_alerts::read_again;
use capcast_protocol::cap::MessageType;
use capcast_records::ReportRecord;
use jiff::Timestamp;
use serde::Serialize;

#[derive(Serialize, utoipa::ToSchema)]
pub struct IncidentView {
    sender: String,
    /// The sender's own name for it.
    incident: String,
    /// `cancelled` if its latest report is a Cancel, and otherwise `open`.
    state: &'static str,
    /// The latest first.
    reports: Vec<ReportView>,
}

impl IncidentView {
    /// For reports with the latest first.
    pub fn group(reports: &[ReportRecord]) -> Vec<Self> {
        let mut groups: Vec<Self> = Vec::new();
        for report in reports.iter().filter_map(ReportView::of) {
            for incident in report.incidents.clone() {
                let state = if report.message_type == MessageType::Cancel.as_str() {
                    "cancelled"
                } else {
                    "open"
                };
                match groups
                    .iter_mut()
                    .find(|group| group.sender == report.sender && group.incident == incident)
                {
                    Some(group) => group.reports.push(report.clone()),
                    None => groups.push(Self {
                        sender: report.sender.clone(),
                        incident,
                        state,
                        reports: vec![report.clone()],
                    }),
                }
            }
        }
        groups
    }
}

/// A report, as the webhook and the API give it.
#[derive(Clone, Serialize, utoipa::ToSchema)]
pub struct ReportView {
    pub id: String,
    /// Sender, identifier and sent.
    name: String,
    sender: String,
    /// The credential that it came with.
    publisher: String,
    incidents: Vec<String>,
    received: String,
    status: &'static str,
    #[serde(rename = "type")]
    message_type: &'static str,
    event: String,
    severity: Option<&'static str>,
    is_escalated: bool,
    location: Option<LocationView>,
    document: String,
}

#[derive(Clone, Serialize, utoipa::ToSchema)]
struct LocationView {
    /// Of a shape's centre or first corner.
    latitude: Option<f64>,
    longitude: Option<f64>,
    /// Whether the sensor allows it to be shared with others.
    may_pass_on: bool,
    /// When it must be discarded.
    keep_until: String,
    pidf: String,
}

impl ReportView {
    pub fn of(report: &ReportRecord) -> Option<Self> {
        let (alert, source) = (read_again(&report.source).ok()?.alert, &report.source);
        let date = |milliseconds| {
            format!("{:.3}", Timestamp::from_millisecond(milliseconds).unwrap_or_default())
        };
        let location =
            report.pidf().zip(report.place.clone()).map(|(read, (pidf, until))| LocationView {
                latitude: read.location.pin().map(|pin| pin.latitude),
                longitude: read.location.pin().map(|pin| pin.longitude),
                may_pass_on: read.may_pass_on,
                keep_until: date(until),
                pidf,
            });
        Some(Self {
            id: report.fingerprint.to_string(),
            name: alert.key.to_string(),
            publisher: source.publisher.clone(),
            incidents: report.incidents.clone(),
            received: date(source.reported_at?),
            status: alert.status.as_str(),
            message_type: alert.message_type.as_str(),
            event: alert.infos.first().map_or(&alert.note, |info| &info.event).clone(),
            severity: alert
                .infos
                .iter()
                .map(|info| info.severity)
                .min()
                .map(|severity| severity.as_str()),
            is_escalated: report.is_escalated,
            location,
            document: source.text(),
            sender: alert.key.sender,
        })
    }
}
