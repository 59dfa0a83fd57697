//! Finding an alert's recipients, a slice at a time and the most urgent alert first.

use std::collections::VecDeque;
use std::sync::Arc;

use capcast_indexer::{Cursor, Index};

use super::Notifier;
use super::board::Board;
use super::census::Count;
use super::subscription::{Flags, Stage};
use super::table::{Slot, Table};
use crate::bulletin::{self, AlertId, Audience, Bulletin, Rank, RollId};
use crate::clock::Time;
use crate::flow::LinkId;

/// In units of one subscriber found. Small enough that those found are still in the cache when
/// their NOTIFYs are written.
pub const SLICE_WORK: usize = 512;
const COUNT_SLICES: usize = 8;

/// Work that takes longer than one turn.
#[derive(Default)]
pub struct Jobs {
    /// By rank, and within a rank in the order of arrival.
    fan_outs: VecDeque<FanOut>,
    resends: VecDeque<Resend>,
    pub counts: VecDeque<Count>,
    found: Vec<Slot>,
}

struct FanOut {
    alert: AlertId,
    rank: Rank,
    search: Search,
}

/// Sends again what was in flight on a link when it dropped.
struct Resend {
    link: LinkId,
    sent_by: Time,
    next: Slot,
}

/// A search through some rolls or some audiences. Both are worked off from the end.
pub enum Search {
    /// `left` counts down through the last roll; those entered meanwhile were sent no earlier message.
    Rolls(Vec<(RollId, usize)>),
    Audiences {
        audiences: Vec<Audience>,
        cursor: Option<Cursor>,
    },
}

impl Search {
    pub fn rolls(rolls: &[RollId], board: &Board) -> Self {
        Self::Rolls(rolls.iter().map(|&roll| (roll, board.roll(roll).len())).collect())
    }

    pub fn audiences(audiences: &[Audience]) -> Self {
        Self::Audiences { audiences: audiences.to_vec(), cursor: None }
    }

    /// Adds one slice of recipients to `found`, and tells whether that was the last.
    pub fn advance(
        &mut self,
        now: Time,
        (index, board, table): (&Index, &Board, &Table),
        found: &mut Vec<Slot>,
    ) -> bool {
        match self {
            Self::Rolls(rolls) => {
                let Some((roll, left)) = rolls.last_mut() else { return true };
                let (end, roll) = (*left, board.roll(*roll));
                *left = end.saturating_sub(SLICE_WORK);
                let slice = roll.get(*left..end).unwrap_or_default().iter();
                found.extend(
                    slice.filter(|r| table[r.slot].generation == r.generation).map(|r| r.slot),
                );
                rolls.pop_if(|(_, left)| *left == 0);
                rolls.is_empty()
            }
            Self::Audiences { audiences, cursor: progress } => {
                let Some(Audience { target, services, until }) = audiences.last() else {
                    return true;
                };
                let cursor = progress.get_or_insert_with(|| index.search(target));
                if now < *until {
                    index.advance(cursor, target, services.bits(), &mut { SLICE_WORK }, found);
                }
                if now >= *until || cursor.is_finished() {
                    audiences.pop();
                    *progress = None;
                }
                audiences.is_empty()
            }
        }
    }
}

impl Jobs {
    /// The rank of the most urgent alert that is still being matched.
    pub fn best_rank(&self) -> Rank {
        self.fan_outs.front().map_or(Rank::NONE, |job| job.rank)
    }

    pub fn resend(&mut self, link: LinkId, sent_by: Time) {
        self.resends.retain(|job| job.link != link);
        self.resends.push_back(Resend { link, sent_by, next: 0 });
    }

    fn is_empty(&self) -> bool {
        self.fan_outs.is_empty() && self.resends.is_empty() && self.counts.is_empty()
    }
}

impl Notifier {
    pub fn handle_bulletin(&mut self, now: Time, bulletin: &Bulletin) {
        match *bulletin {
            Bulletin::Post(ref alert) => {
                if self.jobs.is_empty() {
                    self.board.prune_rolls(&self.table);
                }
                self.board.post(Arc::clone(alert));
            }
            Bulletin::Follow { alert, ref rolls } => {
                self.start_fan_out(alert, Search::rolls(rolls, &self.board))
            }
            Bulletin::Offer { alert, until } => {
                if self.board.offer(now, alert, until)
                    && let Some(prepared) = self.board.live(alert)
                {
                    self.start_fan_out(alert, Search::audiences(&prepared.audiences));
                }
            }
            Bulletin::Retire(alert) => self.board.retire(alert),
            Bulletin::Remove(alert) => self.board.remove(alert),
            Bulletin::Forget(roll) => self.board.forget(roll),
        }
    }

    fn start_fan_out(&mut self, alert: AlertId, search: Search) {
        if let Some(rank) = self.board.live(alert).map(|alert| alert.rank) {
            self.wind_down.is_hushed = false;
            let at = self.jobs.fan_outs.partition_point(|job| job.rank <= rank);
            self.jobs.fan_outs.insert(at, FanOut { alert, rank, search });
        }
    }

    /// Does one slice of each kind of long work, and tells whether there was any.
    pub fn advance(&mut self, now: Time) -> bool {
        let had_work = !self.jobs.is_empty();
        let mut found = std::mem::take(&mut self.jobs.found);
        self.advance_fan_out(now, &mut found);
        // An alert that is being counted is waiting to go out, and counting sends nothing.
        (0..COUNT_SLICES).for_each(|_| self.advance_count(now, &mut found));
        self.jobs.found = found;
        self.advance_resend(now);
        had_work
    }

    fn advance_fan_out(&mut self, now: Time, found: &mut Vec<Slot>) {
        let Some(job) = self.jobs.fan_outs.front_mut() else { return };
        let (alert, follows) = (job.alert, matches!(job.search, Search::Rolls(_)));
        let is_finished = self.board.live(alert).is_none_or(|alert| {
            job.search.advance(
                now,
                (&self.indexes[alert.channel as usize], &self.board, &self.table),
                found,
            )
        });
        if is_finished {
            self.jobs.fan_outs.pop_front();
        }
        self.table.warm(found.iter().copied());
        let readers = self.board.get(alert).map(|alert| &alert.readers);
        found.retain(|&slot| {
            matches!(self.table[slot].stage, Stage::Active | Stage::Ending)
                && readers.is_some_and(|readers| self.may_read(slot, readers))
        });
        for slot in found.drain(..) {
            if self.table[slot].ledger.owe(alert, follows, |id| self.board.live(id).is_some()) {
                self.journal.count(alert, bulletin::Count::Matched);
            }
            self.settle(now, slot);
        }
    }

    fn advance_resend(&mut self, now: Time) {
        let Some(Resend { link, sent_by, next }) = self.jobs.resends.pop_front() else { return };
        let Some(hop) = self.hops.of_link(link) else { return };
        let end = self.table.end().min(next + 8 * SLICE_WORK as Slot);
        for slot in next..end {
            let subscription = &mut self.table[slot];
            if subscription.is(Flags::IN_FLIGHT)
                && subscription.hop == hop
                && subscription.sent_at <= sent_by
            {
                (subscription.sent_at, subscription.wait, subscription.transmissions) = (now, 0, 0);
                self.settle(now, slot);
            }
        }
        if end < self.table.end() {
            self.jobs.resends.push_back(Resend { link, sent_by, next: end });
        }
    }
}
