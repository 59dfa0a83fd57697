//! The fan-outs that are under way.
//!
//! Finding a million recipients takes too long for one turn, so a fan-out gives them a slice at a
//! time, and requests are answered in between. Only the most urgent fan-out makes progress. One
//! that is overtaken goes on later from where it was.

mod search;
mod sorter;

use std::collections::BTreeMap;
use std::sync::Arc;

use capcast_model::alert::{AlertId, PreparedAlert, Rank};
use capcast_model::time::Time;
pub use search::{SLICE_WORK, Search, Sources};
use sorter::Sorter;

use crate::active_alerts::ActiveAlerts;
use crate::slots::Slot;
use crate::subscriptions::Reason;

/// The alerts whose recipients are still being found.
///
/// Fan-outs are in the order of their rank, and each that has begun has a sorter.
#[derive(Default)]
pub struct Matching {
    /// By rank, and within a rank in the order of arrival.
    fan_outs: BTreeMap<(Rank, u64), FanOut>,
    started: u64,
    /// For the fan-outs that have begun, which is at most one of each rank; the most urgent last.
    sorters: Vec<(Rank, Sorter)>,
    /// Empty. It is lent out with each slice.
    spare: Vec<Slot>,
}

struct FanOut {
    alert: AlertId,
    rank: Rank,
    search: Search,
}

/// Some of an alert's recipients.
pub struct Slice {
    pub alert: Arc<PreparedAlert>,
    pub rank: Rank,
    pub reason: Reason,
    pub slots: Vec<Slot>,
}

impl Matching {
    pub fn start(&mut self, alert: AlertId, rank: Rank, search: Search) {
        self.started += 1;
        self.fan_outs.insert((rank, self.started), FanOut { alert, rank, search });
    }

    pub fn is_busy(&self) -> bool {
        !self.fan_outs.is_empty()
    }

    /// The rank of the most urgent alert that is still being matched.
    pub fn best_rank(&self) -> Rank {
        self.fan_outs.first_key_value().map_or(Rank::NONE, |(_, fan_out)| fan_out.rank)
    }

    /// The slot has new filters, so what was found about it no longer holds.
    pub fn forget(&mut self, slot: Slot) {
        self.sorters.iter_mut().for_each(|(_, sorter)| sorter.forget(slot));
    }

    /// Goes on with the most urgent fan-out, or drops it if its alert has been retired.
    pub fn next_slice(
        &mut self,
        now: Time,
        alerts: &ActiveAlerts,
        sources: Sources,
    ) -> Option<Slice> {
        let FanOut { alert, rank, search } = self.fan_outs.values_mut().next()?;
        let mut sorter = self
            .sorters
            .pop_if(|(begun, _)| begun == rank)
            .unwrap_or_else(|| (*rank, Sorter::default()));
        let Some(alert) = alerts.live(*alert).cloned() else {
            self.fan_outs.pop_first();
            return None;
        };
        let mut slots = std::mem::take(&mut self.spare);
        let (reason, is_finished) = match search {
            // A recipient list is in order already, and those on it stay there if they move.
            Search::Lists(_) => (Reason::Follows(*rank), search.advance(now, sources, &mut slots)),
            Search::Audiences { .. } => {
                (Reason::Matches, sorter.1.advance(now, search, sources, &mut slots))
            }
        };
        let rank = *rank;
        if is_finished {
            self.fan_outs.pop_first();
        } else {
            self.sorters.push(sorter);
        }
        Some(Slice { alert, rank, reason, slots })
    }

    /// Takes a slice's memory back for the next.
    pub fn recycle(&mut self, mut slots: Vec<Slot>) {
        slots.clear();
        self.spare = slots;
    }
}
