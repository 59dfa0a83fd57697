//! Points, boxes and edges in the plane of longitude (x) and latitude (y), in degrees. Things
//! within [`TOUCH_DEGREES`] of each other count as touching, so that rounding cannot drop somebody
//! who is on a boundary.

use rstar::AABB;

/// Things this close touch: about 11 cm, which is more than any rounding of coordinates.
pub(crate) const TOUCH_DEGREES: f64 = 1e-6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub(crate) x: f64,
    pub(crate) y: f64,
}

impl Point {
    /// Callers check the ranges, so that they can name the source of a bad value.
    pub fn new(latitude: f64, longitude: f64) -> Self {
        Self { x: longitude, y: latitude }
    }

    pub fn latitude(self) -> f64 {
        self.y
    }

    pub fn longitude(self) -> f64 {
        self.x
    }

    pub(crate) fn towards(self, other: Self, share: f64) -> Self {
        Self { x: self.x + (other.x - self.x) * share, y: self.y + (other.y - self.y) * share }
    }

    /// The box within which anything touches this point.
    pub(crate) fn surroundings(self) -> Rect {
        Rect::spanning(self, self).grown(TOUCH_DEGREES)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rect {
    pub west: f64,
    pub south: f64,
    pub east: f64,
    pub north: f64,
}

impl Rect {
    /// Overlaps nothing, and vanishes in a union.
    pub const EMPTY: Self =
        Self { west: f64::MAX, south: f64::MAX, east: f64::MIN, north: f64::MIN };
    /// Of the place that even a target with no area touches. So it does overlap [`Self::EMPTY`].
    pub const EVERYWHERE: Self =
        Self { west: f64::MIN, south: f64::MIN, east: f64::MAX, north: f64::MAX };

    pub(crate) fn spanning(a: Point, b: Point) -> Self {
        Self { west: a.x.min(b.x), south: a.y.min(b.y), east: a.x.max(b.x), north: a.y.max(b.y) }
    }

    pub(crate) fn around(points: &[Point]) -> Self {
        points.iter().map(|&point| Self::spanning(point, point)).fold(Self::EMPTY, Self::union)
    }

    pub fn union(self, other: Self) -> Self {
        Self {
            west: self.west.min(other.west),
            south: self.south.min(other.south),
            east: self.east.max(other.east),
            north: self.north.max(other.north),
        }
    }

    pub(crate) fn grown(self, by: f64) -> Self {
        Self {
            west: self.west - by,
            south: self.south - by,
            east: self.east + by,
            north: self.north + by,
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.west <= other.east
            && other.west <= self.east
            && self.south <= other.north
            && other.south <= self.north
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.union(*other) == *self
    }

    pub(crate) fn centre(&self) -> Point {
        Point { x: self.west.midpoint(self.east), y: self.south.midpoint(self.north) }
    }

    pub(crate) fn envelope(&self) -> AABB<[f64; 2]> {
        AABB::from_bounds([self.west, self.south], [self.east, self.north])
    }

    pub(crate) fn of_envelope(envelope: &AABB<[f64; 2]>) -> Self {
        let ([west, south], [east, north]) = (envelope.lower(), envelope.upper());
        Self { west, south, east, north }
    }
}

/// How much of a box a shape covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cover {
    Nothing,
    /// An edge passes through it.
    Some,
    All,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge(pub Point, pub Point);

impl Edge {
    pub fn bounds(self) -> Rect {
        Rect::spanning(self.0, self.1)
    }

    /// Positive if `point` is to the left, and in proportion to its distance.
    pub fn side(self, point: Point) -> f64 {
        let Self(a, b) = self;
        (b.x - a.x) * (point.y - a.y) - (b.y - a.y) * (point.x - a.x)
    }

    /// 1 if it crosses this latitude upwards, and -1 if downwards.
    #[inline]
    pub fn rise(self, y: f64) -> i32 {
        i32::from(self.0.y <= y) - i32::from(self.1.y <= y)
    }

    /// What it adds to the winding number of `point`, by a ray from there to the east.
    #[inline]
    pub fn winding(self, point: Point) -> i32 {
        let rise = self.rise(point.y);
        if f64::from(rise) * self.side(point) > 0.0 { rise } else { 0 }
    }

    pub fn meets(self, rect: &Rect) -> bool {
        let Self(a, b) = self;
        let furthest_corner = (b.x - a.x).abs() * (rect.north - rect.south)
            + (b.y - a.y).abs() * (rect.east - rect.west);
        self.bounds().overlaps(rect) && 2.0 * self.side(rect.centre()).abs() <= furthest_corner
    }

    /// A point where the two cross or touch.
    pub fn contact(self, other: Self) -> Option<Point> {
        if !self.bounds().grown(TOUCH_DEGREES).overlaps(&other.bounds()) {
            return None;
        }
        let ends = [(self, other.0), (self, other.1), (other, self.0), (other, self.1)];
        let touching = ends.into_iter().find(|(edge, end)| edge.meets(&end.surroundings()));
        touching.map(|(_, end)| end).or_else(|| self.crossing(other))
    }

    /// The point where each passes from one side of the other to the other.
    pub fn crossing(self, other: Self) -> Option<Point> {
        let (from, to) = (other.side(self.0), other.side(self.1));
        let crosses = from * to < 0.0 && self.side(other.0) * self.side(other.1) < 0.0;
        crosses.then(|| self.0.towards(self.1, from / (from - to)))
    }
}
