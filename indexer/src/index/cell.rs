//! The grid that decides which bucket a place goes into. Each place has an anchor, which is one of
//! its points, and belongs to a square that holds that anchor. Squares come in many sizes, so
//! crowded areas can use finer ones. Places of very different extent get separate cells, so that
//! one large place does not widen the bounds of a bucket of small ones.

use crate::shape::{Point, Rect, TOUCH_DEGREES};

const STEPS_PER_DEGREE: f64 = 1e7;
/// Cells have sides of 2ⁿ steps: from 27° down to 1.4 m.
const COARSEST: u8 = 28;
const FINEST: u8 = 7;

/// A point to the centimetre, in half the space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FixedPoint {
    x: i32,
    y: i32,
}

impl From<Point> for FixedPoint {
    fn from(point: Point) -> Self {
        let steps = |degrees: f64| (degrees * STEPS_PER_DEGREE).round() as i32;
        Self { x: steps(point.x), y: steps(point.y) }
    }
}

impl From<FixedPoint> for Point {
    fn from(FixedPoint { x, y }: FixedPoint) -> Self {
        Self { x: f64::from(x) / STEPS_PER_DEGREE, y: f64::from(y) / STEPS_PER_DEGREE }
    }
}

/// A square of the grid, for places of one size whose anchors lie in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Cell {
    column: i32,
    row: i32,
    /// The side is 2 to this power, in steps.
    scale: u8,
    /// No place reaches further from its anchor than 2 to this power, in steps.
    reach: u8,
}

impl Cell {
    /// The cell of about this scale for a point.
    pub fn of_point(point: FixedPoint, scale: u8) -> Self {
        Self::at(point, 0, scale)
    }

    /// The same for any other place, with this anchor and these bounds.
    pub fn new(anchor: FixedPoint, bounds: &Rect, scale: u8) -> Self {
        let Point { x, y } = anchor.into();
        let spans = [x - bounds.west, bounds.east - x, y - bounds.south, bounds.north - y];
        let steps =
            spans.into_iter().fold(2.0, |most, span| f64::max(most, span * STEPS_PER_DEGREE));
        // Even powers only, so that there are few sizes.
        let reach = ((steps.ceil() as u64).next_power_of_two().ilog2() as u8).next_multiple_of(2);
        Self::at(anchor, reach, scale)
    }

    fn at(anchor: FixedPoint, reach: u8, scale: u8) -> Self {
        // A cell much smaller than its places would not set them apart.
        let scale = scale.max(reach.saturating_sub(3)).clamp(FINEST, COARSEST);
        Self { column: anchor.x >> scale, row: anchor.y >> scale, scale, reach }
    }

    pub fn is_for_points(self) -> bool {
        self.reach == 0
    }

    pub fn scale(self) -> u8 {
        self.scale
    }

    pub fn coarser(self, anchor: FixedPoint) -> Option<Self> {
        Some(Self::at(anchor, self.reach, self.scale + 1)).filter(|&cell| cell != self)
    }

    pub fn finer(self, anchor: FixedPoint) -> Option<Self> {
        Some(Self::at(anchor, self.reach, self.scale - 1)).filter(|&cell| cell != self)
    }

    /// Where the members' anchors lie.
    pub fn square(self) -> Rect {
        let side = self.degrees(self.scale);
        let (west, south) = (f64::from(self.column) * side, f64::from(self.row) * side);
        Rect { west, south, east: west + side, north: south + side }.grown(TOUCH_DEGREES)
    }

    /// Where any part of a member lies.
    pub fn bounds(self) -> Rect {
        self.square().grown(self.degrees(self.reach))
    }

    fn degrees(self, power: u8) -> f64 {
        (1_u64 << power) as f64 / STEPS_PER_DEGREE
    }
}
