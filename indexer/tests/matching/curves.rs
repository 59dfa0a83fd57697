//! Proves against geodesic distances that circles, ellipses and arc bands miss nobody inside them,
//! and reach nobody 30 m outside.

use capcast_indexer::{Area, AreaBuilder, Place, Point, Target, TooLarge};
use geo::{Destination, Distance, Geodesic};
use proptest::prelude::*;

use crate::{at, built, polygon, reaches};

fn centres() -> impl Strategy<Value = Point> {
    let latitude = prop_oneof![-90.0..90.0, 89.9..90.0, -90.0..-88.0, Just(90.0), Just(0.0)];
    let longitude = prop_oneof![-180.0..180.0, 179.9..180.0, Just(-180.0)];
    (latitude, longitude).prop_map(|(latitude, longitude)| at(latitude, longitude))
}

/// Evenly over the orders of magnitude up to `largest`.
fn lengths(largest: f64) -> impl Strategy<Value = f64> {
    (0.0..largest.ln()).prop_map(f64::exp)
}

fn geo_point(point: Point) -> geo::Point {
    geo::Point::new(point.longitude(), point.latitude())
}

fn travel(from: Point, bearing: f64, metres: f64) -> Point {
    let to = Geodesic.destination(geo_point(from), bearing, metres);
    at(to.y(), to.x())
}

fn covers(area: &Area, centre: Point, bearing: f64, metres: f64) -> bool {
    area.covers(travel(centre, bearing, metres))
}

fn bearings() -> impl Iterator<Item = f64> {
    (0..150).map(|step| f64::from(step) * 2.4)
}

/// The least distance to a short edge: a coarse scan, then ever finer ones around its best.
fn distance_to_edge(from: Point, (a, b): ((f64, f64), (f64, f64))) -> f64 {
    let along = |t: f64| {
        Geodesic.distance(
            geo_point(from),
            geo::Point::new(a.1 + (b.1 - a.1) * t, a.0 + (b.0 - a.0) * t),
        )
    };
    let (mut best, mut span) = (0.5, 0.5);
    for _ in 0..8 {
        let samples =
            (-12..=12).map(|step| f64::clamp(best + span * f64::from(step) / 12.0, 0.0, 1.0));
        best = samples.map(|t| (along(t), t)).min_by(|x, y| x.0.total_cmp(&y.0)).unwrap().1;
        span /= 10.0;
    }
    along(best)
}

#[test]
fn a_radius_beyond_the_limit_is_refused() {
    assert_eq!(AreaBuilder::default().circle(at(0.0, 0.0), 9_000_001.0), Err(TooLarge));
    assert!(Place::circle(at(0.0, 0.0), f64::INFINITY).is_err());
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn a_circle_holds_its_rim_and_little_more(centre in centres(), radius in lengths(9e6)) {
        let area = built(|area| area.circle(centre, radius).unwrap());
        for bearing in bearings() {
            prop_assert!(covers(&area, centre, bearing, radius) && covers(&area, centre, bearing, radius / 3.0));
            prop_assert!(!covers(&area, centre, bearing, radius + 13.0));
        }
    }

    #[test]
    fn two_circles_touch_when_their_radii_add_up(
        centre in centres(), bearing in 0.0..360.0, ours in lengths(3e6), theirs in lengths(2e6),
    ) {
        let target = Target::drawn(built(|area| area.circle(centre, ours).unwrap()));
        let circle = |gap: f64| Place::circle(travel(centre, bearing, ours + theirs + gap), theirs).unwrap();
        prop_assert!(reaches(&target, circle(0.0)) && !reaches(&target, circle(30.0)));
    }

    #[test]
    fn a_circle_finds_the_nearest_point_of_a_long_edge(
        a in (-85.0..85.0, 170.0..190.0), run in (-4.0..4.0, -25.0..25.0), off in (-3.0..3.0, -3.0..3.0),
    ) {
        let b = (a.0 + run.0, a.1 + run.1);
        let centre = at(a.0 + run.0 / 2.0 + off.0, a.1 + run.1 / 2.0 + off.1);
        let (line, distance) = (polygon(&[a, b]), distance_to_edge(centre, (a, b)));
        prop_assert!(reaches(&line, Place::circle(centre, distance).unwrap()));
        prop_assert!(distance < 12.0 || !reaches(&line, Place::circle(centre, distance - 12.0).unwrap()));
    }

    #[test]
    fn an_ellipse_holds_its_rim_and_little_more(
        centre in centres(), major in lengths(1e6), minor in lengths(1e6), orientation in 0.0..360.0,
    ) {
        let area = built(|area| area.ellipse(centre, major, minor, orientation).unwrap());
        for (sin, cos) in bearings().map(|angle| angle.to_radians().sin_cos()) {
            let holds = |beyond: f64| {
                let push = beyond / f64::hypot(minor * cos, major * sin);
                let (ahead, right) = ((major + minor * push) * cos, (minor + major * push) * sin);
                covers(&area, centre, orientation + right.atan2(ahead).to_degrees(), ahead.hypot(right))
            };
            prop_assert!(holds(0.0) && !holds(15.0));
        }
    }

    #[test]
    fn an_arc_band_holds_its_rim_and_little_more(
        centre in centres(), inner in prop_oneof![Just(0.0), lengths(5e5)], width in lengths(5e5),
        start in 0.0..360.0, opening in prop_oneof![Just(360.0), 0.0..360.0],
    ) {
        let outer = inner + width;
        let area = built(|area| area.arc_band(centre, inner, outer, start, opening).unwrap());
        for share in (0..=40).map(|step| f64::from(step) / 40.0) {
            let (bearing, radius) = (start + opening * share, inner + width * share);
            for (bearing, radius) in [(bearing, inner), (bearing, outer), (start, radius), (start + opening, radius)] {
                prop_assert!(covers(&area, centre, bearing, radius));
            }
            prop_assert!(!covers(&area, centre, bearing, outer + 16.0));
            prop_assert!(inner < 16.0 || !covers(&area, centre, bearing, inner - 16.0));
            let aside = (16.0 / radius).min(1.0).asin().to_degrees();
            prop_assert!(radius < 40.0 || opening + 2.0 * aside > 360.0 || !covers(&area, centre, start - aside, radius));
        }
    }
}
