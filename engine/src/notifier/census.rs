//! Counting whom an alert would reach, without sending it.

use std::sync::Arc;

use super::Notifier;
use super::marks::Marks;
use super::search::{SLICE_WORK, Search};
use super::subscription::Stage;
use super::table::Slot;
use crate::alert::Census;
use crate::time::Time;

pub struct Count {
    census: Arc<Census>,
    searches: Vec<Search>,
    /// Those found, since a search may find one twice.
    marks: Marks,
    total: u64,
}

impl Notifier {
    pub fn handle_census(&mut self, census: Arc<Census>) {
        let searches = vec![
            Search::rolls(&census.reach.rolls, &self.rolls),
            Search::audiences(&census.reach.audiences),
        ];
        let marks = Marks::new(self.table.end());
        self.jobs.counts.push_back(Count { census, searches, marks, total: 0 });
    }

    pub(super) fn advance_count(&mut self, now: Time, found: &mut Vec<Slot>) {
        let Some(mut count) = self.jobs.counts.pop_front() else { return };
        let reach = &count.census.reach;
        if count.searches.is_empty() {
            count.marks.drain(SLICE_WORK, found);
            let is_reached = |&slot: &Slot| {
                self.table[slot].stage == Stage::Active && self.may_read(slot, &reach.readers)
            };
            count.total += found.drain(..).filter(is_reached).count() as u64;
        } else {
            let sources = (&self.indexes[reach.channel as usize], &self.rolls, &self.table);
            count.searches.pop_if(|search| search.advance(now, sources, found));
            found.drain(..).for_each(|slot| count.marks.insert(slot));
        }
        if count.searches.is_empty() && count.marks.is_empty() {
            // The intake may have stopped waiting.
            let _ = count.census.answers.try_send(count.total);
        } else {
            self.jobs.counts.push_front(count);
        }
    }
}
