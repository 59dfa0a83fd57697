//! The guards between an authenticated publisher and the public: suspension, categories,
//! jurisdiction, rate, and the number of recipients.
//!
//! They limit the harm that a stolen or mistaken credential can do. The first Cancel of an alert
//! passes all but the suspension, since a false alarm must be called off at once.

use std::time::{Duration, Instant};

use capcast_access::Publisher;
use capcast_alerts::{Admitted, Candidate, HeldCopy, Novelty};
use capcast_cluster::Event;
use capcast_model::refusal::{Guard, Refusal};
use capcast_model::time::Moment;
use capcast_monitoring::audit::Entry;
use capcast_protocol::cap::{Alert, MessageType, RemarkKind, Remarks};
use capcast_shard::questions::Counting;

use super::Terms;
use crate::Intake;

const COUNT_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Taken {
    Admitted(Admitted),
    Held,
    /// An Ack or an Error, which only the audit record keeps.
    Noted,
}

/// What would become of one alert of a dry run.
pub struct Forecast {
    pub recipients: u64,
    pub is_held: bool,
}

/// Whether a new alert with so many recipients waits for a second person.
fn needs_approval(publisher: &Publisher, terms: Terms, recipients: u64) -> bool {
    terms.wants_approval || publisher.guards.approve_above.is_some_and(|above| recipients > above)
}

impl Intake {
    /// Admits a candidate, or holds it for approval.
    pub(crate) fn take(
        &mut self,
        publisher: &Publisher,
        terms: Terms,
        mut candidate: Candidate,
    ) -> Result<(Taken, Remarks), Refusal> {
        let now = self.context.clock.moment();
        let mut entry = Entry {
            alert: Some(candidate.alert.key.to_string()),
            publisher: Some(publisher.name()),
            operator: terms.operator,
            ..Entry::default()
        };
        let Alert { status, scope, message_type, .. } = &candidate.alert;
        let (id, cause) =
            (Some(candidate.fingerprint()), Some(format!("{status} {scope} {message_type}")));
        if let Some(remarks) = self.check_reply(publisher, &candidate)? {
            self.context.audit.record(&Entry { event: "noted", id, cause, ..entry });
            return Ok((Taken::Noted, remarks));
        }
        let novelty = self.screen(publisher, &candidate)?;
        if novelty == Novelty::New {
            if self.is_held(publisher, &candidate) {
                return Ok((Taken::Held, candidate.remarks));
            }
            self.rates.check(now.time, publisher)?;
            if terms.wants_approval || publisher.guards.needs_count() {
                entry.recipients = Some(self.count_within_limit(publisher, &mut candidate)?);
            }
            self.rates.count(now.time, publisher);
            if let Some(recipients) =
                entry.recipients.filter(|&count| needs_approval(publisher, terms, count))
            {
                self.hold(now, (publisher, &candidate), recipients, terms.operator)?;
                self.context.audit.record(&Entry { event: "held", id, ..entry });
                return Ok((Taken::Held, candidate.remarks));
            }
        }
        let (admitted, remarks) = self.admit(now, publisher, candidate, novelty)?;
        let event = if novelty == Novelty::Repeat { "repeated" } else { "accepted" };
        self.context.audit.record(&Entry { event, id, cause, ..entry });
        Ok((Taken::Admitted(admitted), remarks))
    }

    /// The refusals are those of the real thing, apart from the rate.
    pub(crate) fn dry_run(
        &mut self,
        publisher: &Publisher,
        terms: Terms,
        mut candidate: Candidate,
    ) -> Result<(Forecast, Remarks), Refusal> {
        if let Some(remarks) = self.check_reply(publisher, &candidate)? {
            return Ok((Forecast { recipients: 0, is_held: false }, remarks));
        }
        if self.screen(publisher, &candidate)? != Novelty::New {
            let recipients = self.count(publisher, &mut candidate)?;
            return Ok((Forecast { recipients, is_held: false }, candidate.remarks));
        }
        let recipients = self.count_within_limit(publisher, &mut candidate)?;
        // Whoever asks for a hold needs no telling.
        if needs_approval(publisher, Terms::PLAIN, recipients) {
            candidate
                .remarks
                .add(RemarkKind::Reach, "it would be held until an operator releases it");
        }
        let is_held =
            self.is_held(publisher, &candidate) || needs_approval(publisher, terms, recipients);
        Ok((Forecast { recipients, is_held }, candidate.remarks))
    }

