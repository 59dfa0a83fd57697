//! The guards between an authenticated publisher and the public.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use capcast_access::Publisher;
use capcast_alerts::{Admitted, Draft, Novelty};
use capcast_cluster::Event;
use capcast_model::refusal::{Guard, Refusal};
use capcast_model::time::{MINUTE, Moment, SECOND, Time};
use capcast_monitoring::audit::Entry;
use capcast_protocol::cap::{MessageType, Remarks};
use capcast_records::{Saved, Table};
use capcast_shard::questions::Counting;
use foldhash::HashMap;

use crate::{Intake, Terms};

const COUNT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct State {
    /// When each publisher's alerts of the last minute were taken.
    recent: HashMap<String, VecDeque<Time>>,
    /// Publishers, and the operators who suspended them.
    pub suspended: HashMap<String, String>,
}

impl State {
    pub fn restore(saved: &Saved) -> anyhow::Result<Self> {
        let entry = |read: anyhow::Result<(&[u8], String)>| {
            read.map(|(name, by)| (String::from_utf8_lossy(name).into_owned(), by))
        };
        Ok(Self {
            suspended: saved.records(Table::Suspensions).map(entry).collect::<Result<_, _>>()?,
            ..Self::default()
        })
    }

    /// Counts something that needs no other guard against the publisher's rate.
    pub fn spend(&mut self, now: Time, publisher: &Publisher) -> Result<(), Refusal> {
        self.check_rate(now, publisher).map(|()| self.count(now, publisher))
    }

    pub fn count(&mut self, now: Time, publisher: &Publisher) {
        if publisher.guards.max_per_minute.is_some() {
            let times = self.recent.entry(publisher.name().to_owned()).or_default();
            times.retain(|&at| now - at < MINUTE);
            times.push_back(now);
        }
    }

    fn check_rate(&mut self, now: Time, publisher: &Publisher) -> Result<(), Refusal> {
        let Some(most) = publisher.guards.max_per_minute else { return Ok(()) };
        let times = self.recent.entry(publisher.name().to_owned()).or_default();
        times.retain(|&at| now - at < MINUTE);
        match times.front().filter(|_| times.len() >= most as usize) {
            Some(&oldest) => {
                Err(Refusal::TooOften { most, seconds: (oldest + MINUTE - now).div_ceil(SECOND) })
            }
            None => Ok(()),
        }
    }
}

pub enum Taken {
    Admitted(Admitted),
    Held,
}

impl Intake {
    /// Admits a draft, or holds it for approval.
    pub(crate) fn take(
        &mut self,
        publisher: &Publisher,
        terms: Terms,
        mut draft: Draft,
    ) -> Result<(Taken, Remarks), Refusal> {
        let now = self.around.clock.moment();
        let mut entry = Entry {
            alert: Some(draft.alert.key.to_string()),
            publisher: Some(publisher.name()),
            operator: terms.operator,
            ..Entry::default()
        };
        let novelty = self.screen_draft(publisher, &draft)?;
        if novelty == Novelty::New {
            if self.held.has(&draft) {
                return Ok((Taken::Held, draft.remarks));
            }
            self.guards.check_rate(now.time, publisher)?;
            let guards = &publisher.guards;
            if terms.wants_approval || guards.max_recipients.or(guards.approve_above).is_some() {
                entry.recipients = Some(self.count_within_limit(publisher, &mut draft)?);
            }
            self.guards.count(now.time, publisher);
            if let Some(recipients) = entry.recipients.filter(|&count| {
                terms.wants_approval || guards.approve_above.is_some_and(|above| count > above)
            }) {
                let id = self.hold(now, &draft, recipients, terms.operator)?;
                self.around.audit.record(&Entry { event: "held", id: Some(id), ..entry });
                return Ok((Taken::Held, draft.remarks));
            }
        }
        if novelty != Novelty::Repeat {
            self.withdraw_holds(publisher, &draft.bearing());
        }
        let cause = Some(format!(
            "{} {} {}",
            draft.alert.status, draft.alert.scope, draft.alert.message_type
        ));
        let id = Some(draft.fingerprint());
        let (admitted, remarks) = self.admit(now, publisher, draft, novelty)?;
        let event = if novelty == Novelty::Repeat { "repeated" } else { "accepted" };
        self.around.audit.record(&Entry { event, id, cause, ..entry });
        Ok((Taken::Admitted(admitted), remarks))
    }

