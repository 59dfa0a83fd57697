//! Acting on the cluster's stream of events.
//!
//! The node that took an alert has applied the guards, so it is only entered here. Every event
//! can come twice, and those of two nodes in either order.

use std::sync::Arc;

use capcast_access::Publisher;
use capcast_alerts::{Candidate, HeldCopy, Novelty, Policy, Publication, prepare_again};
use capcast_cluster::{Decision, Envelope, Event, EventBatch};
use capcast_model::refusal::{AlertFault, Refusal};
use capcast_model::time::{MINUTE, Moment};
use capcast_monitoring::audit::Entry;
use capcast_monitoring::metrics::METRICS;
use capcast_records::{HeldRecord, PublicationRecord, ReportRecord};
use capcast_shard::mail::{Mail, Mailbox};
use rayon::prelude::*;

use crate::Intake;

impl Intake {
    pub(crate) fn take_batch(&mut self, batch: EventBatch) {
        self.apply(batch);
        self.commit();
    }

    /// Claims go first, so that a node which has been away sends nothing to those whom it has lost.
    pub(crate) fn apply(
        &mut self,
        EventBatch { mut envelopes, generation, cursor, applied }: EventBatch,
    ) {
        let Some(sharing) = &mut self.sharing else { return };
        let (own_id, seen) = (
            sharing.record.id,
            if sharing.record.generation == generation { sharing.record.cursor } else { 0 },
        );
        if sharing.record.generation != generation {
            (sharing.must_restate, sharing.change().claims_cursor) = (true, 0);
        }
        let record = sharing.change();
        (record.generation, record.cursor) = (generation, cursor.max(seen));

        for (_, Envelope { author, events, .. }) in
            envelopes.iter_mut().filter(|(_, envelope)| envelope.author != own_id)
        {
            for event in events
                .extract_if(.., |event| matches!(event, Event::Claims(_) | Event::Released(_)))
            {
                tell_shards(&self.context.shards, event, own_id < *author);
            }
        }
        self.store_publications(true);
        let policy = self.context.policy.load_full();
        for (_, envelope) in envelopes.into_iter().filter(|&(sequence, _)| sequence > seen) {
            self.apply_envelope(envelope, own_id, &policy);
        }
        self.store_publications(false);
        // Whoever asked for this may have given up.
        let _ = applied.send(());
    }

    fn apply_envelope(
        &mut self,
        Envelope { author, name, date, mut events }: Envelope,
        own_id: u64,
        policy: &Policy,
    ) {
        let now = self.context.clock.moment();
        // Suspensions are switched on and off, so all nodes go by the stream's order, their own included.
        events.retain(|event| {
            author != own_id
                || matches!(event, Event::Decided(_, Decision::Suspend(_) | Decision::Resume(_)))
        });
        let prepare = |event: &Event| match event {
            Event::Admitted(source) => Some(prepare_again(source.clone(), None, policy)),
            Event::Reported(report) => Some(prepare_again(
                report.source.clone(),
                report.pidf().map(|pidf| pidf.location).as_ref(),
                policy,
            )),
            _ => None,
        };
        let candidates: Vec<_> = events.par_iter().map(prepare).collect();
        for (event, candidate) in events.into_iter().zip(candidates) {
            let report = match event {
                Event::Reported(report) => Some(report),
                Event::Admitted(_) | Event::Claims(_) | Event::Released(_) => None,
                other => {
                    self.apply_change(now, date, other, policy);
                    None
                }
            };
            match candidate.map(|candidate| self.enter(now, &name, candidate?, report, policy)) {
                None | Some(Ok(()) | Err(Refusal::Alert(AlertFault::Expired(_)))) => {}
                Some(Err(refusal)) => {
                    METRICS.count_transfers("alerts_refused", 1);
                    tracing::error!(
                        node = name,
                        cause = refusal.to_string(),
                        "another node's alert is not sent here; do the nodes' configurations differ?"
                    );
                }
            }
        }
    }

