//! Takes in a publisher's alerts, whether they came by SIP, by HTTP or from a relay.
//!
//! Each passes the guards and is then admitted or held. One bad alert in a batch does not keep the
//! others back, and the publisher is told which it was.

mod guards;
mod holds;
mod queue;
mod sip;

use capcast_access::Publisher;
use capcast_alerts::{Candidate, Novelty, Publication};
use capcast_model::alert::{AlertId, Channel};
use capcast_model::refusal::{AlertFault, Refusal};
use capcast_model::reply::{EntityTag, Outcome, Reply};
use capcast_model::time::{SECOND, Time};
use capcast_monitoring::audit::Entry;
use capcast_protocol::cap::Remarks;
use capcast_protocol::text::excerpt;
use guards::Taken;
pub use queue::Queue;

use crate::Intake;

pub type Candidates = Vec<Result<Candidate, AlertFault>>;

/// What a publisher asks for besides its alerts.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    /// The one that it addressed. The public one takes drills too.
    pub channel: Channel,
    pub replaces: Option<EntityTag>,
    pub expires: Option<u32>,
    pub is_dry_run: bool,
    /// They are to be held for a second person, however few they would reach.
    pub wants_approval: bool,
    /// Who sends them in the publisher's name.
    pub operator: Option<&'a str>,
}

impl Terms<'_> {
    pub const PLAIN: Self = Self {
        channel: Channel::Public,
        replaces: None,
        expires: None,
        is_dry_run: false,
        wants_approval: false,
        operator: None,
    };
}

impl Intake {
    /// For an alert from a relay. One that has come round again, or is over, changes nothing.
    pub fn relay(
        &mut self,
        publisher: &Publisher,
        candidate: Result<Candidate, AlertFault>,
    ) -> Result<Novelty, Refusal> {
        self.catch_up();
        let outcome = candidate.map_err(Refusal::from).and_then(|candidate| {
            match self.screen(publisher, &candidate)? {
                Novelty::Repeat => Ok(Novelty::Repeat),
                novelty => {
                    self.accept(publisher, Terms::PLAIN, vec![Ok(candidate)]).map(|_| novelty)
                }
            }
        });
        match &outcome {
            Ok(_) => _ = self.commit(),
            Err(Refusal::Alert(AlertFault::Expired(_))) => {}
            Err(refusal) => self.record_refusal(publisher, refusal),
        }
        outcome
    }

    /// Whether taking it in would put nothing in force.
    pub fn is_known_or_superseded(&self, publisher: &Publisher, candidate: &Candidate) -> bool {
        self.registry.is_known_or_superseded(self.context.clock.moment(), publisher, candidate)
    }

