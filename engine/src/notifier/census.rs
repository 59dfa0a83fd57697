//! Counting whom an alert would reach, without sending it.

use std::sync::Arc;

use super::Notifier;
use super::fan_out::Search;
use super::subscription::Stage;
use super::table::Slot;
use crate::bulletin::Census;
use crate::clock::Time;

pub struct Count {
    census: Arc<Census>,
    searches: Vec<Search>,
    /// One bit for each slot, since a search may find one twice.
    seen: Vec<u64>,
}

impl Notifier {
    pub fn handle_census(&mut self, census: Arc<Census>) {
        let searches = vec![
            Search::rolls(&census.reach.rolls, &self.board),
            Search::audiences(&census.reach.audiences),
        ];
        let seen = vec![0; self.table.end().div_ceil(64) as usize];
        self.jobs.counts.push_back(Count { census, searches, seen });
    }

    pub(super) fn advance_count(&mut self, now: Time, found: &mut Vec<Slot>) {
        let Some(count) = self.jobs.counts.front_mut() else { return };
        let sources =
            (&self.indexes[count.census.reach.channel as usize], &self.board, &self.table);
        count.searches.pop_if(|search| search.advance(now, sources, found));
        let census = Arc::clone(&count.census);
        self.table.warm(found.iter().copied());
        found.retain(|&slot| {
            self.table[slot].stage == Stage::Active && self.may_read(slot, &census.reach.readers)
        });
        let count = &mut self.jobs.counts[0];
        for slot in found.drain(..) {
            if let Some(word) = count.seen.get_mut(slot as usize / 64) {
                *word |= 1 << (slot % 64);
            }
        }
        if count.searches.is_empty() {
            // The intake may have stopped waiting.
            let _ = count
                .census
                .answers
                .try_send(count.seen.iter().map(|word| u64::from(word.count_ones())).sum());
            self.jobs.counts.pop_front();
        }
    }
}
