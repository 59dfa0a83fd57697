//! A queue that is first in, first out within each rank.
//!
//! It lets a grave alert overtake all lesser ones. Few ranks are in use at one time, so it is a
//! short sorted list of plain queues, with four bytes for each item.

use std::collections::VecDeque;

use capcast_model::alert::Rank;

/// An emptied queue keeps room for this many.
const SPARE_ITEMS: usize = 1024;

/// Items are slots or hops. One is moved up by pushing it again; its owner knows which copy counts.
#[derive(Default)]
pub struct RankedQueue(Vec<(Rank, VecDeque<u32>)>);

impl RankedQueue {
    #[inline]
    pub fn push(&mut self, rank: Rank, item: u32) {
        let at = self.0.iter().position(|(queue, _)| *queue >= rank).unwrap_or(self.0.len());
        if self.0.get(at).is_none_or(|(queue, _)| *queue != rank) {
            self.0.insert(at, (rank, VecDeque::new()));
        }
        self.0[at].1.push_back(item);
    }

    /// The first item of the best queue, unless that is worse than `worst`.
    #[inline]
    pub fn pop(&mut self, worst: Rank) -> Option<(Rank, u32)> {
        let (rank, queue) =
            self.0.iter_mut().find(|(rank, queue)| *rank <= worst && !queue.is_empty())?;
        let item = queue.pop_front()?;
        if queue.is_empty() {
            queue.shrink_to(SPARE_ITEMS);
        }
        Some((*rank, item))
    }

    /// The same for an item from anywhere in that queue. Those of successive calls lie far apart.
    pub fn pop_any(&mut self, worst: Rank) -> Option<(Rank, u32)> {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let (_, queue) =
            self.0.iter_mut().find(|(rank, queue)| *rank <= worst && !queue.is_empty())?;
        let length = queue.len() as u64;
        queue.swap(0, (((length.wrapping_mul(GOLDEN_RATIO) >> 32) * length) >> 32) as usize);
        self.pop(worst)
    }

    /// What `pop` will give after so many others, as far as one queue goes.
    #[inline]
    pub fn upcoming(&self, others: usize) -> Option<u32> {
        self.0.iter().find(|(_, queue)| !queue.is_empty())?.1.get(others).copied()
    }

    pub fn best(&self) -> Rank {
        self.0.iter().find(|(_, queue)| !queue.is_empty()).map_or(Rank::NONE, |(rank, _)| *rank)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|(_, queue)| queue.len()).sum()
    }
}
