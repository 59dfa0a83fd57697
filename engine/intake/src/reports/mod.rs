//! Takes in a sensor's report (RFC 8876).
//!
//! A report passes its publisher's guards like an alert, but never reaches the public. It goes only
//! to entitled accounts, the webhook and, if it is grave enough, an answering point.

pub mod incidents;

use std::sync::Arc;

use capcast_access::Publisher;
use capcast_alerts::{Admitted, Candidate, Novelty};
use capcast_cluster::Event;
use capcast_model::alert::{Accounts, AlertId};
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::{HOUR, MINUTE, Moment};
use capcast_monitoring::audit::Entry;
use capcast_protocol::cap::{Severity, Status};
use capcast_protocol::limits::REFERENCES;
use capcast_protocol::pidf::Pidf;
use capcast_records::{ReportRecord, key_record};
use incidents::{Destination, forwards};

use crate::Intake;

/// How long an account that subscribes later is still sent a report.
const OFFER: u64 = 10 * MINUTE;
/// RFC 4119 §2.2.2.
const DEFAULT_RETENTION: u64 = 24 * HOUR;
/// A location that is past its date is kept just long enough to pass its report on.
const LEAST_RETENTION: u64 = 5 * MINUTE;

/// Who is to be given a sensor's report.
#[derive(Default)]
pub struct ReportRules {
    pub has_webhook: bool,
    /// The least severity that goes to an answering point.
    pub escalate_from: Option<Severity>,
    pub accounts: Arc<Accounts>,
}

pub struct Report {
    /// After [`Candidate::make_report`].
    pub candidate: Candidate,
    pub place: Option<Pidf>,
}

/// A report that is to be passed on.
pub struct Forward {
    pub id: AlertId,
    pub destination: Destination,
    /// Its sender and first incident. Those of one incident go in order.
    pub incident: (String, String),
}

impl Intake {
    /// Gives what the sensor should be told besides.
    pub fn report(
        &mut self,
        publisher: &Publisher,
        report: Result<Report, Refusal>,
    ) -> Result<Vec<String>, Refusal> {
        self.catch_up();
        let id = report.and_then(|report| self.admit_report(publisher, report));
        let Some(id) = id.inspect_err(|refusal| self.record_refusal(publisher, refusal))? else {
            return Ok(vec![
                "this report has been received before, and is not passed on again".into(),
            ]);
        };
        let kept = self.commit();
        // The queue has room for every report that is kept.
        let owed = self.incidents.get(id).into_iter().flat_map(|report| forwards(report, id));
        owed.for_each(|forward| drop(self.context.forwarding.try_send(forward)));
        Ok(kept.warnings().collect())
    }

    /// Gives no id for a replay.
    fn admit_report(
        &mut self,
        publisher: &Publisher,
        Report { mut candidate, place }: Report,
    ) -> Result<Option<AlertId>, Refusal> {
        let (now, policy) = (self.context.clock.moment(), self.context.policy.load_full());
        let rules = self.context.report_rules.load_full();
        let (incidents, key) = (self.incidents.of(&candidate.alert), candidate.alert.key.clone());
        self.follow_incidents(&mut candidate, &incidents);
        let earlier = || self.incidents.earlier(&key.sender, &incidents);
        let is_grave = |least| candidate.alert.infos.iter().any(|info| info.severity <= least);
        let is_escalated = candidate.alert.status == Status::Actual
            && rules.escalate_from.is_some_and(|least| {
                is_grave(least) || earlier().any(|report| report.is_escalated)
            });
        let inherited = earlier().find(|report| place.is_none() && report.place.is_some());
        if let Some((pidf, received)) =
            inherited.and_then(ReportRecord::pidf).zip(candidate.source.reported_at)
        {
            candidate.make_report(received, Some(&pidf.location), (publisher, &policy.gazetteer));
        }
        let place = place
            .map(|pidf| retained(now, &pidf, &key.sender))
            .or_else(|| inherited?.place.clone());

        let fingerprint = candidate.fingerprint();
        let entry = Entry {
            id: Some(fingerprint),
            alert: Some(key.to_string()),
            publisher: Some(publisher.name()),
            ..Entry::default()
        };
        match self.screen(publisher, &candidate)? {
            Novelty::Repeat => {
                self.context.audit.record(&Entry { event: "replayed", ..entry });
                return Ok(None);
            }
            Novelty::New => {
                self.incidents.check_room(publisher.name())?;
                self.rates.spend(now.time, publisher)?;
            }
            Novelty::FirstCancel => {}
        }
        let (readers, owes) = (candidate.readers(), [rules.has_webhook, is_escalated]);
        let forget_at = now.date_of(
            now.time_of(candidate.end()).min(now.time + DEFAULT_RETENTION) + limits::ALERT_MEMORY,
        );
        let report = ReportRecord {
            fingerprint,
            source: candidate.source.clone(),
            key: key_record(&key),
            incidents,
            place,
            is_escalated,
            owes,
            forget_at,
        };
        // Passing it on is this node's duty alone.
        self.share(|_| Event::Reported(ReportRecord { owes: [false; 2], ..report.clone() }));
        let (id, admitted) = self.keep_report(now, publisher, candidate, report)?;
        if let Some(id) = admitted
            .offer
            .filter(|_| rules.accounts.values().any(|account| account.cover(&readers)))
        {
            self.publish_until(publisher, vec![id], admitted.end.min(now.time + OFFER));
        }
        self.context.audit.record(&Entry { event: "reported", ..entry });
        Ok(Some(id))
    }

