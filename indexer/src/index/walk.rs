//! Visits every subscriber in the index, a limited number at a time, and gives one point for each.
//! The index may change between calls, so the result suits an overview, such as a map of where
//! people are, and not delivery.

use super::Index;
use crate::Point;

/// How far a walk has come. Someone who moves meanwhile may be met twice, or not at all.
#[derive(Debug, Default)]
pub struct Walk {
    bucket: usize,
    position: usize,
}

impl Index {
    /// Calls `each` for up to `most` subscribers, with a point of their first place if they have
    /// any, and tells whether they were the last.
    pub fn walk(&self, walk: &mut Walk, most: usize, mut each: impl FnMut(Option<Point>)) -> bool {
        let mut left = most;
        while left > 0 && walk.bucket < self.buckets.capacity() {
            let mut met = 0;
            if let Some(bucket) = self.buckets.get(walk.bucket) {
                let centre = bucket.region.as_ref().map(|region| region.area().middle());
                for (at, member) in bucket.members.iter().enumerate().skip(walk.position).take(left)
                {
                    if member.ordinal == 0 {
                        each(bucket.anchors.get(at).map(|&anchor| anchor.into()).or(centre));
                    }
                    met += 1;
                }
            }
            *walk = match met < left {
                true => Walk { bucket: walk.bucket + 1, position: 0 },
                false => Walk { bucket: walk.bucket, position: walk.position + met },
            };
            left -= met.max(1);
        }
        walk.bucket >= self.buckets.capacity()
    }
}
