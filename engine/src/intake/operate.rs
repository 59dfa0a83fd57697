//! What an operator can ask of the intake.

use serde::Serialize;
use tokio::sync::oneshot;

use super::prepare::prepare_again;
use super::publications::Publication;
use super::saving::name_of;
use super::{Draft, Intake};
use crate::audit::Entry;
use crate::bulletin::{AlertId, Totals};
use crate::refusal::Refusal;
use crate::store::records::{Source, Table};

pub struct Order {
    pub operator: String,
    pub action: Action,
    pub answer: oneshot::Sender<Result<Outcome, Unable>>,
}

pub enum Action {
    List,
    Release(AlertId),
    Reject(AlertId),
    /// Send it to nobody else.
    Stop(AlertId),
    Suspend(String),
    Resume(String),
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Outcome {
    Alerts { alerts: Vec<Summary> },
    Done { stored: bool },
}

#[derive(Serialize)]
pub struct Summary {
    id: AlertId,
    name: String,
    publisher: String,
    /// held, active, ended, superseded or stopped.
    state: &'static str,
    /// Of a held alert: how many it would have reached, and its text.
    #[serde(skip_serializing_if = "Option::is_none")]
    recipients: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    document: Option<String>,
    #[serde(flatten)]
    totals: Option<Totals>,
}

#[derive(Debug, thiserror::Error)]
pub enum Unable {
    #[error("there is no such {0}")]
    Unknown(&'static str),
    #[error("nobody releases their own alert")]
    OwnAlert,
    #[error("the alert can no longer be sent: {0}")]
    Refused(#[from] Refusal),
}

impl Intake {
    pub(super) fn operate(&mut self, Order { operator, action, answer }: Order) {
        let outcome = match action {
            Action::List => Ok(Outcome::Alerts { alerts: self.list() }),
            action => self.act(&operator, action).map(|()| Outcome::Done { stored: self.commit() }),
        };
        self.around.audit.flush();
        // The operator may have hung up; what was done stands.
        let _ = answer.send(outcome);
    }

    fn list(&self) -> Vec<Summary> {
        let held = self.held.0.iter().map(|(&id, held)| Summary {
            id,
            name: name_of(&held.key),
            publisher: held.source.publisher.clone(),
            state: "held",
            recipients: Some(held.recipients),
            document: capcast_protocol::xml::decode(
                &held.source.bytes,
                held.source.charset.as_deref(),
            )
            .ok()
            .map(|read| read.text().to_owned()),
            totals: None,
        });
        let now = self.around.clock.now();
        let posted = self.registry.posted().map(|(key, record, posting)| Summary {
            id: posting.alert.id,
            name: key.to_string(),
            publisher: posting.publisher.clone(),
            state: match record.retired_by {
                Some(_) => "superseded",
                None if record.is_stopped => "stopped",
                None if posting.alert.audiences.iter().any(|audience| audience.until > now) => {
                    "active"
                }
                None => "ended",
            },
            recipients: None,
            document: None,
            totals: Some(posting.alert.tally.totals()),
        });
        let mut all: Vec<_> = held.chain(posted).collect();
        all.sort_by_key(|summary| summary.id);
        all
    }

    fn act(&mut self, operator: &str, action: Action) -> Result<(), Unable> {
        let entry = |event| Entry { event, operator: Some(operator), ..Entry::default() };
        match action {
            Action::List => {}
            Action::Release(id) => self.release(operator, id)?,
            Action::Reject(id) if self.held.0.contains_key(&id) => {
                self.end_hold(id, "rejected", Some(operator))
            }
            Action::Reject(_) => return Err(Unable::Unknown("held alert")),
            Action::Stop(id) => {
                let key = self.registry.stop(id).ok_or(Unable::Unknown("alert"))?;
                self.around.audit.record(&Entry {
                    id: Some(id),
                    alert: Some(key.to_string()),
                    ..entry("stopped")
                });
            }
            Action::Suspend(name) => {
                self.around.policy.load().publisher(&name).ok_or(Unable::Unknown("publisher"))?;
                self.around.audit.record(&Entry { publisher: Some(&name), ..entry("suspended") });
                self.writes.push(Table::Suspensions.put(name.as_bytes(), &operator));
                self.guards.suspended.insert(name, operator.to_owned());
            }
            Action::Resume(name) => {
                self.guards
                    .suspended
                    .remove(&name)
                    .ok_or(Unable::Unknown("suspended publisher"))?;
                self.around.audit.record(&Entry { publisher: Some(&name), ..entry("resumed") });
                self.writes.push(Table::Suspensions.delete(name.as_bytes()));
            }
        }
        Ok(())
    }

    /// The alert must pass its publisher's signers and other guards again, as they are now.
    fn release(&mut self, operator: &str, id: AlertId) -> Result<(), Unable> {
        let (held, policy) =
            (self.held.0.get(&id).ok_or(Unable::Unknown("held alert"))?, self.around.policy.load());
        let publisher = policy
            .publisher(&held.source.publisher)
            .ok_or(Unable::Unknown("publisher any more"))?;
        if publisher.name().eq_ignore_ascii_case(operator) {
            return Err(Unable::OwnAlert);
        }
        let draft = prepare_again(held.source.clone(), &policy).map_err(Refusal::from)?;
        let mut draft = Draft { held_as: Some(id), ..draft };
        let Source { bytes, charset, .. } = &draft.source;
        publisher
            .signers
            .enforce(bytes, charset.as_deref())
            .map_err(|error| Refusal::Alert(error.into()))?;
        self.screen_draft(publisher, &draft)?;
        if publisher.guards.max_recipients.is_some() {
            self.count_within_limit(publisher, &mut draft)?;
        }
        let now = self.around.clock.moment();
        let (admitted, _) = self.registry.admit(now, publisher, draft)?;
        let (alerts, end) = (admitted.offer.into_iter().collect(), admitted.end);
        let publication =
            Publication { publisher: publisher.name().to_owned(), alerts, end, until: end };
        self.publications.replace(now.time, None, publication, &mut self.registry);
        self.end_hold(id, "released", Some(operator));
        Ok(())
    }
}
