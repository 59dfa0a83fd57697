//! The few words by which a list shows an alert.
//!
//! They are taken from the document once, so that the console and the feeds need not read it again.
//! One alert can say "leave now" for one place and "it is over" for another, so each `info` has its
//! own words too.

use std::sync::Arc;

use capcast_indexer::{Place, Target};
use capcast_protocol::cap::{Alert, Info, MessageType, Severity, Status};
use capcast_protocol::service::Services;
use capcast_protocol::text::collapse;
use jiff::Timestamp;

/// How far back an `info` looks for another language's copy of itself.
const COMPARED_INFOS: usize = 64;

/// What a list of alerts shows of one.
#[derive(Clone, Debug)]
pub struct Heading {
    /// Of the first `info`.
    pub words: Words,
    /// One for each `info`, apart from translations.
    pub infos: Vec<InfoWords>,
    pub status: Status,
    pub message_type: MessageType,
    /// Of the gravest `info`.
    pub severity: Option<Severity>,
    pub end: Timestamp,
}

#[derive(Clone, Debug)]
pub struct Words {
    pub title: String,
    pub summary: String,
    pub author: String,
}

/// What one `info` says, and to whom.
#[derive(Clone, Debug)]
pub struct InfoWords {
    pub words: Words,
    target: Arc<Target>,
    services: Services,
    severity: Severity,
    end: Timestamp,
}

/// Which of an alert's words are for a place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    /// It has no areas that tell, as with most Cancels.
    Whole,
    Info(usize),
    /// All its infos are for other places or services.
    Elsewhere,
}

impl Choice {
    /// Different for each, and the same on every node.
    pub fn number(self) -> u64 {
        match self {
            Self::Whole => 0,
            Self::Elsewhere => 1,
            Self::Info(at) => 2 + at as u64,
        }
    }
}

impl Heading {
    /// `targets` has the area of each `info`, or is empty if those do not matter.
    pub fn of(alert: &Alert, targets: &[Arc<Target>]) -> Self {
        let mut infos: Vec<InfoWords> = Vec::new();
        for (info, target) in alert.infos.iter().zip(targets) {
            let (services, severity, end) = (info.services(), info.severity, alert.end_of(info));
            let is_same = |one: &InfoWords| {
                Arc::ptr_eq(&one.target, target)
                    && (one.services, one.severity, one.end) == (services, severity, end)
            };
            if !infos.iter().rev().take(COMPARED_INFOS).any(is_same) {
                infos.push(InfoWords {
                    words: Words::of(alert, Some(info)),
                    target: Arc::clone(target),
                    services,
                    severity,
                    end,
                });
            }
        }
        Self {
            words: Words::of(alert, alert.infos.first()),
            infos,
            status: alert.status,
            message_type: alert.message_type,
            severity: alert.infos.iter().map(|info| info.severity).min(),
            end: alert.end(),
        }
    }

    pub fn supersedes(&self) -> bool {
        matches!(self.message_type, MessageType::Update | MessageType::Cancel)
    }

    /// The gravest `info` for this place. One that has expired counts if there is no other, since
    /// all-clears often have.
    pub fn choose(&self, now: Timestamp, place: &Place, services: Services) -> Choice {
        let fits = |(_, one): &(usize, &InfoWords)| {
            one.services.bits() & services.bits() != 0 && one.target.touches(place)
        };
        let fitting = self.infos.iter().enumerate().filter(fits);
        let is_located = |one: &InfoWords| !one.target.area().is_empty();
        match fitting.min_by_key(|(_, one)| (one.end <= now, one.severity)) {
            Some((at, _)) => Choice::Info(at),
            None if self.message_type == MessageType::Cancel => Choice::Whole,
            // An info that could not be located may well be for this place.
            None if !self.infos.is_empty() && self.infos.iter().all(is_located) => {
                Choice::Elsewhere
            }
            None => Choice::Whole,
        }
    }
}

impl Words {
    fn of(alert: &Alert, info: Option<&Info>) -> Self {
        let of_info = |field: fn(&Info) -> &String| info.map_or("", |info| field(info));
        let first = |texts: [&str; 2], most: usize| -> String {
            let text = texts.into_iter().find(|text| !text.trim().is_empty()).unwrap_or_default();
            collapse(&text[..text.floor_char_boundary(most)])
        };
        let event = info.map_or(&alert.note, |info| &info.event);
        let subject = first([of_info(|info| &info.headline), event], 300);
        let status = Some(alert.status.to_string()).filter(|word| {
            alert.status != Status::Actual && !subject.starts_with(&format!("{word}:"))
        });
        let kind = Some(alert.message_type.to_string())
            .filter(|_| alert.supersedes() || subject.is_empty());
        let title: Vec<_> = [status, kind, Some(subject)]
            .into_iter()
            .flatten()
            .filter(|one| !one.is_empty())
            .collect();
        Self {
            title: title.join(": "),
            summary: first([of_info(|info| &info.description), &alert.note], 1000),
            author: first([of_info(|info| &info.sender_name), &alert.key.sender], 200),
        }
    }
}
