//! Tests a subscriber's circle against an area directly, which saves storing a polygon for it.
//!
//! Up to [`Disc::LARGEST_METRES`], a circle on WGS 84 is within 3 m of where a ball cuts the
//! surface. So edges are measured in space, where the poles and the 180th meridian are not special.

use super::Area;
use super::plane::{Edge, Point, Rect, TOUCH_DEGREES};

const EQUATOR_RADIUS: f64 = 6_378_137.0;
const ECCENTRICITY_SQUARED: f64 = 0.006_694_379_990_14;
const MEAN_DIAMETER: f64 = 2.0 * 6_371_008.8;
/// The radius of curvature at the poles, where it is greatest, rounded up.
const FLATTEST_RADIUS: f64 = 6_400_000.0;
/// At the equator, where a degree of latitude is shortest.
pub(super) const LEAST_METRES_PER_DEGREE: f64 = 110_574.0;
/// An edge that bends less than this counts as straight.
const STRAIGHT_METRES: f64 = 2.0;

/// A position in space, in metres from the Earth's centre.
#[derive(Clone, Copy)]
pub(super) struct Vector([f64; 3]);

impl From<Point> for Vector {
    fn from(point: Point) -> Self {
        let (sin_latitude, cos_latitude) = point.y.to_radians().sin_cos();
        let (sin_longitude, cos_longitude) = point.x.to_radians().sin_cos();
        let normal = EQUATOR_RADIUS / (1.0 - ECCENTRICITY_SQUARED * sin_latitude.powi(2)).sqrt();
        let from_axis = normal * cos_latitude;
        let height = normal * (1.0 - ECCENTRICITY_SQUARED) * sin_latitude;
        Self([from_axis * cos_longitude, from_axis * sin_longitude, height])
    }
}

impl Vector {
    /// `self` less `times` of `other`.
    fn less(self, times: f64, other: Self) -> Self {
        Self(std::array::from_fn(|axis| self.0[axis] - times * other.0[axis]))
    }

    fn dot(self, other: Self) -> f64 {
        (0..3).map(|axis| self.0[axis] * other.0[axis]).sum()
    }
}

pub(super) fn distance(a: Vector, b: Vector) -> f64 {
    let between = a.less(1.0, b);
    between.dot(between).sqrt()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Disc {
    pub centre: Point,
    pub radius: f32,
}

impl Disc {
    pub const LARGEST_METRES: f64 = 600_000.0;

    /// Spans all longitudes if the disc holds a pole or crosses the 180th meridian.
    pub fn bounds(&self) -> Rect {
        let Point { x, y } = self.centre;
        let rise = f64::from(self.radius) / LEAST_METRES_PER_DEGREE + TOUCH_DEGREES;
        let run = rise / (y.abs() + rise).min(90.0).to_radians().cos();
        let (west, east) = if x.abs() + run < 180.0 { (x - run, x + run) } else { (-180.0, 180.0) };
        Rect { west, south: y - rise, east, north: y + rise }
    }

    pub fn touches(&self, area: &Area) -> bool {
        let bounds = self.bounds();
        if !area.bounds().overlaps(&bounds) {
            return false;
        }
        let ball = Ball::of(self);
        let near = |run: &Rect| run.overlaps(&bounds);
        let mut hit =
            |edge: Edge| edge.meets(&bounds) && ball.meets(edge, edge.0.into(), edge.1.into());
        area.covers(self.centre)
            || area
                .any_part(&bounds, |part| part.rings().any(|ring| ring.any_edge(&near, &mut hit)))
    }
}

struct Ball {
    centre: Vector,
    radius: f64,
}

impl Ball {
    fn of(disc: &Disc) -> Self {
        let along_surface = f64::from(disc.radius);
        let chord = MEAN_DIAMETER * (along_surface / MEAN_DIAMETER).sin();
        // What taking the Earth for a sphere can cost grows with the cube of the radius.
        let slack = 0.2 + 3.0 * (along_surface / Disc::LARGEST_METRES).powi(3);
        Self { centre: disc.centre.into(), radius: chord + slack }
    }

    /// Halves the edge until its chord, give or take how far the edge bends from it, decides.
    fn meets(&self, edge: Edge, start: Vector, end: Vector) -> bool {
        let (chord, to_centre) = (end.less(1.0, start), self.centre.less(1.0, start));
        let share =
            (to_centre.dot(chord) / chord.dot(chord).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        let nearest = to_centre.less(share, chord);
        let (gap, bend) = (nearest.dot(nearest).sqrt() - self.radius, greatest_bend(edge));
        if gap > bend {
            return false;
        }
        if gap <= -bend || bend <= STRAIGHT_METRES {
            return true;
        }
        let middle = edge.0.towards(edge.1, 0.5);
        let between = middle.into();
        self.meets(Edge(edge.0, middle), start, between)
            || self.meets(Edge(middle, edge.1), between, end)
    }
}

/// A curve strays from its chord by at most an eighth of its second derivative.
fn greatest_bend(Edge(a, b): Edge) -> f64 {
    let (rise, run) = ((b.y - a.y).abs().to_radians(), (b.x - a.x).abs().to_radians());
    let widest = if a.y * b.y <= 0.0 { 1.0 } else { a.y.abs().min(b.y.abs()).to_radians().cos() };
    FLATTEST_RADIUS * (rise * rise + 2.0 * rise * run + widest * run * run) / 8.0
}
