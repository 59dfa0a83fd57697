//! Begins and ends the holds of alerts that wait for a second person.
//!
//! The rules are in [`capcast_alerts::Holds`]. Here each hold is also shared with the other nodes,
//! and its end is written to the audit record.

use capcast_access::Publisher;
use capcast_alerts::Candidate;
use capcast_cluster::Event;
use capcast_model::alert::Fingerprint;
use capcast_model::refusal::Refusal;
use capcast_model::time::Moment;
use capcast_monitoring::audit::Entry;
use capcast_records::{Effect, HeldRecord, name_of};

use crate::Intake;

impl Intake {
    pub(crate) fn hold(
        &mut self,
        now: Moment,
        candidate: &Candidate,
        recipients: u64,
        operator: Option<&str>,
    ) -> Result<Fingerprint, Refusal> {
        let id = candidate.fingerprint();
        let record = self.holds.record_for(now, candidate, recipients, operator)?;
        self.share(|_| Event::Held(id, record.clone()));
        self.keep_hold(id, record);
        Ok(id)
    }

    pub(crate) fn keep_hold(&mut self, id: Fingerprint, record: HeldRecord) {
        if let Some(publisher) = self.context.policy.load_full().publisher(&record.source.publisher)
        {
            self.withdraw_holds(publisher, &record.effect);
        }

        self.holds.insert(id, record);
    }

    pub(crate) fn withdraw_holds(&mut self, publisher: &Publisher, by: &Effect) {
        for id in self.holds.superseded(publisher, by) {
            self.end_hold(id, "withdrawn", None);
        }
    }

    /// Ends a hold, and records why.
    pub(crate) fn end_hold(
        &mut self,
        id: Fingerprint,
        event: &'static str,
        operator: Option<&str>,
    ) {
        let Some(held) = self.holds.remove(id) else { return };

        let (alert, publisher) = (Some(name_of(&held.key)), Some(&*held.source.publisher));
        self.context.audit.record(&Entry {
            event,
            id: Some(id),
            alert,
            publisher,
            operator,
            ..Entry::default()
        });
    }

    pub(crate) fn drop_lapsed_holds(&mut self, now: Moment) {
        for id in self.holds.lapsed(now) {
            self.end_hold(id, "lapsed", None);
        }
    }
}