    /// For alerts that come by HTTP, after [`catch_up`](Self::catch_up).
    pub fn submit(
        &mut self,
        publisher: &Publisher,
        terms: Terms,
        candidates: Candidates,
    ) -> Result<Reply<'static>, Refusal> {
        let outcome = self.accept(publisher, terms, candidates);
        let mut reply = outcome.inspect_err(|refusal| {
            self.context
                .audit
                .record(&Entry { operator: terms.operator, ..refused(publisher, refusal) })
        })?;
        reply.warnings.splice(..0, self.commit().warnings());
        Ok(reply)
    }

    pub(crate) fn record_refusal(&mut self, publisher: &Publisher, refusal: &Refusal) {
        self.context.audit.record(&refused(publisher, refusal));
    }

    /// Offers alerts under a publication whose tag nobody is told.
    pub(crate) fn publish_until(&mut self, publisher: &Publisher, alerts: Vec<AlertId>, end: Time) {
        let publication =
            Publication { publisher: publisher.name().to_owned(), alerts, end, until: end };
        self.publications.replace(
            self.context.clock.now(),
            Channel::Public,
            None,
            publication,
            &mut self.registry,
        );
    }

    /// Nothing is stored or sent until the next commit.
    pub(crate) fn accept(
        &mut self,
        publisher: &Publisher,
        terms: Terms,
        candidates: Candidates,
    ) -> Result<Reply<'static>, Refusal> {
        let (now, mut warnings) = (self.context.clock.now(), Vec::new());
        let Terms { channel, replaces: old, expires, is_dry_run, .. } = terms;
        let mut new = Publication {
            publisher: publisher.name().to_owned(),
            alerts: Vec::new(),
            end: now,
            until: now,
        };
        if is_dry_run {
            let count = |intake: &mut Self, candidate| intake.dry_run(publisher, terms, candidate);
            let forecasts =
                self.each_candidate((channel, publisher), candidates, &mut warnings, count)?;
            let outcome = Outcome::Counted {
                recipients: forecasts.iter().map(|forecast| forecast.recipients).sum(),
                is_held: forecasts.iter().all(|forecast| forecast.is_held),
            };
            return Ok(Reply { outcome, warnings });
        }
        match old.and_then(|tag| self.publications.get(now, &tag, publisher.name())) {
            Some(_) if expires == Some(0) => {}
            Some(old) if candidates.is_empty() => {
                (new.alerts, new.end) = (old.alerts.clone(), old.end)
            }
            None if expires == Some(0) && !candidates.is_empty() => {
                return Err(Refusal::ExpiresAtOnce);
            }
            _ => {
                let take = |intake: &mut Self, candidate| intake.take(publisher, terms, candidate);
                let taken =
                    self.each_candidate((channel, publisher), candidates, &mut warnings, take)?;
                let held = taken.iter().filter(|one| matches!(one, Taken::Held)).count();
                if held > 0 {
                    let which = if taken.len() == 1 {
                        "the alert is".into()
                    } else {
                        format!("{held} of the alerts are")
                    };
                    let why = if terms.wants_approval { "" } else { " (approve_above)" };
                    warnings.insert(0, format!("{which} held until an operator releases it{why}"));
                }
                if held == taken.len() {
                    return Ok(Reply { outcome: Outcome::Held, warnings });
                }
                for one in taken {
                    let Taken::Admitted(admitted) = one else { continue };
                    new.alerts.extend(admitted.offer.filter(|alert| !new.alerts.contains(alert)));
                    new.end = new.end.max(admitted.end);
                }
            }
        }
        new.until =
            expires.map_or(new.end, |seconds| new.end.min(now + u64::from(seconds) * SECOND));
        let expires = new.until.seconds_from(now);
        warnings.splice(..0, self.delivery_warnings(now, &new.alerts));
        let entity_tag = self.publications.replace(now, channel, old, new, &mut self.registry);
        Ok(Reply { outcome: Outcome::Published { entity_tag, expires }, warnings })
    }

    /// One bad alert in a batch does not hold back the others: the request fails only if all do.
    fn each_candidate<T>(
        &mut self,
        (channel, publisher): (Channel, &Publisher),
        candidates: Candidates,
        warnings: &mut Vec<String>,
        mut take: impl FnMut(&mut Self, Candidate) -> Result<(T, Remarks), Refusal>,
    ) -> Result<Vec<T>, Refusal> {
        let (total, mut taken, mut refusals, mut remarks) =
            (candidates.len(), Vec::new(), Vec::new(), Remarks::default());
        let received = self.context.clock.moment().date;
        for (number, mut candidate) in (1..).zip(candidates) {
            candidate.iter_mut().for_each(|candidate| candidate.note_receipt(received));
            let name = candidate
                .as_ref()
                .map(|candidate| format!(" ({})", excerpt(&candidate.alert.key.identifier)))
                .unwrap_or_default();
            let outcome = candidate.map_err(Refusal::from).and_then(|candidate| match channel {
                Channel::Drills if candidate.channel == Channel::Public => {
                    Err(Refusal::LiveAlertAsDrill)
                }
                _ => take(self, candidate),
            });
            match outcome {
                Ok((result, noted)) => {
                    noted.iter().for_each(|remark| remarks.add(remark.kind, &remark.text));
                    taken.push(result);
                }
                Err(refusal) => {
                    refusals.push((format!("alert {number} of {total}{name}"), refusal))
                }
            }
        }
        if taken.is_empty() {
            return Err(refusals
                .into_iter()
                .next()
                .map_or(Refusal::NothingPublished, |(_, refusal)| refusal));
        }
        refusals.iter().for_each(|(_, refusal)| self.record_refusal(publisher, refusal));
        warnings.extend(
            (!refusals.is_empty())
                .then(|| format!("{} of {total} alerts were refused", refusals.len())),
        );
        warnings.extend(
            refusals.iter().map(|(which, refusal)| format!("{which} was refused: {refusal}")),
        );
        warnings.extend(remarks.iter().map(|remark| remark.text.clone()));
        Ok(taken)
    }
}

fn refused<'a>(publisher: &'a Publisher, refusal: &Refusal) -> Entry<'a> {
    let cause = Some(format!("{} {refusal}", refusal.status().0));
    Entry { event: "refused", publisher: Some(publisher.name()), cause, ..Entry::default() }
}
