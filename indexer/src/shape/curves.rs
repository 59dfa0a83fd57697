//! Turns circles, ellipses and arc bands into polygons that are slightly larger, so that nobody
//! inside is missed.
//!
//! Each is drawn on a map centred on it, where bearings and distances from the centre are true, and
//! pushed out by [`MARGIN_METRES`]. Its outline is then followed on WGS 84 to within
//! [`TOLERANCE_METRES`]. Two such polygons together overreach by less than 30 m.

use std::f64::consts::{PI, TAU};

use geo::{Destination, Geodesic};

use super::disc::{Vector, distance};
use super::{AreaBuilder, Point};

const MARGIN_METRES: f64 = 7.0;
const TOLERANCE_METRES: f64 = 4.0;
/// Less than a quarter of a meridian, so that a shape never holds both poles.
const LARGEST_RADIUS_METRES: f64 = 9_000_000.0;
const MOST_HALVINGS: u32 = 28;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a radius may be at most {} km", LARGEST_RADIUS_METRES / 1000.0)]
pub struct TooLarge;

/// Metres east and north of a shape's centre.
type Offset = (f64, f64);

/// The offset that lies `ahead` along `bearing`, and `right` of that line.
fn offset(bearing: f64, ahead: f64, right: f64) -> Offset {
    let (sin, cos) = bearing.sin_cos();
    (ahead * sin + right * cos, ahead * cos - right * sin)
}

impl AreaBuilder {
    pub fn circle(&mut self, centre: Point, radius: f64) -> Result<(), TooLarge> {
        self.ellipse(centre, radius, radius, 0.0)
    }

    /// `orientation` is the bearing of the first axis, in degrees.
    pub fn ellipse(
        &mut self,
        centre: Point,
        major: f64,
        minor: f64,
        orientation: f64,
    ) -> Result<(), TooLarge> {
        let mut outline = Outline::new(centre, major.max(minor))?;
        // A line has no normal at its ends.
        let (major, minor) = (major.max(0.5), minor.max(0.5));
        outline.follow(8, |share| {
            let (sin, cos) = (share * TAU).sin_cos();
            let push = MARGIN_METRES / f64::hypot(minor * cos, major * sin);
            offset(
                orientation.to_radians(),
                (major + minor * push) * cos,
                (minor + major * push) * sin,
            )
        });
        self.polygon(&outline.vertices, &[]);
        Ok(())
    }

    /// The band runs clockwise from the bearing `start` through `opening` degrees.
    pub fn arc_band(
        &mut self,
        centre: Point,
        inner: f64,
        outer: f64,
        start: f64,
        opening: f64,
    ) -> Result<(), TooLarge> {
        let (start, opening) = ((start % 360.0).to_radians(), opening.to_radians().min(TAU));
        let (near, far) = (inner - MARGIN_METRES, outer + MARGIN_METRES);
        // Two halves, so that even a whole band needs no hole.
        let halves = if opening > PI { 2 } else { 1 };
        let width = opening / f64::from(halves);
        for from in (0..halves).map(|half| start + width * f64::from(half)) {
            let (to, near) = (from + width, near.max(0.0));
            let mut sector = Outline::new(centre, outer)?;
            sector.follow(4, |share| offset(from + width * share, far, 0.0));
            sector.line(offset(to, far, 0.0), offset(to, near, 0.0));
            sector.follow(4, |share| offset(to - width * share, near, 0.0));
            sector.line(offset(from, near, 0.0), offset(from, far, 0.0));
            self.polygon(&sector.vertices, &[]);
        }
        // The margin along each straight side.
        for bearing in (0..=halves).map(|side| start + width * f64::from(side)) {
            let corners = [(near, -1.0), (far, -1.0), (far, 1.0), (near, 1.0)]
                .map(|(ahead, side)| offset(bearing, ahead, side * MARGIN_METRES));
            let mut strip = Outline::new(centre, outer)?;
            (0..4).for_each(|corner| strip.line(corners[corner], corners[(corner + 1) % 4]));
            self.polygon(&strip.vertices, &[]);
        }
        Ok(())
    }
}

struct Outline {
    centre: Point,
    vertices: Vec<Point>,
}

impl Outline {
    fn new(centre: Point, radius: f64) -> Result<Self, TooLarge> {
        if radius <= LARGEST_RADIUS_METRES {
            Ok(Self { centre, vertices: Vec::new() })
        } else {
            Err(TooLarge)
        }
    }

    fn line(&mut self, from: Offset, to: Offset) {
        self.follow(2, |share| {
            (from.0 + (to.0 - from.0) * share, from.1 + (to.1 - from.1) * share)
        });
    }

    /// Adds the vertices for `curve` from 0 up to, but without, 1.
    fn follow(&mut self, pieces: u32, curve: impl Fn(f64) -> Offset) {
        let centre = geo::Point::new(self.centre.x, self.centre.y);
        let on_earth = |share: f64| {
            let (east, north) = curve(share);
            let point =
                Geodesic.destination(centre, east.atan2(north).to_degrees(), east.hypot(north));
            Point { x: point.x(), y: point.y() }
        };
        let length = 1.0 / f64::from(pieces);
        for start in (0..pieces).map(|piece| f64::from(piece) * length) {
            let samples = [0.0, 0.5, 1.0].map(|share| on_earth(start + length * share));
            self.refine(&on_earth, start, length, samples, MOST_HALVINGS);
        }
    }

    /// Quarter points are checked too: an S-bend passes through the middle of its chord.
    fn refine(
        &mut self,
        curve: &impl Fn(f64) -> Point,
        start: f64,
        length: f64,
        [a, middle, b]: [Point; 3],
        halvings: u32,
    ) {
        let [early, late] = [0.25, 0.75].map(|share| curve(start + length * share));
        let end = Point { x: b.x - 360.0 * ((b.x - a.x) / 360.0).round(), y: b.y };
        let is_close = |(share, point): (f64, Point)| {
            distance(Vector::from(a.towards(end, share)), point.into()) <= TOLERANCE_METRES
        };
        if halvings == 0 || [(0.5, middle), (0.25, early), (0.75, late)].into_iter().all(is_close) {
            // Never both of -180 and 180, which would read as an edge around the world.
            self.vertices.push(Point { x: if a.x == 180.0 { -180.0 } else { a.x }, y: a.y });
            return;
        }
        let half = length / 2.0;
        self.refine(curve, start, half, [a, early, middle], halvings - 1);
        self.refine(curve, start + half, half, [middle, late, b], halvings - 1);
    }
}
