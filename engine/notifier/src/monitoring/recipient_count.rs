//! Counting whom an alert would reach, without sending it.
//!
//! It runs the same searches as the alert's fan-outs would. All that they find is gathered first,
//! since a subscriber may be found more than once, and is then counted.

use std::sync::Arc;

use capcast_model::alert::Reach;
use capcast_model::time::Time;

use super::asker::Asker;
use crate::matching::{SLICE_WORK, Search, Sources};
use crate::slots::{Slot, SlotSet};
use crate::subscriptions::Stage;

pub struct RecipientCount {
    reach: Arc<Reach>,
    asker: Box<dyn Asker<u64>>,
    searches: Vec<Search>,
    gathered: SlotSet,
    slice: Vec<Slot>,
    total: u64,
}

impl RecipientCount {
    pub fn new(reach: Arc<Reach>, asker: Box<dyn Asker<u64>>, sources: Sources) -> Self {
        let searches = vec![
            Search::lists(&reach.recipient_lists, sources.lists),
            Search::audiences(reach.channel, &reach.audiences),
        ];
        let gathered = SlotSet::new(sources.subscriptions.table().end());
        Self { reach, asker, searches, gathered, slice: Vec::new(), total: 0 }
    }

    /// Does one slice, and tells whether that was the last.
    pub(super) fn advance(&mut self, now: Time, sources: Sources) -> bool {
        if self.searches.is_empty() {
            self.gathered.drain(SLICE_WORK, &mut self.slice);
            let found = self.slice.drain(..).map(|slot| sources.subscriptions.subscriber(slot));
            let reached =
                found.filter(|it| it.stage() == Stage::Active && it.may_read(&self.reach.readers));
            self.total += reached.count() as u64;
        } else {
            self.searches.pop_if(|search| search.advance(now, sources, &mut self.slice));
            self.slice.drain(..).for_each(|slot| self.gathered.insert(slot));
        }
        self.searches.is_empty() && self.gathered.is_empty()
    }

    pub(super) fn answer(self) {
        self.asker.answer(self.total);
    }
}
