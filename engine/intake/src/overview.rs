//! The alerts as operators see them: held, out, or lately over.
//!
//! The shards let an alert go soon after its end. A summary of it is kept here for a while longer,
//! with enough to write a Cancel for a Public one.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use capcast_alerts::{LoadedAlert, Record, read_again};
use capcast_indexer::Target;
use capcast_model::alert::{Channel, Fingerprint, Heading, Readers};
use capcast_model::delivery::{Percentiles, Shortfall, Totals};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::cap::{Alert, AlertKey, CapError, Scope};
use capcast_records::{KeyRecord, Source, key_record, name_of};
use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Intake;

#[derive(Default)]
pub struct Overview {
    /// Of held alerts, so that each is read only once.
    headings: HashMap<Fingerprint, Heading>,
    /// Those that the shards have let go, the latest first.
    past: VecDeque<Past>,
}

struct Past {
    summary: Summary,
    /// As much of a Public alert as its Cancel needs.
    outline: Option<Alert>,
}

/// What a Cancel is written from.
pub enum Original {
    Kept(Source),
    Past(Box<Alert>),
}

impl Original {
    pub fn read(self) -> Result<Alert, CapError> {
        match self {
            Self::Kept(source) => Ok(read_again(&source)?.alert),
            Self::Past(outline) => Ok(*outline),
        }
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Summary {
    #[schema(value_type = String)]
    pub id: Fingerprint,
    /// Sender, identifier and sent.
    pub name: String,
    pub sender: String,
    pub publisher: String,
    pub channel: Channel,
    /// CAP's `msgType`.
    #[serde(rename = "type")]
    pub message_type: String,
    pub severity: Option<String>,
    pub title: String,
    pub state: State,
    /// If it is held: how many it would have reached then.
    pub recipients: Option<u64>,
    /// If it is held: the operator who submitted it.
    pub submitted_by: Option<String>,
    pub accepted: Option<String>,
    pub expires: String,
    /// On all nodes, each since its start.
    pub totals: Option<Totals>,
    pub latency_ms: Option<Percentiles>,
    /// Who has not had it, or not the whole. On all nodes, like the totals.
    pub shortfall: Option<Shortfall>,
    /// Milliseconds, and how many had confirmed by then. Only where one alert was asked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<Vec<u64>>)]
    pub curve: Vec<(u64, u64)>,
    /// Whether its content and area can still be had.
    pub is_kept: bool,
    #[serde(skip)]
    pub can_be_cancelled: bool,
}

/// A Cancel is `ended` from the start, though it is still sent to those who are owed it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum State {
    Held,
    Active,
    Stopped,
    Superseded,
    Ended,
}

impl Summary {
    fn new(
        id: Fingerprint,
        key: &KeyRecord,
        source: &Source,
        heading: &Heading,
        state: State,
    ) -> Self {
        let accepted = source.accepted_at.and_then(|date| Timestamp::from_millisecond(date).ok());
        Self {
            id,
            name: name_of(key),
            sender: key[0].clone(),
            publisher: source.publisher.clone(),
            channel: Channel::for_status(heading.status),
            message_type: heading.message_type.to_string(),
            severity: heading.severity.map(|severity| severity.to_string()),
            title: heading.words.title.clone(),
            state,
            recipients: None,
            submitted_by: None,
            accepted: accepted.map(|date| format!("{date:.3}")),
            expires: format!("{:.0}", heading.end),
            totals: None,
            latency_ms: None,
            shortfall: None,
            curve: Vec::new(),
            is_kept: true,
            can_be_cancelled: false,
        }
    }
}

fn state_of(now: Time, record: &Record, loaded: &LoadedAlert) -> State {
    match record.retired_by {
        Some(_) => State::Superseded,
        None if record.is_stopped => State::Stopped,
        None if loaded.alert.audiences.iter().any(|audience| audience.until > now) => State::Active,
        None => State::Ended,
    }
}

impl Intake {
    /// Up to `most` whose sender and channel are wanted, and how many there are. Held ones come
    /// first, then active ones, and otherwise the latest.
    pub fn list(
        &mut self,
        most: usize,
        is_wanted: impl Fn(&str, Channel) -> bool,
    ) -> (Vec<Summary>, usize) {
        let (now, held) =
            (self.context.clock.now(), self.holds.iter().map(|(id, _)| id).collect::<Vec<_>>());
        let mut listed: Vec<_> = held.into_iter().filter_map(|id| self.held_summary(id)).collect();
        listed.retain(|one| is_wanted(&one.sender, one.channel));
        let wanted =
            self.warnings().filter(|(key, _, loaded)| is_wanted(&key.sender, loaded.alert.channel));
        let order = |(_, record, loaded): (_, _, &LoadedAlert)| {
            let is_active = state_of(now, record, loaded) == State::Active;
            (!is_active, Reverse(loaded.alert.id), loaded.alert.fingerprint)
        };
        let mut loaded_alerts: Vec<_> = wanted.map(order).collect();
        if most < loaded_alerts.len() {
            loaded_alerts.select_nth_unstable(most);
        }
        let past = || {
            self.overview
                .past
                .iter()
                .filter(|one| is_wanted(&one.summary.sender, one.summary.channel))
        };
        let total = listed.len() + loaded_alerts.len() + past().count();
        loaded_alerts.truncate(most);
        loaded_alerts.sort_unstable();
        let loaded_alerts = loaded_alerts.iter().filter_map(|&(.., id)| self.loaded_summary(id));
        listed.extend(loaded_alerts.map(|one| Summary { curve: Vec::new(), ..one }));
        listed.extend(
            past().take(most).map(|one| Summary { curve: Vec::new(), ..self.past_summary(one) }),
        );
        listed.sort_by_cached_key(|one| {
            (one.state != State::Held, one.state != State::Active, Reverse(one.accepted.clone()))
        });
        listed.truncate(most);
        (listed, total)
    }

