//! The grid that says which bucket a place belongs in.

use crate::shape::{Point, Rect, TOUCH_DEGREES};

const STEPS_PER_DEGREE: f64 = 1e7;
/// Cells have sides of 2ⁿ steps: from 27° down to 1.4 m.
const COARSEST: u8 = 28;
const FINEST: u8 = 7;

/// A point to the centimetre, in half the space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Fixed {
    x: i32,
    y: i32,
}

impl From<Point> for Fixed {
    fn from(point: Point) -> Self {
        let steps = |degrees: f64| (degrees * STEPS_PER_DEGREE).round() as i32;
        Self { x: steps(point.x), y: steps(point.y) }
    }
}

impl From<Fixed> for Point {
    fn from(Fixed { x, y }: Fixed) -> Self {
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
    /// The cells that hold `anchor`, from the coarsest to the finest that is of use for a place
    /// with these bounds.
    pub fn nest(anchor: Fixed, bounds: &Rect) -> impl Iterator<Item = Self> + use<> {
        let Point { x, y } = anchor.into();
        let spans = [x - bounds.west, bounds.east - x, y - bounds.south, bounds.north - y];
        let steps =
            spans.into_iter().fold(1.0, |most, span| f64::max(most, span * STEPS_PER_DEGREE));
        // Even powers only, so that there are few sizes.
        let reach = (steps.log2().ceil() as u8).next_multiple_of(2);
        let finest = reach.saturating_sub(3).clamp(FINEST, COARSEST);
        let at =
            move |scale| Self { column: anchor.x >> scale, row: anchor.y >> scale, scale, reach };
        (finest..=COARSEST).rev().map(at)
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
        2_f64.powi(power.into()) / STEPS_PER_DEGREE
    }
}
