//! Proves that polygons match as they should in the awkward cases: on edges, in holes, across the
//! 180th meridian and around the poles.

use capcast_indexer::{Place, Target};
use geo::{Distance, Euclidean, Intersects};
use proptest::prelude::*;

use crate::{at, built, polygon, reaches, ring};

fn reached<const N: usize>(target: &Target, points: [(f64, f64); N]) -> [bool; N] {
    points.map(|(latitude, longitude)| reaches(target, Place::point(at(latitude, longitude))))
}

fn shape(corners: &[(f64, f64)]) -> Place {
    Place::area(built(|area| area.polygon(&ring(corners), &[])))
}

#[test]
fn edges_and_corners_count_as_inside() {
    let target = polygon(&[(50.1, 8.1), (50.7, 8.3), (50.1, 8.3)]);
    assert_eq!(
        reached(&target, [(50.1, 8.1), (50.4, 8.2), (50.2, 8.3), (50.4001, 8.2)]),
        [true, true, true, false]
    );
    assert!(reaches(&target, shape(&[(50.4, 8.2), (51.0, 8.0), (50.4, 8.0)])));
}

#[test]
fn edges_take_the_short_way_over_the_180th_meridian() {
    let fiji = polygon(&[(-19.0, 177.0), (-19.0, -178.0), (-16.0, -178.0), (-16.0, 177.0)]);
    let points = [
        (-17.0, 179.5),
        (-17.0, 180.0),
        (-17.0, -180.0),
        (-17.0, -179.0),
        (-17.0, 0.0),
        (-17.0, -177.0),
    ];
    assert_eq!(reached(&fiji, points), [true, true, true, true, false, false]);
    let up_to_it = polygon(&[(0.0, 170.0), (0.0, 180.0), (5.0, 180.0)]);
    assert_eq!(reached(&up_to_it, [(2.0, -180.0), (2.0, -179.9)]), [true, false]);
}

#[test]
fn an_edge_from_minus_180_to_180_spans_the_world() {
    let band = polygon(&[(-10.0, -180.0), (-10.0, 180.0), (10.0, 180.0), (10.0, -180.0)]);
    assert_eq!(reached(&band, [(0.0, 0.0), (0.0, 180.0), (11.0, 0.0)]), [true, true, false]);
}

#[test]
fn a_ring_around_a_pole_is_the_smaller_cap() {
    for sign in [1.0, -1.0] {
        let mut corners =
            [0.0, 100.0, 90.0, -160.0, -70.0].map(|longitude| (80.0 * sign, longitude));
        corners[1].0 -= sign;
        for _ in 0..2 {
            let points = [(85.0, 10.0), (90.0, -33.0), (81.0, 180.0), (70.0, 10.0), (-85.0, 10.0)];
            let found = reached(&polygon(&corners), points.map(|(y, x)| (y * sign, x)));
            assert_eq!(found, [true, true, true, false, false]);
            corners.reverse();
        }
    }
}

#[test]
fn a_pole_is_one_point_at_every_longitude() {
    let wedge = polygon(&[(80.0, 0.0), (80.0, 10.0), (90.0, 5.0)]);
    assert_eq!(reached(&wedge, [(90.0, -120.0), (89.9, -120.0)]), [true, false]);
}

#[test]
fn crossed_and_collapsed_rings_keep_what_they_cover() {
    let bow_tie = polygon(&[(0.0, 0.0), (2.0, 2.0), (0.0, 2.0), (2.0, 0.0)]);
    assert_eq!(reached(&bow_tie, [(1.0, 0.2), (1.0, 1.8), (0.2, 1.0)]), [true, true, false]);
    let twice_around = polygon(&[(0.0, 0.0), (0.0, 2.0), (2.0, 0.0)].repeat(2));
    assert_eq!(reached(&twice_around, [(0.5, 0.5)]), [true]);
    built(|area| {
        area.polygon(&ring(&[(0.0, 0.0), (2.0, 2.0), (0.0, 2.0), (2.0, 0.0)]), &[]);
        assert!(area.last_crosses_itself());
        area.polygon(&ring(&[(0.0, 0.0), (0.1, 0.7), (2.3, 2.0), (2.0, 0.0)]), &[]);
        assert!(!area.last_crosses_itself());
    });
    assert_eq!(
        reached(&polygon(&[(0.0, 0.0), (2.0, 2.0)]), [(1.0, 1.0), (1.0, 1.1)]),
        [true, false]
    );
    assert!(reaches(&polygon(&[(1.0, 1.0)]), Place::circle(at(1.0, 1.001), 200.0).unwrap()));
}

#[test]
fn holes_are_left_out_and_islands_in_them_are_not() {
    let square = |low: f64, high: f64| [(low, low), (low, high), (high, high), (high, low)];
    let target = Target::drawn(built(|area| {
        for outline in [square(0.0, 9.0), square(4.0, 5.0)] {
            area.polygon(&ring(&outline), &[ring(&square(2.0, 7.0))]);
        }
    }));
    assert_eq!(
        reached(&target, [(1.0, 1.0), (2.0, 3.0), (3.0, 3.0), (4.5, 4.5)]),
        [true, true, false, true]
    );
    assert!(
        !reaches(&target, shape(&square(2.5, 3.5))) && reaches(&target, shape(&square(1.5, 3.5)))
    );
    let circle = |radius| Place::circle(at(2.5, 3.0), radius).unwrap();
    assert!(!reaches(&target, circle(55_000.0)) && reaches(&target, circle(56_000.0)));
}

