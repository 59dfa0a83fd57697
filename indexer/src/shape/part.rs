//! One polygon of an area, with its holes, in the plane of longitude and latitude. Its boundary
//! counts as inside, also along a hole. A hole may stick out of the outline, so the tests here must
//! not assume that every edge is part of the boundary.

use super::plane::{Cover, Edge, Point, Rect, TOUCH_DEGREES};
use super::ring::Ring;

#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub(super) outline: Ring,
    pub(super) holes: Vec<Ring>,
}

impl Part {
    pub fn bounds(&self) -> &Rect {
        self.outline.bounds()
    }

    /// The outline, then the holes.
    pub(super) fn rings(&self) -> impl Iterator<Item = &Ring> {
        std::iter::once(&self.outline).chain(&self.holes)
    }

    pub fn vertex_lists(&self) -> impl Iterator<Item = &[Point]> {
        self.rings().map(Ring::vertices)
    }

    pub fn cover(&self, rect: &Rect) -> Cover {
        self.cover_by(|ring| ring.cover(rect))
    }

    #[inline(always)]
    fn cover_by(&self, cover_of: impl Fn(&Ring) -> Cover) -> Cover {
        let mut cover = cover_of(&self.outline);
        for hole in &self.holes {
            if cover == Cover::Nothing {
                break;
            }
            cover = match cover_of(hole) {
                Cover::All => Cover::Nothing,
                Cover::Some => Cover::Some,
                Cover::Nothing => cover,
            };
        }
        cover
    }

    #[inline(always)]
    pub fn covers(&self, point: Point) -> bool {
        self.cover_by(|ring| ring.cover_point(point)) != Cover::Nothing
    }

    /// A point that belongs to this part. A hole may stick out over the outline's first vertex.
    pub fn anchor(&self) -> Option<Point> {
        self.vertex_lists().flatten().copied().find(|&vertex| self.covers(vertex))
    }

    pub fn touches(&self, other: &Self) -> bool {
        let within =
            |inner: &Self, outer: &Self| inner.anchor().is_some_and(|point| outer.covers(point));
        within(self, other) || within(other, self) || self.edges_touch(other)
    }

    fn edges_touch(&self, other: &Self) -> bool {
        // Where a hole sticks out of its outline, an edge is not the part's boundary.
        let is_real = |part: &Self, point| part.holes.is_empty() || part.covers(point);
        let touch = |ours: Edge, theirs: Edge| {
            ours.contact(theirs).is_some_and(|point| is_real(self, point) && is_real(other, point))
        };
        self.rings().any(|ours| {
            other.rings().any(|theirs| {
                ours.any_edge(&|run| theirs.meets(&run.grown(TOUCH_DEGREES)), &mut |edge| {
                    let near = |run: &Rect| edge.meets(&run.grown(TOUCH_DEGREES));
                    theirs.any_edge(&near, &mut |their_edge| touch(edge, their_edge))
                })
            })
        })
    }
}
