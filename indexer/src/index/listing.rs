//! Lists the buckets that lie near a target. A nation has so many that listing them at once would
//! hold up the first NOTIFY, and all else on the shard. They are then listed strip by strip, and
//! each belongs to the strip that has its western edge.

use rstar::{AABB, RTreeObject, SelectionFunction};

use super::Index;
use crate::shape::{Area, Rect, TOUCH_DEGREES};

const MOST_AT_ONCE: usize = 2048;
const STRIPS: u8 = 32;

/// The strips that a search has yet to list. The outermost two reach on without end.
#[derive(Debug)]
pub(super) struct Strips {
    west: f64,
    width: f64,
    next: u8,
    /// The index's, when the first strip was listed.
    reshapings: u64,
}

impl Strips {
    fn number_at(&self, longitude: f64) -> u8 {
        (((longitude - self.west) / self.width) as u8).min(STRIPS - 1)
    }
}

impl Index {
    /// Either adds them all to `buckets`, or gives the strips that have them.
    pub(super) fn begin_listing(&self, area: &Area, buckets: &mut Vec<u32>) -> Option<Strips> {
        buckets.extend(self.near(area, None).take(MOST_AT_ONCE + 1));
        if buckets.len() <= MOST_AT_ONCE {
            return None;
        }
        buckets.clear();
        let (wanted, known) = (area.bounds(), Rect::of_envelope(&self.tree.root().envelope()));
        let (west, east) = (wanted.west.max(known.west), wanted.east.min(known.east));
        let width = ((east - west) / f64::from(STRIPS)).max(TOUCH_DEGREES);
        Some(Strips { west, width, next: 0, reshapings: self.reshapings })
    }

    /// Adds the next strip's to `buckets`, and gives what is left.
    pub(super) fn list_strip(
        &self,
        area: &Area,
        mut strips: Strips,
        buckets: &mut Vec<u32>,
    ) -> Option<Strips> {
        // A region with a new shape may have moved into a strip that is done.
        if strips.reshapings != self.reshapings {
            (strips.next, strips.reshapings) = (0, self.reshapings);
        }
        buckets.extend(self.near(area, Some(&strips)));
        strips.next += 1;
        (strips.next < STRIPS).then_some(strips)
    }

    fn near<'a>(&'a self, area: &'a Area, strips: Option<&'a Strips>) -> impl Iterator<Item = u32> {
        self.tree.locate_with_selection_function(Near { area, strips }).map(|entry| entry.data)
    }
}

/// Selects what overlaps the bounds of any one of an area's polygons, and is in the next strip.
struct Near<'a> {
    area: &'a Area,
    strips: Option<&'a Strips>,
}

impl Near<'_> {
    /// `western_edges` are the least and the greatest that a bucket within `bounds` can have.
    fn selects(&self, bounds: Rect, western_edges: [f64; 2]) -> bool {
        let is_in_strip = |strips: &Strips| {
            let [first, last] = western_edges.map(|edge| strips.number_at(edge));
            (first..=last).contains(&strips.next)
        };
        self.strips.is_none_or(is_in_strip)
            && self.area.any_part(&bounds.grown(TOUCH_DEGREES), |_| true)
    }
}

impl<T: RTreeObject<Envelope = AABB<[f64; 2]>>> SelectionFunction<T> for Near<'_> {
    fn should_unpack_parent(&self, envelope: &AABB<[f64; 2]>) -> bool {
        let bounds = Rect::of_envelope(envelope);
        self.selects(bounds, [bounds.west, bounds.east])
    }

    fn should_unpack_leaf(&self, leaf: &T) -> bool {
        let bounds = Rect::of_envelope(&leaf.envelope());
        self.selects(bounds, [bounds.west; 2])
    }
}
