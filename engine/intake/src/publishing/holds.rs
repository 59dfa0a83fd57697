//! Begins and ends the holds of alerts that wait for a second person.
//!
//! The rules are in [`capcast_alerts::Holds`]. Here each hold is also shared with the other nodes,
//! and its end is written to the audit record.

use capcast_access::Publisher;
use capcast_alerts::{Candidate, HeldCopy};
use capcast_cluster::Event;
use capcast_model::alert::Fingerprint;
use capcast_model::refusal::Refusal;
use capcast_model::time::Moment;
use capcast_monitoring::audit::Entry;
use capcast_records::{HeldRecord, name_of};

use crate::Intake;

impl Intake {
    /// An alert has one hold, which is that of the copy that reaches furthest.
    pub(crate) fn hold(
        &mut self,
        now: Moment,
        (publisher, candidate): (&Publisher, &Candidate),
        recipients: u64,
        operator: Option<&str>,
    ) -> Result<(), Refusal> {
        let id = candidate.fingerprint();
        match self.compare_with_hold(id, publisher) {
            Some(HeldCopy::Same | HeldCopy::Equal | HeldCopy::Narrower) => return Ok(()),
            Some(HeldCopy::Elsewhere) => {
                return Err(Refusal::Busy("another publisher's copy is waiting for approval"));
            }
            Some(HeldCopy::Wider) | None => {}
        }
        let record = self.holds.record_for(now, candidate, recipients, operator)?;
        self.share(|_| Event::Held(id, record.clone()));
        self.keep_hold(now, candidate, record);
        Ok(())
    }

    pub(crate) fn keep_hold(&mut self, now: Moment, candidate: &Candidate, record: HeldRecord) {
        let policy = self.context.policy.load_full();
        for id in self.holds.insert(now, (candidate, record), &policy, &mut self.registry) {
            self.end_hold(id, "withdrawn", None);
        }
    }

    pub(crate) fn compare_with_hold(
        &self,
        id: Fingerprint,
        publisher: &Publisher,
    ) -> Option<HeldCopy> {
        self.holds.compare(id, publisher, &self.context.policy.load())
    }

    /// This publisher's copy has gone out, so another's hold may have nothing to add.
    pub(crate) fn withdraw_lesser_copy(&mut self, id: Fingerprint, publisher: &Publisher) {
        if let Some(HeldCopy::Equal | HeldCopy::Wider) = self.compare_with_hold(id, publisher) {
            self.end_hold(id, "withdrawn", None);
        }
    }

    pub(crate) fn withdraw_superseded_holds(&mut self) {
        for id in self.holds.superseded(&self.registry) {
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
        let Some(held) = self.holds.remove(id, &mut self.registry) else { return };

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