    /// An Update or Cancel that references nothing ends its incidents' earlier reports.
    pub(crate) fn follow_incidents(
        &self,
        Candidate { alert, .. }: &mut Candidate,
        incidents: &[String],
    ) {
        if alert.supersedes() && alert.references.is_empty() {
            let earlier = self.incidents.earlier(&alert.key.sender, incidents);
            alert.references =
                earlier.filter_map(ReportRecord::alert_key).take(REFERENCES).collect();
        }
    }

    pub(crate) fn keep_report(
        &mut self,
        now: Moment,
        publisher: &Publisher,
        candidate: Candidate,
        report: ReportRecord,
    ) -> Result<(AlertId, Admitted), Refusal> {
        let (admitted, _) = self.registry.admit(now, publisher, candidate)?;
        let id = admitted.id.unwrap_or_else(|| self.registry.new_id());
        self.incidents.add(id, report);
        Ok((id, admitted))
    }

    /// The guards on a known sender's emergency call, whose content is the answering point's affair.
    pub fn admit_call(&mut self, publisher: &Publisher) -> Result<(), Refusal> {
        let outcome = self
            .suspensions
            .check(publisher)
            .and_then(|()| self.rates.spend(self.context.clock.now(), publisher));
        outcome.inspect_err(|refusal| self.record_refusal(publisher, refusal))
    }

    pub fn record(&mut self, entry: &Entry) {
        self.context.audit.record(entry);
    }

    pub fn kept_report(&self, id: AlertId) -> Option<ReportRecord> {
        self.incidents.get(id).cloned()
    }

    /// The latest first.
    pub fn kept_reports(&self, most: usize) -> Vec<ReportRecord> {
        let fits = |bytes: &mut usize, report: &ReportRecord| {
            let had_room = *bytes < limits::LISTED_REPORT_BYTES;
            *bytes += report.source.bytes.len();
            had_room.then(|| report.clone())
        };
        self.incidents.all().take(most).scan(0, fits).collect()
    }

    /// Notes that a report has been passed on.
    pub fn settle(&mut self, id: AlertId, destination: Destination, cause: String) {
        let event = if destination == Destination::Webhook { "passed on" } else { "escalated" };
        self.context.audit.record(&Entry {
            event,
            id: self.incidents.get(id).map(|report| report.fingerprint),
            cause: Some(cause),
            ..Entry::default()
        });
        self.incidents.settle(id, destination);
        self.commit();
    }
}

fn retained(now: Moment, pidf: &Pidf, entity: &str) -> (String, i64) {
    let until = pidf.keep_until.map_or(now.time + DEFAULT_RETENTION, |date| now.time_of(date));
    (pidf.to_xml(entity), now.date_of(until.max(now.time + LEAST_RETENTION)))
}
