//! An [`Area`] is a union of polygons, and an [`AreaBuilder`] makes one. The polygons are never
//! merged: they are kept in an R-tree, and a test succeeds if it does for any of them. Areas share
//! their polygons, so joining many counties into one alert's area copies no vertices.

use std::ops::ControlFlow;
use std::sync::Arc;

use rstar::{AABB, RTree, RTreeNode, RTreeObject};

use super::plane::{Cover, Point, Rect, TOUCH_DEGREES};
use super::ring::Ring;
use super::{Part, wrapping};

const WORLD: Rect = Rect { west: -180.0, south: -90.0, east: 180.0, north: 90.0 };

impl RTreeObject for Part {
    type Envelope = AABB<[f64; 2]>;

    fn envelope(&self) -> Self::Envelope {
        self.bounds().envelope()
    }
}

/// Immutable, and shared between threads. The default is empty.
///
/// A polygon that crosses the 180th meridian is held twice, 360° apart, so that nothing that
/// looks at longitudes from -180 to 180 needs to know about wrapping.
#[derive(Debug)]
pub struct Area {
    parts: RTree<Arc<Part>>,
    bounds: Rect,
}

impl Default for Area {
    fn default() -> Self {
        AreaBuilder::default().build()
    }
}

impl Area {
    pub fn is_empty(&self) -> bool {
        self.parts.size() == 0
    }

    /// For an area that crosses the 180th meridian, this spans all longitudes.
    pub fn bounds(&self) -> Rect {
        self.bounds
    }

    pub fn vertex_count(&self) -> usize {
        self.parts().flat_map(Part::vertex_lists).map(<[Point]>::len).sum()
    }

    /// Each polygon's outline and holes. Longitudes run on past ±180 where one crosses there.
    pub fn polygons(&self) -> impl Iterator<Item = impl Iterator<Item = &[Point]>> {
        let is_original = |part: &&Part| (-180.0..180.0).contains(&part.bounds().centre().x);
        self.parts().filter(is_original).map(Part::vertex_lists)
    }

    #[inline(always)]
    pub fn covers(&self, point: Point) -> bool {
        match self.parts.root().children() {
            [RTreeNode::Leaf(only)] => only.covers(point),
            _ => self.any_part(&point.surroundings(), |part| part.covers(point)),
        }
    }

    /// Makes [`covers`](Self::covers) several times quicker, for up to 200 bytes a vertex.
    pub(crate) fn prepare_for_points(&self) {
        self.parts().flat_map(Part::rings).for_each(Ring::prepare_for_points);
    }

    pub fn touches(&self, other: &Self) -> bool {
        let (few, many) =
            if self.parts.size() <= other.parts.size() { (self, other) } else { (other, self) };
        few.any_part(&many.bounds.grown(TOUCH_DEGREES), |ours| {
            many.any_part(&ours.bounds().grown(TOUCH_DEGREES), |theirs| ours.touches(theirs))
        })
    }

    pub(crate) fn cover(&self, rect: &Rect) -> Cover {
        let mut most = Cover::Nothing;
        self.any_part(rect, |part| {
            most = most.max(part.cover(rect));
            most == Cover::All
        });
        most
    }

    /// A point that belongs to this area, with a longitude from -180 to 180.
    pub(crate) fn anchor(&self) -> Option<Point> {
        let point = self.parts().find_map(Part::anchor)?;
        Some(Point { x: point.x - 360.0 * (point.x / 360.0).round(), y: point.y })
    }

    /// The centre of its bounds, unless the 180th meridian makes those span the world.
    pub(crate) fn middle(&self) -> Point {
        let is_split = self.bounds.east - self.bounds.west > 180.0;
        is_split.then(|| self.anchor()).flatten().unwrap_or(self.bounds.centre())
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.parts.iter().map(|part| &**part)
    }

