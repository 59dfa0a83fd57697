//! What an operator can ask of the intake.

use serde::Serialize;

use super::prepare::prepare_again;
use super::saving::name_of;
use super::{Draft, Intake};
use crate::audit::Entry;
use crate::bulletin::{AlertId, Readers, Totals};
use crate::refusal::Refusal;
use crate::store::records::{Source, Table};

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
    pub fn list(&self) -> Vec<Summary> {
        let held = self.held.0.iter().map(|(&id, held)| Summary {
            id,
            name: name_of(&held.key),
            publisher: held.source.publisher.clone(),
            state: "held",
            recipients: Some(held.recipients),
            document: Some(held.source.text()),
            totals: None,
        });
        let now = self.around.clock.now();
        let posted = self
            .registry
            .posted()
            .filter(|(.., posting)| !matches!(posting.alert.readers, Readers::Report(_)))
            .map(|(key, record, posting)| Summary {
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

    /// Has an operator's action stored and recorded, and tells whether it is on disk.
    pub fn operate(
        &mut self,
        action: impl FnOnce(&mut Self) -> Result<(), Unable>,
    ) -> Result<bool, Unable> {
        let is_stored = action(self).map(|()| self.commit());
        self.around.audit.flush();
        is_stored
    }

    pub fn reject(&mut self, operator: &str, id: AlertId) -> Result<(), Unable> {
        self.held.0.get(&id).ok_or(Unable::Unknown("held alert"))?;
        self.end_hold(id, "rejected", Some(operator));
        Ok(())
    }

    /// Sends an alert to nobody else.
    pub fn stop(&mut self, operator: &str, id: AlertId) -> Result<(), Unable> {
        let key = self.registry.stop(id).ok_or(Unable::Unknown("alert"))?;
        self.around.audit.record(&Entry {
            id: Some(id),
            alert: Some(key.to_string()),
            ..entry("stopped", operator)
        });
        Ok(())
    }

    pub fn suspend(&mut self, operator: &str, name: &str) -> Result<(), Unable> {
        self.around.policy.load().publisher(name).ok_or(Unable::Unknown("publisher"))?;
        self.around.audit.record(&Entry { publisher: Some(name), ..entry("suspended", operator) });
        self.writes.push(Table::Suspensions.put(name.as_bytes(), &operator));
        self.guards.suspended.insert(name.to_owned(), operator.to_owned());
        Ok(())
    }

    pub fn resume(&mut self, operator: &str, name: &str) -> Result<(), Unable> {
        self.guards.suspended.remove(name).ok_or(Unable::Unknown("suspended publisher"))?;
        self.around.audit.record(&Entry { publisher: Some(name), ..entry("resumed", operator) });
        self.writes.push(Table::Suspensions.delete(name.as_bytes()));
        Ok(())
    }

    /// The alert must pass its publisher's signers and other guards again, as they are now.
    pub fn release(&mut self, operator: &str, id: AlertId) -> Result<(), Unable> {
        let (held, policy) =
            (self.held.0.get(&id).ok_or(Unable::Unknown("held alert"))?, self.around.policy.load());
        let publisher = policy
            .publisher(&held.source.publisher)
            .ok_or(Unable::Unknown("publisher any more"))?;
        if publisher.name().eq_ignore_ascii_case(operator) {
            return Err(Unable::OwnAlert);
        }
        let draft = prepare_again(held.source.clone(), None, &policy).map_err(Refusal::from)?;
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
        self.publish_until(publisher, admitted.offer.into_iter().collect(), admitted.end);
        self.end_hold(id, "released", Some(operator));
        Ok(())
    }
}

fn entry<'a>(event: &'static str, operator: &'a str) -> Entry<'a> {
    Entry { event, operator: Some(operator), ..Entry::default() }
}