    /// Another publisher's copy of a held alert goes by that publisher's own guards.
    fn is_held(&self, publisher: &Publisher, candidate: &Candidate) -> bool {
        self.compare_with_hold(candidate.fingerprint(), publisher) == Some(HeldCopy::Same)
    }

    fn check_publisher(&self, publisher: &Publisher, candidate: &Candidate) -> Result<(), Refusal> {
        self.suspensions.check(publisher)?;
        if publisher.guards.reports_only && !candidate.is_report() {
            return Err(Guard::ReportsOnly.into());
        }
        publisher.check_sender(&candidate.alert.key.sender)
    }

    /// For an Ack or an Error, gives what its publisher is told. Those answer a message, and often
    /// repeat its `info`, but they warn of nothing.
    fn check_reply(
        &self,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> Result<Option<Remarks>, Refusal> {
        let kind @ (MessageType::Ack | MessageType::Error) = candidate.alert.message_type else {
            return Ok(None);
        };
        self.check_publisher(publisher, candidate)?;
        let mut remarks = Remarks::default();
        remarks
            .add(RemarkKind::Reach, format!("an {kind} is only recorded, and is sent to nobody"));
        Ok(Some(remarks))
    }

    /// The checks that depend on neither the rate nor the crowd.
    pub(crate) fn screen(
        &self,
        publisher: &Publisher,
        candidate: &Candidate,
    ) -> Result<Novelty, Refusal> {
        self.check_publisher(publisher, candidate)?;
        let novelty = self.registry.check(self.context.clock.moment(), publisher, candidate)?;
        if novelty != Novelty::Repeat {
            self.holds.check_references(publisher, candidate, &self.context.policy.load())?;
        }
        if novelty != Novelty::New || candidate.alert.message_type == MessageType::Cancel {
            return Ok(novelty);
        }
        let is_allowed = |&category: &_| {
            publisher.guards.categories.is_none_or(|allowed| allowed.contains(category))
        };
        if let Some(category) = candidate
            .alert
            .infos
            .iter()
            .flat_map(|info| info.categories.clone())
            .find(|category| !is_allowed(category))
        {
            return Err(Guard::Category(category).into());
        }
        if candidate.is_outside_jurisdiction {
            Err(Guard::Jurisdiction.into())
        } else {
            Ok(novelty)
        }
    }

    pub(crate) fn count_within_limit(
        &mut self,
        publisher: &Publisher,
        candidate: &mut Candidate,
    ) -> Result<u64, Refusal> {
        let recipients = self.count(publisher, candidate)?;
        match publisher.guards.max_recipients.filter(|&most| recipients > most) {
            Some(most) => Err(Guard::Audience { recipients, most }.into()),
            None => Ok(recipients),
        }
    }

    /// How many subscribers a candidate would reach now, on all nodes.
    fn count(&mut self, publisher: &Publisher, candidate: &mut Candidate) -> Result<u64, Refusal> {
        let Some(reach) =
            self.registry.dry_run(self.context.clock.moment(), publisher, candidate)?
        else {
            return Ok(0);
        };
        let (elsewhere, counting) =
            (self.ask_for_counts(candidate), Counting::begin(&self.context.shards, reach));
        let deadline = Instant::now() + COUNT_TIMEOUT;
        let own: Option<u64> =
            (0..counting.shards).map(|_| self.wait(&counting.counts, deadline)).sum();
        let own = own.ok_or(Refusal::Busy("the recipients could not be counted in time"))?;
        Ok(own
            + elsewhere.map_or(0, |answer| self.await_counts(&answer, own, &mut candidate.remarks)))
    }

    /// Enters a candidate that has passed the guards, here and on the other nodes.
    pub(crate) fn admit(
        &mut self,
        now: Moment,
        publisher: &Publisher,
        mut candidate: Candidate,
        novelty: Novelty,
    ) -> Result<(Admitted, Remarks), Refusal> {
        candidate.source.accepted_at = Some(now.date.as_millisecond());
        let is_shared = novelty != Novelty::Repeat && self.sharing.is_some();
        let (id, source) = (candidate.fingerprint(), is_shared.then(|| candidate.source.clone()));
        let admitted = self.registry.admit(now, publisher, candidate)?;
        source.into_iter().for_each(|source| self.share(|_| Event::Admitted(source)));
        self.withdraw_lesser_copy(id, publisher);
        Ok(admitted)
    }
}
