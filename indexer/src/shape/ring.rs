//! A closed ring of vertices, which is a polygon's outline or one of its holes. It keeps a tree of
//! boxes over its edges, so a test looks only at the edges nearby, however long the ring is. The
//! inside is decided by the non-zero winding rule, which also gives an answer for a ring that
//! crosses itself.

use std::sync::OnceLock;

use super::bands::Bands;
use super::plane::{Cover, Edge, Point, Rect};

const FAN_OUT: usize = 8;

/// Neighbouring edges lie close together, so boxes around runs of them make a good tree at once,
/// with no sorting.
#[derive(Clone, Debug)]
pub(crate) struct Ring {
    /// At least two, and the last repeats the first.
    vertices: Box<[Point]>,
    /// Each box of the first level holds `FAN_OUT` edges, each of a later one `FAN_OUT` boxes.
    levels: Box<[Box<[Rect]>]>,
    bounds: Rect,
    /// Only an alert's rings meet enough points to repay these.
    bands: OnceLock<Box<Bands>>,
}

impl Ring {
    pub fn new(vertices: Vec<Point>) -> Self {
        let last = vertices.len() - 1;
        let run = |start: usize| Rect::around(&vertices[start..=last.min(start + FAN_OUT)]);
        let mut levels = vec![(0..last).step_by(FAN_OUT).map(run).collect::<Box<[Rect]>>()];
        while let Some(top) = levels.last().filter(|top| top.len() > FAN_OUT) {
            let join = |boxes: &[Rect]| boxes.iter().copied().fold(Rect::EMPTY, Rect::union);
            levels.push(top.chunks(FAN_OUT).map(join).collect());
        }
        let (bounds, bands) = (Rect::around(&vertices), OnceLock::new());
        Self { vertices: vertices.into(), levels: levels.into(), bounds, bands }
    }

    pub fn prepare_for_points(&self) {
        self.bands.get_or_init(|| Box::new(Bands::new(&self.vertices, &self.bounds)));
    }

    pub fn shifted(&self, degrees_east: f64) -> Self {
        Self::new(self.vertices.iter().map(|v| Point { x: v.x + degrees_east, y: v.y }).collect())
    }

    pub fn vertices(&self) -> &[Point] {
        &self.vertices
    }

    pub fn bounds(&self) -> &Rect {
        &self.bounds
    }

    /// Whether `hit` holds for an edge. Runs of edges whose box is not `near` are passed over.
    pub fn any_edge(
        &self,
        near: &impl Fn(&Rect) -> bool,
        hit: &mut impl FnMut(Edge) -> bool,
    ) -> bool {
        near(&self.bounds) && self.descend(self.levels.len(), 0, near, hit)
    }

    fn descend(
        &self,
        height: usize,
        parent: usize,
        near: &impl Fn(&Rect) -> bool,
        hit: &mut impl FnMut(Edge) -> bool,
    ) -> bool {
        let first = parent * FAN_OUT;
        let Some(below) = height.checked_sub(1) else {
            return self.vertices[first..]
                .windows(2)
                .take(FAN_OUT)
                .any(|ends| hit(Edge(ends[0], ends[1])));
        };
        let mut boxes = self.levels[below][first..].iter().take(FAN_OUT).zip(first..);
        boxes.any(|(rect, at)| near(rect) && self.descend(below, at, near, hit))
    }

    pub fn meets(&self, rect: &Rect) -> bool {
        self.any_edge(&|run| run.overlaps(rect), &mut |edge| edge.meets(rect))
    }

    pub fn cover(&self, rect: &Rect) -> Cover {
        if !self.bounds.overlaps(rect) {
            Cover::Nothing
        } else if self.meets(rect) {
            Cover::Some
        } else if let Some(cover @ (Cover::All | Cover::Nothing)) =
            self.cover_by_bands(rect.centre())
        {
            cover
        } else if self.winds_around(rect.centre()) {
            Cover::All
        } else {
            Cover::Nothing
        }
    }

    /// Its cover of the point's surroundings.
    #[inline(always)]
    pub fn cover_point(&self, point: Point) -> Cover {
        self.cover_by_bands(point).unwrap_or_else(|| self.cover(&point.surroundings()))
    }

    #[inline(always)]
    fn cover_by_bands(&self, point: Point) -> Option<Cover> {
        self.bands.get()?.cover(&self.vertices, point)
    }

    /// The non-zero rule, by which a ring that crosses itself covers all that it goes around.
    fn winds_around(&self, point: Point) -> bool {
        let mut winding = 0;
        let ray = Rect { east: f64::MAX, ..Rect::spanning(point, point) };
        self.any_edge(&|run| run.overlaps(&ray), &mut |edge| {
            winding += edge.winding(point);
            false
        });
        winding != 0
    }

    pub fn crosses_itself(&self) -> bool {
        self.vertices.windows(2).map(|ends| Edge(ends[0], ends[1])).any(|edge| {
            let bounds = edge.bounds();
            self.any_edge(&|run| run.overlaps(&bounds), &mut |other| edge.crossing(other).is_some())
        })
    }
}