    /// Whether `test` holds for a part whose bounds overlap `rect`.
    #[inline]
    pub(crate) fn any_part(&self, rect: &Rect, mut test: impl FnMut(&Part) -> bool) -> bool {
        if let [RTreeNode::Leaf(only)] = self.parts.root().children() {
            return self.bounds.overlaps(rect) && test(only);
        }
        let visit = |part: &Arc<Part>| {
            if test(part) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.bounds.overlaps(rect)
            && self.parts.locate_in_envelope_intersecting_int(rect.envelope(), visit).is_break()
    }
}

/// Collects shapes. Its methods for curved ones are in `curves`.
#[derive(Debug, Default)]
pub struct AreaBuilder {
    parts: Vec<Arc<Part>>,
    vertices: usize,
}

impl AreaBuilder {
    /// Rings may be open, run either way, cross themselves, or collapse to a line or a point.
    /// A hole is cut where it overlaps the outline, unless the outline is an island within it.
    pub fn polygon(&mut self, outline: &[Point], holes: &[Vec<Point>]) {
        if outline.is_empty() {
            return;
        }
        let holes =
            holes.iter().filter(|hole| !hole.is_empty()).flat_map(|hole| wrapped_copies(hole));
        let holes: Vec<Ring> = holes.collect();
        for outline in wrapped_copies(outline) {
            let bounds = *outline.bounds();
            let cuts =
                |hole: &&Ring| hole.bounds().overlaps(&bounds) && !hole.bounds().contains(&bounds);
            let part = Part { outline, holes: holes.iter().filter(cuts).cloned().collect() };
            self.join_at_poles(&part);
            self.vertices += part.vertex_lists().map(<[Point]>::len).sum::<usize>();
            self.parts.push(Arc::new(part));
        }
    }

    /// An outline and its holes as an [`Area`] holds them.
    pub(crate) fn flat_polygon(&mut self, rings: impl Iterator<Item = Vec<Point>>) {
        let mut rings = rings.filter(|ring| ring.len() > 1).map(Ring::new);
        self.parts
            .extend(rings.next().map(|outline| Arc::new(Part { outline, holes: rings.collect() })));
    }

    /// A pole is one point on the Earth, but a line in the plane.
    fn join_at_poles(&mut self, part: &Part) {
        for y in [-90.0, 90.0] {
            let ends = [-180.0, 180.0].map(|x| Point { x, y });
            if part.cover(&Rect::around(&ends).grown(TOUCH_DEGREES)) != Cover::Nothing {
                let outline = Ring::new(vec![ends[0], ends[1], ends[0]]);
                self.parts.push(Arc::new(Part { outline, holes: Vec::new() }));
            }
        }
    }

    /// Shares the other area's polygons, without copying them.
    pub fn area(&mut self, other: &Area) {
        self.parts.extend(other.parts.iter().cloned());
    }

    /// Whether the outline of the polygon that was added last crosses itself.
    pub fn last_crosses_itself(&self) -> bool {
        self.parts.last().is_some_and(|part| part.outline.crosses_itself())
    }

    /// The vertices made so far, for callers that limit them.
    pub fn vertex_count(&self) -> usize {
        self.vertices
    }

    pub fn build(mut self) -> Area {
        self.parts.sort_unstable_by_key(Arc::as_ptr);
        self.parts.dedup_by_key(|part| Arc::as_ptr(part));
        let all = self.parts.iter().map(|part| *part.bounds()).fold(Rect::EMPTY, Rect::union);
        let bounds = Rect { west: all.west.max(WORLD.west), east: all.east.min(WORLD.east), ..all };
        Area { parts: RTree::bulk_load(self.parts), bounds }
    }
}

/// The ring at each whole turn that brings some of it between -180 and 180.
fn wrapped_copies(points: &[Point]) -> Vec<Ring> {
    // A ring that winds further than this around the Earth is no agency's area.
    const MOST_TURNS: f64 = 2.0;
    let ring = Ring::new(wrapping::flatten(points));
    let reach = ring.bounds().grown(TOUCH_DEGREES);
    let first = ((WORLD.west - reach.east) / 360.0).ceil().max(-MOST_TURNS) as i32;
    let last = ((WORLD.east - reach.west) / 360.0).floor().min(MOST_TURNS) as i32;
    let mut rings: Vec<_> = (first..=last)
        .filter(|&turn| turn != 0)
        .map(|turn| ring.shifted(f64::from(turn) * 360.0))
        .collect();
    rings.push(ring);
    rings
}
