//! Answering an operator's question, such as why some subscriber has not had an alert.
//!
//! Subscribers are not indexed by name, so a question takes a look at all of them. That is done a
//! slice at a time, and only while no alert is being matched.

use capcast_indexer::Walk;
use capcast_model::limits;
use capcast_model::question::{Case, Findings, Question, Square};
use capcast_model::time::Time;

use super::asker::Asker;
use super::verdict::verdict_on;
use crate::active_alerts::ActiveAlerts;
use crate::matching::SLICE_WORK;
use crate::next_hops::NextHops;
use crate::slots::Slot;
use crate::subscriptions::{Stage, Subscription, Subscriptions};

pub struct OpenQuestion {
    question: Question,
    asker: Box<dyn Asker<Findings>>,
    findings: Findings,
    /// How far it has got: in the index for a density, and otherwise in the table.
    walk: Walk,
    next: Slot,
}

impl OpenQuestion {
    pub fn new(question: Question, asker: Box<dyn Asker<Findings>>) -> Self {
        Self { question, asker, findings: Findings::default(), walk: Walk::default(), next: 0 }
    }

    pub fn is_awaited(&self) -> bool {
        self.asker.is_waiting()
    }

    /// Does one slice, and tells whether that was the last.
    pub fn advance(
        &mut self,
        now: Time,
        subscriptions: &Subscriptions,
        alerts: &ActiveAlerts,
        hops: &NextHops,
    ) -> bool {
        let Findings { squares, cases } = &mut self.findings;
        match &self.question {
            Question::Density(channel) => {
                let count =
                    |point: Option<_>| *squares.entry(point.map(Square::of)).or_default() += 1;
                subscriptions.index_of(*channel).walk(&mut self.walk, SLICE_WORK, count)
            }
            Question::Why { alert, subscriber: name } => {
                let slots = subscriptions.table().slots_from(self.next, SLICE_WORK as u32);
                self.next = slots.end;
                let subscribers = slots.map(|slot| subscriptions.subscriber(slot));
                cases.extend(subscribers.filter(|it| is_named(it, name)).filter_map(
                    |subscriber| {
                        let alert = alerts.all().find(|known| known.fingerprint == *alert)?;
                        let call_id = subscriber.dialog().fields().call_id.to_owned();
                        Some(Case {
                            call_id,
                            verdict: verdict_on(now, subscriber, alert, alerts, hops),
                        })
                    },
                ));
                self.next == subscriptions.table().end() || cases.len() >= limits::EXPLAINED_DIALOGS
            }
        }
    }

    pub fn answer(self) {
        self.asker.answer(self.findings);
    }
}

fn is_named(subscription: &Subscription, name: &str) -> bool {
    subscription.stage() != Stage::Vacant && {
        let fields = subscription.dialog().fields();
        // People know their address, but not the parameters that their phone adds.
        let uri = fields.remote_uri.into_iter().flat_map(str::bytes).chain([b';']);
        name == fields.call_id
            || name == fields.remote_target
            || uri.take(name.len() + 1).eq(name.bytes().chain([b';']))
    }
}