    fn apply_change(&mut self, now: Moment, date: i64, event: Event, policy: &Policy) {
        match event {
            Event::Publication(tag, record, alerts) => {
                let alerts = alerts
                    .into_iter()
                    .filter_map(|alert| Some(self.registry.loaded(alert)?.alert.id))
                    .collect();
                let new = record.map(|record| {
                    (tag, Publication::of(now, PublicationRecord { alerts, ..record }))
                });
                self.publications.set(now.time, Some(tag), new, &mut self.registry);
            }
            Event::Held(_, record) => self.enter_hold(now, date, record, policy),
            // It may be about something that is over, or has been decided already.
            Event::Decided(operator, decision) => drop(self.carry_out(&operator, &decision)),
            Event::Restated => {
                self.sharing.iter_mut().for_each(|sharing| sharing.change().restated_at = date)
            }
            _ => {}
        }
    }

    /// It may have been released since, or be held here already.
    fn enter_hold(&mut self, now: Moment, date: i64, record: HeldRecord, policy: &Policy) {
        let Ok(candidate) = prepare_again(record.source.clone(), None, policy) else { return };
        let id = candidate.fingerprint();
        if let Some(publisher) = policy.publisher(&record.source.publisher) {
            let is_known = self
                .registry
                .check(now, publisher, &candidate)
                .is_ok_and(|it| it == Novelty::Repeat);
            if is_known
                || !matches!(self.compare_with_hold(id, publisher), None | Some(HeldCopy::Wider))
            {
                return;
            }
            self.count_against_rate(now, date, publisher);
        }
        self.keep_hold(now, &candidate, record);
    }

    fn enter(
        &mut self,
        now: Moment,
        node: &str,
        mut candidate: Candidate,
        report: Option<ReportRecord>,
        policy: &Policy,
    ) -> Result<(), Refusal> {
        let (sender, id) = (candidate.alert.key.sender.clone(), candidate.fingerprint());
        let known = policy
            .publisher(&candidate.source.publisher)
            .ok_or_else(|| Refusal::ForeignSender(sender.clone()))?;
        let mut publisher = Publisher::clone(known);
        if let Some(report) = &report {
            // What stands in for an unreadable report has a sender of our own making.
            publisher.senders.0.push(sender);
            self.follow_incidents(&mut candidate, &report.incidents);
        }
        let novelty = self.registry.check(now, &publisher, &candidate)?;
        if novelty == Novelty::Repeat {
            return Ok(());
        }
        if novelty == Novelty::New && !self.holds.contains(id) {
            self.count_against_rate(
                now,
                candidate.source.reported_at.or(candidate.source.accepted_at).unwrap_or_default(),
                &publisher,
            );
        }
        let (event, alert) = (
            if report.is_some() { "reported" } else { "accepted" },
            Some(candidate.alert.key.to_string()),
        );
        self.context.audit.record(&Entry {
            event,
            id: Some(id),
            alert,
            publisher: Some(known.name()),
            node: Some(node),
            ..Entry::default()
        });
        match report {
            Some(report) => self.keep_report(now, &publisher, candidate, report).map(drop),
            None => {
                self.withdraw_lesser_copy(id, &publisher);
                self.registry.admit(now, &publisher, candidate).map(drop)
            }
        }
    }

    fn count_against_rate(&mut self, now: Moment, date: i64, publisher: &Publisher) {
        if now.date.as_millisecond() - date < MINUTE as i64 {
            self.rates.count(now.time, publisher);
        }
    }
}

/// For the events that are about dialogs.
fn tell_shards(shards: &[Mailbox], event: Event, yields: bool) {
    match event {
        Event::Claims(claims) => {
            let claims = Arc::new(claims);
            shards.iter().for_each(|it| it.send(Mail::Claims(Arc::clone(&claims), yields)));
        }
        Event::Released(copies) => {
            let copies = Arc::new(copies);
            shards.iter().for_each(|it| it.send(Mail::Released(Arc::clone(&copies))));
        }
        _ => {}
    }
}
