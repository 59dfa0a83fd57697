//! Answering an operator's question, a slice at a time and only between fan-outs.

use capcast_indexer::Walk;
use capcast_model::alert::{Audience, Fingerprint, PreparedAlert};
use capcast_model::delivery::Verdict;
use capcast_model::limits;
use capcast_model::question::{Case, Findings, Question, Square};
use capcast_model::time::Time;
use capcast_protocol::cap::MessageType;

use super::asker::Asker;
use crate::Notifier;
use crate::matching::SLICE_WORK;
use crate::slots::Slot;
use crate::subscriptions::{Stage, State, Subscription};

pub struct OpenQuestion {
    question: Question,
    asker: Box<dyn Asker<Findings>>,
    findings: Findings,
    walk: Walk,
    next: Slot,
}

impl Notifier {
    /// One too many is dropped, which tells whoever asked.
    pub fn handle_question(&mut self, question: Question, asker: Box<dyn Asker<Findings>>) {
        let questions = &mut self.jobs.questions;
        questions.retain(|open| open.asker.is_waiting());
        if questions.len() < limits::QUESTIONS {
            questions.push_back(OpenQuestion {
                question,
                asker,
                findings: Findings::default(),
                walk: Walk::default(),
                next: 0,
            });
        }
    }

    pub(crate) fn advance_question(&mut self, now: Time) {
        let Some(mut open) = self.jobs.questions.pop_front() else { return };
        let Findings { squares, cases } = &mut open.findings;
        let is_finished = match &open.question {
            Question::Density(channel) => {
                let count =
                    |point: Option<_>| *squares.entry(point.map(Square::of)).or_default() += 1;
                self.subscriptions.index_of(*channel).walk(&mut open.walk, SLICE_WORK, count)
            }
            Question::Why { alert, subscriber } => {
                let slots =
                    open.next..self.subscriptions.table().end().min(open.next + SLICE_WORK as Slot);
                open.next = slots.end;
                let named = slots.filter(|&slot| self.subscriptions[slot].is_named(subscriber));
                cases.extend(named.filter_map(|slot| self.case(now, slot, *alert)));
                open.next == self.subscriptions.table().end()
                    || cases.len() >= limits::EXPLAINED_DIALOGS
            }
        };
        match is_finished {
            true => open.asker.answer(open.findings),
            false => self.jobs.questions.push_front(open),
        }
    }

    fn case(&self, now: Time, slot: Slot, alert: Fingerprint) -> Option<Case> {
        let (alert, subscription) = (
            self.alerts.all().find(|known| known.fingerprint == alert)?,
            &self.subscriptions[slot],
        );
        let entry = subscription.deliveries.get(alert.id);
        let subscriber = self.subscriptions.subscriber(slot);
        let is_owed =
            entry.and_then(|entry| self.alerts.still_owed(now, subscriber, entry, false)).is_some();
        let verdict = match entry.map(|entry| entry.state()) {
            Some(State::Acknowledged) => Verdict::Confirmed,
            Some(State::InFlight) if !is_owed => Verdict::Unanswered,
            _ if subscription.stage() != Stage::Active => Verdict::Leaving,
            Some(state) if is_owed => self.why_it_waits(now, subscription, state),
            _ => self.why_it_is_not_due(now, slot, alert),
        };
        Some(Case { call_id: subscription.dialog().fields().call_id.to_owned(), verdict })
    }

    fn why_it_is_not_due(&self, now: Time, slot: Slot, alert: &PreparedAlert) -> Verdict {
        let subscriber = self.subscriptions.subscriber(slot);
        let is_in = |audience: &Audience| subscriber.is_in_area(audience);
        let fits = |audience: &Audience| subscriber.fits(audience);
        let audiences = || alert.audiences.iter();
        match () {
            () if self.subscriptions[slot].channel() != alert.channel => Verdict::OtherChannel,
            () if !self.subscriptions.subscriber(slot).may_read(&alert.readers) => {
                Verdict::NotEntitled
            }
            () if self.alerts.live(alert.id).is_none() => Verdict::Retired,
            () if alert.audiences.is_empty()
                && alert.heading.message_type != MessageType::Alert =>
            {
                Verdict::NotInChain
            }
            () if audiences().all(|audience| audience.until <= now) => Verdict::Expired,
            () if !audiences().any(is_in) => Verdict::OutsideArea,
            () if !audiences().any(fits) => Verdict::OtherServices,
            () if !audiences().any(|audience| audience.until > now && fits(audience)) => {
                Verdict::Expired
            }
            () => Verdict::Withdrawn,
        }
    }
}

impl Subscription {
    fn is_named(&self, name: &str) -> bool {
        self.stage() != Stage::Vacant && {
            let fields = self.dialog().fields();
            // People know their address, but not the parameters that their phone adds.
            let uri = fields.remote_uri.into_iter().flat_map(str::bytes).chain([b';']);
            name == fields.call_id
                || name == fields.remote_target
                || uri.take(name.len() + 1).eq(name.bytes().chain([b';']))
        }
    }
}
