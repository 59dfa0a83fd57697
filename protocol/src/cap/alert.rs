//! The types that hold an alert once it has been read, whichever version of CAP it came in. A text
//! element that was left out is an empty string here. An `info` without `expires` counts as active
//! for a day after the alert was sent.

use std::fmt;

use jiff::{SignedDuration, Timestamp};

use super::{
    Category, Certainty, MessageType, ResponseType, Scope, Severity, Status, Time, Urgency,
};
use crate::location::Position;
use crate::service::Services;

/// How long after `sent` an `info` without `expires` counts as active.
const DEFAULT_LIFETIME: SignedDuration = SignedDuration::from_hours(24);

/// What names an alert. Two keys whose `sent` is the same instant are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AlertKey {
    pub sender: String,
    pub identifier: String,
    pub sent: Time,
}

/// As in `references`.
impl fmt::Display for AlertKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{},{},{}", self.sender, self.identifier, self.sent)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Alert {
    pub key: AlertKey,
    pub status: Status,
    pub message_type: MessageType,
    pub source: String,
    pub scope: Scope,
    pub restriction: String,
    pub addresses: String,
    pub codes: Vec<String>,
    pub note: String,
    pub references: Vec<AlertKey>,
    pub incidents: String,
    pub infos: Vec<Info>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Info {
    pub language: String,
    /// Never empty.
    pub categories: Vec<Category>,
    pub event: String,
    pub response_types: Vec<ResponseType>,
    pub urgency: Urgency,
    pub severity: Severity,
    pub certainty: Certainty,
    pub audience: String,
    pub event_codes: Vec<Pair>,
    pub effective: Option<Time>,
    pub onset: Option<Time>,
    pub expires: Option<Time>,
    pub sender_name: String,
    pub headline: String,
    pub description: String,
    pub instruction: String,
    pub web: String,
    pub contact: String,
    pub parameters: Vec<Pair>,
    pub resources: Vec<Resource>,
    pub areas: Vec<Area>,
}

/// An `eventCode`, `parameter` or `geocode`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pair {
    pub name: String,
    pub value: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resource {
    pub description: String,
    pub mime_type: String,
    pub uri: String,
    /// The content itself, in base 64.
    pub embedded: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Area {
    pub description: String,
    /// Closed rings. One may have collapsed to a line or a point.
    pub polygons: Vec<Vec<Position>>,
    /// Closed rings that are cut out of this area's polygons.
    pub holes: Vec<Vec<Position>>,
    pub circles: Vec<Circle>,
    pub geocodes: Vec<Pair>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Circle {
    pub centre: Position,
    pub radius_kilometres: f64,
}

impl Alert {
    /// A public, actual alert that says nothing yet.
    pub fn new(key: AlertKey) -> Self {
        Self {
            key,
            status: Status::Actual,
            message_type: MessageType::Alert,
            source: String::new(),
            scope: Scope::Public,
            restriction: String::new(),
            addresses: String::new(),
            codes: Vec::new(),
            note: String::new(),
            references: Vec::new(),
            incidents: String::new(),
            infos: Vec::new(),
        }
    }

    /// When the last `info` stops being active.
    pub fn end(&self) -> Timestamp {
        let ends = self.infos.iter().map(|info| self.end_of(info));
        ends.max().unwrap_or(a_day_after(self.key.sent.instant()))
    }

    /// Without `expires`, a day after it was sent or after it takes effect, whichever is later.
    pub fn end_of(&self, info: &Info) -> Timestamp {
        let starts = [info.effective, info.onset].into_iter().flatten().map(Time::instant);
        let start = starts.fold(self.key.sent.instant(), Timestamp::max);
        info.expires.map_or(a_day_after(start), Time::instant)
    }

    /// Has each `info` end a day after this moment, unless its `expires` is sooner.
    pub fn last_a_day_from(&mut self, start: Timestamp) {
        let end = Time::from(a_day_after(start));
        self.infos.iter_mut().for_each(|info| {
            info.expires = info.expires.filter(|own| own.instant() < end.instant()).or(Some(end))
        });
    }

    /// Whether this retires the messages that it references.
    pub fn supersedes(&self) -> bool {
        matches!(self.message_type, MessageType::Update | MessageType::Cancel)
    }
}

fn a_day_after(start: Timestamp) -> Timestamp {
    start.checked_add(DEFAULT_LIFETIME).unwrap_or(Timestamp::MAX)
}

impl Info {
    /// An `info` of unknown weight, with no area.
    pub fn new(category: Category, event: &str) -> Self {
        Self {
            language: String::new(),
            categories: vec![category],
            event: event.to_owned(),
            response_types: Vec::new(),
            urgency: Urgency::Unknown,
            severity: Severity::Unknown,
            certainty: Certainty::Unknown,
            audience: String::new(),
            event_codes: Vec::new(),
            effective: None,
            onset: None,
            expires: None,
            sender_name: String::new(),
            headline: String::new(),
            description: String::new(),
            instruction: String::new(),
            web: String::new(),
            contact: String::new(),
            parameters: Vec::new(),
            resources: Vec::new(),
            areas: Vec::new(),
        }
    }

    pub fn services(&self) -> Services {
        self.categories.iter().map(|&category| Services::from(category)).collect()
    }
}

impl Area {
    pub fn is_drawn(&self) -> bool {
        !self.polygons.is_empty() || !self.circles.is_empty()
    }
}

/// The items of `addresses` or `incidents`, which stand between spaces or in double quotes.
pub fn list_items(text: &str) -> impl Iterator<Item = &str> {
    let pieces = (0_usize..).zip(text.split('"')).flat_map(|(number, piece)| {
        piece.split(move |character: char| number % 2 == 0 && character.is_whitespace())
    });
    pieces.filter(|item| !item.is_empty())
}
