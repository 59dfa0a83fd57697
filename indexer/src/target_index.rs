//! Finds the alerts near a subscriber, which is the reverse of what the [`Index`](crate::Index) does.
//!
//! It holds one box for each alert, so what it finds has still to be tested exactly.

use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};

use crate::shape::{Rect, TOUCH_DEGREES};

/// An R-tree over the bounds of targets, which are known by small integer keys.
#[derive(Default)]
pub struct TargetIndex(RTree<GeomWithData<Rectangle<[f64; 2]>, u32>>);

impl TargetIndex {
    /// A target with no area is left out.
    pub fn insert(&mut self, key: u32, bounds: Rect) {
        entry(key, bounds).into_iter().for_each(|entry| self.0.insert(entry));
    }

    /// `bounds` must be those that it was entered with.
    pub fn remove(&mut self, key: u32, bounds: Rect) {
        entry(key, bounds).and_then(|entry| self.0.remove(&entry));
    }

    /// The targets that may touch a place with these [bounds](crate::Index::bounds).
    pub fn near(&self, bounds: Rect) -> impl Iterator<Item = u32> {
        self.0.locate_in_envelope_intersecting(bounds.envelope()).map(|entry| entry.data)
    }
}

fn entry(key: u32, bounds: Rect) -> Option<GeomWithData<Rectangle<[f64; 2]>, u32>> {
    let rectangle = || Rectangle::from_aabb(bounds.grown(TOUCH_DEGREES).envelope());
    (bounds.west <= bounds.east).then(|| GeomWithData::new(rectangle(), key))
}