    /// This publisher's active alerts, with their names.
    pub fn in_force_from(&self, publisher: &str, channel: Channel) -> HashMap<Fingerprint, String> {
        let now = self.context.clock.now();
        let is_wanted = |(_, record, loaded): &(_, &Record, &LoadedAlert)| {
            (&*loaded.source.publisher, loaded.alert.channel) == (publisher, channel)
                && state_of(now, record, loaded) == State::Active
        };
        let named = |(key, _, loaded): (&AlertKey, _, &LoadedAlert)| {
            (loaded.alert.fingerprint, key.to_string())
        };
        self.warnings().filter(is_wanted).map(named).collect()
    }

    pub fn summary(&mut self, id: Fingerprint) -> Option<Summary> {
        (self.held_summary(id).or_else(|| self.loaded_summary(id)))
            .or_else(|| self.past(id).map(|past| self.past_summary(past)))
    }

    pub fn original(&self, id: Fingerprint) -> Option<Original> {
        let outline = || Some(Original::Past(self.past(id)?.outline.clone()?.into()));
        self.source(id).map(Original::Kept).or_else(outline)
    }

    pub fn source(&self, id: Fingerprint) -> Option<Source> {
        let whole = |loaded: &LoadedAlert| Source {
            bytes: loaded.alert.bodies.whole.plain.to_vec(),
            ..loaded.source.clone()
        };
        self.registry.loaded(id).map(whole).or_else(|| Some(self.holds.get(id)?.source.clone()))
    }

    /// The areas with which an alert is out, whatever the gazetteer has become since.
    pub fn targets(&self, id: Fingerprint) -> Option<Vec<Arc<Target>>> {
        Some(
            self.registry
                .loaded(id)?
                .alert
                .audiences
                .iter()
                .map(|audience| Arc::clone(&audience.target))
                .collect(),
        )
    }

    /// Before the registry's sweep.
    pub(crate) fn tend_overview(&mut self, now: Time) {
        let leaving = self
            .warnings()
            .filter(|(_, record, loaded)| now >= loaded.remove_at.min(record.forget_at));
        let as_past = |(key, _, LoadedAlert { alert, .. }): (&AlertKey, _, &LoadedAlert)| {
            let outline = || Alert {
                status: alert.heading.status,
                scope: Scope::Public,
                ..Alert::new(key.clone())
            };
            let mut summary = self.loaded_summary(alert.fingerprint)?;
            summary.shortfall.iter_mut().for_each(|shortfall| shortfall.owed.clear());
            Some(Past {
                summary: Summary { is_kept: false, ..summary },
                outline: matches!(alert.readers, Readers::Everyone).then(outline),
            })
        };
        let leaving: Vec<_> = leaving.filter_map(as_past).collect();
        let active = self
            .warnings()
            .filter(|(_, record, loaded)| state_of(now, record, loaded) == State::Active)
            .count();
        for (state, count) in [(State::Held, self.holds.iter().len()), (State::Active, active)] {
            METRICS.alerts.get_or_create(&[("state", state.into())]).set(count as i64);
        }
        leaving.into_iter().for_each(|one| self.overview.past.push_front(one));
        self.overview.past.truncate(limits::PAST_ALERTS);
        self.overview.headings.retain(|&id, _| self.holds.contains(id));
    }

    /// All that is loaded, apart from sensors' reports.
    fn warnings(&self) -> impl Iterator<Item = (&AlertKey, &Record, &LoadedAlert)> {
        self.registry
            .loaded_alerts()
            .filter(|(.., loaded)| !matches!(loaded.alert.readers, Readers::Report(_)))
    }

    fn past(&self, id: Fingerprint) -> Option<&Past> {
        self.overview.past.iter().find(|past| past.summary.id == id)
    }

    fn past_summary(&self, Past { summary, outline }: &Past) -> Summary {
        let record =
            outline.as_ref().and_then(|alert| self.registry.record(summary.channel, &alert.key));
        let is_superseded = record.is_some_and(|record| record.retired_by.is_some());
        Summary {
            state: if is_superseded { State::Superseded } else { summary.state },
            can_be_cancelled: record.is_some_and(Record::can_be_cancelled),
            ..summary.clone()
        }
    }

    fn held_summary(&mut self, id: Fingerprint) -> Option<Summary> {
        let (held, headings) = (self.holds.get(id)?, &mut self.overview.headings);
        if let std::collections::hash_map::Entry::Vacant(room) = headings.entry(id) {
            room.insert(Heading::of(&read_again(&held.source).ok()?.alert, &[]));
        }
        let summary = Summary::new(id, &held.key, &held.source, &headings[&id], State::Held);
        Some(Summary {
            recipients: Some(held.recipients),
            submitted_by: held.operator.clone(),
            ..summary
        })
    }

    fn loaded_summary(&self, id: Fingerprint) -> Option<Summary> {
        let (key, record, loaded) =
            self.registry.find(id).filter(|(.., loaded)| loaded.source.reported_at.is_none())?;
        let (state, progress) =
            (state_of(self.context.clock.now(), record, loaded), self.progress(&loaded.alert));
        let summary =
            Summary::new(id, &key_record(key), &loaded.source, &loaded.alert.heading, state);
        Some(Summary {
            totals: Some(progress.totals),
            latency_ms: progress.percentiles(),
            shortfall: Some(self.shortfall(&loaded.alert)),
            curve: progress.curve(),
            can_be_cancelled: record.can_be_cancelled(),
            ..summary
        })
    }
}
