//! Counting whom an alert would reach, without sending it.

use std::sync::Arc;

use capcast_model::alert::Reach;
use capcast_model::time::Time;

use super::asker::Asker;
use crate::Notifier;
use crate::matching::{SLICE_WORK, Search};
use crate::slots::{Slot, SlotSet};
use crate::subscriptions::Stage;

pub struct RecipientCount {
    reach: Arc<Reach>,
    asker: Box<dyn Asker<u64>>,
    searches: Vec<Search>,
    /// Those found, since a search may find one twice.
    marks: SlotSet,
    total: u64,
}

impl Notifier {
    pub fn handle_recipient_count(&mut self, reach: Arc<Reach>, asker: Box<dyn Asker<u64>>) {
        let searches = vec![
            Search::recipient_lists(&reach.recipient_lists, self.recipients.lists()),
            Search::audiences(&reach.audiences),
        ];
        let marks = SlotSet::new(self.subscriptions.table().end());
        self.jobs.counts.push_back(RecipientCount { reach, asker, searches, marks, total: 0 });
    }

    pub(crate) fn advance_count(&mut self, now: Time, found: &mut Vec<Slot>) {
        let Some(mut count) = self.jobs.counts.pop_front() else { return };
        let reach = &count.reach;
        if count.searches.is_empty() {
            count.marks.drain(SLICE_WORK, found);
            let is_reached = |&slot: &Slot| {
                self.subscriptions[slot].stage() == Stage::Active
                    && self.subscriptions.subscriber(slot).may_read(&reach.readers)
            };
            count.total += found.drain(..).filter(is_reached).count() as u64;
        } else {
            let sources = (
                self.subscriptions.index_of(reach.channel),
                self.recipients.lists(),
                self.subscriptions.table(),
            );
            count.searches.pop_if(|search| search.advance(now, sources, found));
            found.drain(..).for_each(|slot| count.marks.insert(slot));
        }
        if count.searches.is_empty() && count.marks.is_empty() {
            count.asker.answer(count.total);
        } else {
            self.jobs.counts.push_front(count);
        }
    }
}