#[test]
fn an_empty_target_reaches_only_those_who_want_everything() {
    let nowhere = Target::default();
    assert!(reaches(&nowhere, Place::EVERYWHERE));
    assert!(!reaches(&nowhere, Place::point(at(0.0, 0.0))));
    assert!(!reaches(&nowhere, Place::circle(at(0.0, 0.0), 5e6).unwrap()));
}

#[test]
fn a_jurisdiction_cuts_an_area_down() {
    let jurisdiction = built(|area| {
        area.polygon(&ring(&[(-80.0, -100.0), (-80.0, 5.0), (80.0, 5.0), (80.0, -100.0)]), &[])
    });
    let target = polygon(&[(-70.0, -70.0), (-70.0, 70.0), (70.0, 70.0), (70.0, -70.0)])
        .within(Some(jurisdiction.into()));
    assert_eq!(
        reached(&target, [(1.0, 4.0), (1.0, 6.0), (1.0, 40.0), (75.0, 1.0)]),
        [true, false, false, false]
    );
}

/// A simple, often concave ring near `centre`, with longitudes that run on past 180.
pub fn star(
    centre: (f64, f64),
    size: f64,
    corners: usize,
) -> impl Strategy<Value = Vec<(f64, f64)>> {
    let radii = prop::collection::vec(0.1..1.0, 3..corners);
    (radii, -1.0..1.0, -1.0..1.0).prop_map(move |(radii, north, east): (Vec<f64>, f64, f64)| {
        let step = std::f64::consts::TAU / radii.len() as f64;
        let corner = |(n, radius): (usize, &f64)| {
            let (sin, cos) = (step * n as f64).sin_cos();
            (centre.0 + north + radius * size * sin, centre.1 + east + radius * size * cos)
        };
        radii.iter().enumerate().map(corner).collect()
    })
}

pub fn flat(corners: &[(f64, f64)]) -> geo::Polygon {
    geo::Polygon::new(corners.iter().map(|&(y, x)| (x, y)).collect(), vec![])
}

proptest! {
    #![proptest_config(crate::seeded(1500))]

    #[test]
    fn polygons_touch_as_they_do_in_the_plane(a in star((60.0, 180.0), 1.0, 200), b in star((60.0, 180.0), 0.4, 12)) {
        let (touching, gap) = (flat(&a).intersects(&flat(&b)), Euclidean.distance(&flat(&a), &flat(&b)));
        prop_assume!(touching || gap > 1e-5);
        prop_assert_eq!(reaches(&polygon(&a), shape(&b)), touching);
        prop_assert_eq!(reaches(&polygon(&b), shape(&a)), touching);
    }
}

#[test]
fn a_ring_that_goes_round_twice_is_filled_and_a_hole_is_not_whichever_way_it_runs() {
    let square = |low, high| ring(&[(low, low), (low, high), (high, high), (high, low)]);
    let area = |outline: &[_], holes: &[_]| built(|area| area.polygon(outline, holes));
    let twice = |low, high| area(&square(low, high).repeat(2), &[]);
    assert!(twice(0.0, 9.0).contains(&area(&square(0.0, 1.0), &[])));
    for hole in [square(3.0, 6.0), square(3.0, 6.0).into_iter().rev().collect()] {
        let frame = area(&square(0.0, 9.0), &[hole]);
        assert!(frame.contains(&twice(0.0, 1.0)) && !frame.contains(&twice(4.0, 5.0)));
    }
}

#[test]
fn an_area_contains_another_if_no_more_than_a_sliver_sticks_out() {
    let boxes = |all: &[[f64; 4]]| {
        built(|area| {
            for &[south, west, north, east] in all {
                let corners = [(south, west), (south, east), (north, east), (north, west)];
                area.polygon(&ring(&corners), &[]);
            }
        })
    };
    // Two boxes that make an L, whose bounds also hold the missing corner.
    let outer = boxes(&[[50.0, 8.0, 52.0, 9.0], [50.0, 9.0, 51.0, 10.0]]);
    let cases = [
        ([50.0, 8.0, 52.0, 9.0], true),
        ([50.2, 8.2, 50.8, 9.8], true),
        ([50.0, 8.0, 51.000_1, 10.0], true),
        ([50.0, 8.0, 51.01, 10.0], false),
        ([51.2, 9.2, 51.8, 9.8], false),
        ([51.5, 9.5, 51.500_1, 9.500_1], false),
        ([50.5, 8.5, 50.5, 8.5], true),
        ([49.0, 8.0, 52.0, 9.0], false),
    ];
    for (inner, is_contained) in cases {
        assert_eq!(outer.contains(&boxes(&[inner])), is_contained, "{inner:?}");
    }
    assert!(outer.contains(&boxes(&[])) && !boxes(&[]).contains(&outer));
}