    /// A dry run: the refusals are those of the real thing, apart from the rate.
    pub(crate) fn rehearse(
        &mut self,
        publisher: &Publisher,
        mut draft: Draft,
    ) -> Result<(u64, Remarks), Refusal> {
        let is_guarded = self.screen_draft(publisher, &draft)? == Novelty::New;
        let recipients = if is_guarded {
            self.count_within_limit(publisher, &mut draft)?
        } else {
            self.count(publisher, &mut draft)?
        };
        if is_guarded && publisher.guards.approve_above.is_some_and(|above| recipients > above) {
            draft.remarks.add(
                capcast_protocol::cap::RemarkKind::Reach,
                "it would be held until an operator releases it",
            );
        }
        Ok((recipients, draft.remarks))
    }

    /// The checks that depend on neither the rate nor the crowd.
    pub(crate) fn screen_draft(
        &self,
        publisher: &Publisher,
        draft: &Draft,
    ) -> Result<Novelty, Refusal> {
        self.check_suspension(publisher)?;
        if publisher.guards.reports_only && !draft.is_report() {
            return Err(Guard::ReportsOnly.into());
        }
        let novelty = self.registry.check(self.around.clock.moment(), publisher, draft)?;
        if novelty != Novelty::New || draft.alert.message_type == MessageType::Cancel {
            return Ok(novelty);
        }
        let is_allowed = |&category: &_| {
            publisher.guards.categories.is_none_or(|allowed| allowed.contains(category))
        };
        if let Some(category) = draft
            .alert
            .infos
            .iter()
            .flat_map(|info| info.categories.clone())
            .find(|category| !is_allowed(category))
        {
            return Err(Guard::Category(category).into());
        }
        if draft.is_outside_jurisdiction { Err(Guard::Jurisdiction.into()) } else { Ok(novelty) }
    }

    pub(crate) fn check_suspension(&self, publisher: &Publisher) -> Result<(), Refusal> {
        if self.guards.suspended.contains_key(publisher.name()) {
            Err(Guard::Suspended.into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn count_within_limit(
        &mut self,
        publisher: &Publisher,
        draft: &mut Draft,
    ) -> Result<u64, Refusal> {
        let recipients = self.count(publisher, draft)?;
        match publisher.guards.max_recipients.filter(|&most| recipients > most) {
            Some(most) => Err(Guard::Audience { recipients, most }.into()),
            None => Ok(recipients),
        }
    }

    /// How many subscribers a draft would reach now, on all nodes.
    fn count(&mut self, publisher: &Publisher, draft: &mut Draft) -> Result<u64, Refusal> {
        let Some(reach) = self.registry.rehearse(self.around.clock.moment(), publisher, draft)?
        else {
            return Ok(0);
        };
        let (elsewhere, counting) =
            (self.ask_for_counts(draft), Counting::begin(&self.around.shards, reach));
        let deadline = Instant::now() + COUNT_TIMEOUT;
        let own: Option<u64> =
            (0..counting.shards).map(|_| self.wait(&counting.counts, deadline)).sum();
        let own = own.ok_or(Refusal::Busy("the recipients could not be counted in time"))?;
        Ok(own + elsewhere.map_or(0, |answer| self.await_counts(&answer, own, &mut draft.remarks)))
    }

    /// Enters a draft that has passed the guards, here and on the other nodes.
    pub(crate) fn admit(
        &mut self,
        now: Moment,
        publisher: &Publisher,
        mut draft: Draft,
        novelty: Novelty,
    ) -> Result<(Admitted, Remarks), Refusal> {
        draft.source.accepted_at = Some(now.date.as_millisecond());
        if novelty != Novelty::Repeat {
            self.share(|_| Event::Admitted(draft.source.clone()));
        }
        self.registry.admit(now, publisher, draft)
    }
}
