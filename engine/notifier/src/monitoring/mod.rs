//! What operators are told: metrics, who has not been reached, and answers to their questions.
//!
//! Nothing here changes a subscription or causes a NOTIFY. What takes a look at many subscriptions
//! is done in slices, so that it never holds up an alert for long.

mod asker;
mod owed;
mod question;
mod recipient_count;
mod statistics;
mod verdict;

use std::collections::VecDeque;

pub use asker::Asker;
use capcast_model::flow::ShardId;
use capcast_model::limits;
use capcast_model::question::{Findings, Question};
use capcast_model::time::Time;
use owed::OwedCount;
use question::OpenQuestion;
pub use recipient_count::RecipientCount;
pub use statistics::Statistics;

use crate::active_alerts::ActiveAlerts;
use crate::matching::Sources;
use crate::next_hops::NextHops;
use crate::recipients::Recipients;
use crate::subscriptions::Subscriptions;

/// The counts and questions that are under way. It only reads the subscriptions.
pub struct Monitoring {
    statistics: Statistics,
    owed: OwedCount,
    recipient_counts: VecDeque<RecipientCount>,
    questions: VecDeque<OpenQuestion>,
}

/// A recipient count gets so many slices for each of a fan-out's, since an alert is waiting for it
/// and counting sends nothing.
const COUNT_SLICES: usize = 8;

impl Monitoring {
    pub fn new(shard: ShardId) -> Self {
        let (statistics, recipient_counts, questions) = Default::default();
        Self { statistics, owed: OwedCount::new(shard), recipient_counts, questions }
    }

    pub fn statistics(&mut self) -> &mut Statistics {
        &mut self.statistics
    }

    pub fn owed(&mut self) -> &mut OwedCount {
        &mut self.owed
    }

    pub fn next_timeout(&self, now: Time, recipients: &Recipients) -> Option<Time> {
        self.owed.next(now, recipients)
    }

    pub fn count_recipients(&mut self, count: RecipientCount) {
        self.recipient_counts.push_back(count);
    }

    pub fn is_counting_recipients(&self) -> bool {
        !self.recipient_counts.is_empty()
    }

    pub fn advance_recipient_counts(&mut self, now: Time, sources: Sources) {
        for _ in 0..COUNT_SLICES {
            let finished = self.recipient_counts.pop_front_if(|count| count.advance(now, sources));
            finished.into_iter().for_each(RecipientCount::answer);
        }
    }

    /// One too many is dropped, which tells whoever asked.
    pub fn ask(&mut self, question: Question, asker: Box<dyn Asker<Findings>>) {
        self.questions.retain(OpenQuestion::is_awaited);
        if self.questions.len() < limits::QUESTIONS {
            self.questions.push_back(OpenQuestion::new(question, asker));
        }
    }

    /// Does a slice of the oldest question, and tells whether there was one.
    pub fn advance_question(
        &mut self,
        now: Time,
        subscriptions: &Subscriptions,
        alerts: &ActiveAlerts,
        hops: &NextHops,
    ) -> bool {
        let had_any = !self.questions.is_empty();
        let finished =
            self.questions.pop_front_if(|it| it.advance(now, subscriptions, alerts, hops));
        finished.into_iter().for_each(OpenQuestion::answer);
        had_any
    }
}
