//! Tests many circles that lie close together against one area, with no trigonometry for each.
//!
//! The area's edges nearby are laid on a flat map whose distances are never longer than the true
//! ones, and shorter by at most a known share. That decides all circles but those that just graze
//! the area, which get the exact test.

use super::Area;
use super::disc::{Disc, LEAST_METRES_PER_DEGREE};
use super::plane::{Edge, Point, Rect};

/// A degree of longitude has at least the first times the latitude's cosine, and at most the second
/// times that. No degree of latitude has more than the second.
const EQUATOR_METRES_PER_DEGREE: f64 = 111_319.0;
const MOST_METRES_PER_DEGREE: f64 = 111_695.0;
/// More than the exact test can err by.
const MARGIN_METRES: f64 = 10.0;
const HIGHEST_LATITUDE: f64 = 85.0;
/// With more, the rings' own trees are quicker.
const MOST_EDGES: usize = 512;
const RUN_EDGES: usize = 8;

pub(crate) struct NearEdges<'a> {
    area: &'a Area,
    /// Metres for a degree of longitude on the map.
    scale: f64,
    /// How many times longer than on the map a true distance can be.
    stretch: f64,
    edges: Vec<MappedEdge>,
    /// Around each run of edges.
    boxes: Vec<Rect>,
}

struct MappedEdge {
    start: Point,
    step: Point,
    per_squared_length: f64,
}

impl<'a> NearEdges<'a> {
    /// For circles of at most this radius with their centres in `square`. Gives `None` where a flat
    /// map will not do, or would save nothing.
    pub fn new(area: &'a Area, square: &Rect, radius: f32) -> Option<Self> {
        let rise = (f64::from(radius) + MARGIN_METRES) / LEAST_METRES_PER_DEGREE;
        let (south, north) = (square.south - rise, square.north + rise);
        let (lowest, highest) = (0.0_f64.clamp(south, north).abs(), north.max(-south));
        let scale = EQUATOR_METRES_PER_DEGREE * highest.to_radians().cos();
        let run = (f64::from(radius) + MARGIN_METRES) / scale;
        let reach = Rect { west: square.west - run, south, east: square.east + run, north };
        if highest > HIGHEST_LATITUDE || reach.west < -180.0 || reach.east > 180.0 {
            return None;
        }
        let stretch = (lowest.to_radians().cos() / scale).max(LEAST_METRES_PER_DEGREE.recip());
        let (edges, boxes, stretch) = (Vec::new(), Vec::new(), stretch * MOST_METRES_PER_DEGREE);
        let mut near = Self { area, scale, stretch, edges, boxes };
        let mut overflows = |edge: Edge| edge.meets(&reach) && near.add(edge) > MOST_EDGES;
        let has_too_many = area.any_part(&reach, |part| {
            part.rings().any(|ring| ring.any_edge(&|run| run.overlaps(&reach), &mut overflows))
        });
        (!has_too_many).then_some(near)
    }

    /// The same as [`Disc::touches`].
    #[inline]
    pub fn touches(&self, disc: Disc) -> bool {
        if self.area.covers(disc.centre) {
            return true;
        }
        let (centre, radius) = (self.map(disc.centre), f64::from(disc.radius));
        let possible = (radius + MARGIN_METRES).powi(2);
        let certain = ((radius - MARGIN_METRES).max(0.0) / self.stretch).powi(2);
        let mut grazes = false;
        for (rect, run) in self.boxes.iter().zip(self.edges.chunks(RUN_EDGES)) {
            let east = greater(greater(rect.west - centre.x, centre.x - rect.east), 0.0);
            let north = greater(greater(rect.south - centre.y, centre.y - rect.north), 0.0);
            if east * east + north * north <= possible {
                let least =
                    run.iter().map(|edge| edge.squared_distance(centre)).fold(f64::MAX, lesser);
                if least < certain {
                    return true;
                }
                grazes |= least <= possible;
            }
        }
        grazes && disc.touches(self.area)
    }

    /// Gives how many there are now.
    fn add(&mut self, Edge(start, end): Edge) -> usize {
        let (start, end) = (self.map(start), self.map(end));
        let (step, bounds) =
            (Point { x: end.x - start.x, y: end.y - start.y }, Rect::spanning(start, end));
        match self.boxes.get_mut(self.edges.len() / RUN_EDGES) {
            Some(rect) => *rect = rect.union(bounds),
            None => self.boxes.push(bounds),
        }
        // An edge may be a single point.
        let per_squared_length = (step.x * step.x + step.y * step.y).max(1e-9).recip();
        self.edges.push(MappedEdge { start, step, per_squared_length });
        self.edges.len()
    }

    fn map(&self, Point { x, y }: Point) -> Point {
        Point { x: x * self.scale, y: y * LEAST_METRES_PER_DEGREE }
    }
}

impl MappedEdge {
    #[inline(always)]
    fn squared_distance(&self, point: Point) -> f64 {
        let (x, y) = (point.x - self.start.x, point.y - self.start.y);
        let share = (x * self.step.x + y * self.step.y) * self.per_squared_length;
        let share = lesser(greater(share, 0.0), 1.0);
        (x - share * self.step.x).powi(2) + (y - share * self.step.y).powi(2)
    }
}

// One instruction each, where `f64::max` and `f64::min` take several to mind NaN.
fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::super::AreaBuilder;
    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        /// Also at the radius where the exact test changes its mind, and just either side of that.
        #[test]
        fn the_flat_map_agrees_with_the_exact_test(
            (y, x) in (-88.0..88.0_f64, -179.0..179.0_f64),
            size in prop::sample::select(vec![1e-4, 0.01, 0.3, 1.0_f64]),
            corners in prop::collection::vec((-1.0..1.0, -1.0..1.0_f64), 1..20),
            centres in prop::collection::vec((-1.0..1.0, -1.0..1.0_f64), 10),
        ) {
            let point = |&(north, east): &(f64, f64)| Point { x: x + east * size, y: y + north * size };
            let mut builder = AreaBuilder::default();
            builder.polygon(&corners.iter().map(point).collect::<Vec<_>>(), &[]);
            let area = builder.build();
            for centre in centres.iter().map(point) {
                let (mut missing, mut touching) = (0.0, 400_000.0_f32);
                for _ in 0..24 {
                    let radius = f32::midpoint(missing, touching);
                    *(if (Disc { centre, radius }).touches(&area) { &mut touching } else { &mut missing }) = radius;
                }
                for radius in [0.0, missing * 0.9, missing, touching, touching * 1.1 + 20.0] {
                    let (disc, square) = (Disc { centre, radius }, centre.surroundings());
                    let found = NearEdges::new(&area, &square, radius).map(|near| near.touches(disc));
                    prop_assert!(found.is_some() || y.abs() > 70.0 || x.abs() > 150.0);
                    prop_assert!(found.is_none_or(|found| found == disc.touches(&area)), "{disc:?}");
                }
            }
        }
    }
}
