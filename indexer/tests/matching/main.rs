//! Tests matching against answers that are worked out another way, with the `geo` crate or by brute
//! force. Random cases come from a fixed seed, so a failure can be repeated.

mod curves;
mod gazetteer;
mod index;
mod polygons;

use capcast_indexer::{AreaBuilder, Index, Place, Point, Target};
use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(4326), failure_persistence: None, ..Config::default() }
}

/// A point from latitude and longitude, which may run on past ±180.
fn at(latitude: f64, longitude: f64) -> Point {
    let wrapped = longitude - 360.0 * (longitude / 360.0).round();
    Point::new(latitude, if longitude.abs() <= 180.0 { longitude } else { wrapped })
}

fn ring(corners: &[(f64, f64)]) -> Vec<Point> {
    corners.iter().map(|&(latitude, longitude)| at(latitude, longitude)).collect()
}

fn built(add: impl FnOnce(&mut AreaBuilder)) -> capcast_indexer::Area {
    let mut builder = AreaBuilder::default();
    add(&mut builder);
    builder.build()
}

fn polygon(corners: &[(f64, f64)]) -> Target {
    Target::drawn(built(|area| area.polygon(&ring(corners), &[])))
}

fn search(index: &Index, target: &Target, topics: u16) -> Vec<u32> {
    let (mut cursor, mut found) = (index.search(target), Vec::new());
    while !cursor.is_finished() {
        index.advance(&mut cursor, target, topics, &mut 100, &mut found);
    }
    found.sort_unstable();
    found.dedup();
    found
}

/// Circles all over the square from 0° to 4°, in more buckets than a search lists at once.
fn crowd_in_many_buckets() -> (Index, Vec<Place>) {
    let degrees = |number: u32, step: f64| (f64::from(number) * step).fract() * 4.0;
    let circle =
        |key| Place::circle(at(degrees(key, 0.754_877_666), degrees(key, 0.569_840_291)), 500.0);
    let (mut index, places): (Index, Vec<_>) =
        (Index::default(), (0..600_000).map(|key| circle(key).unwrap()).collect());
    (0..).zip(&places).for_each(|(key, place)| index.insert(key, 1, std::slice::from_ref(place)));
    (index, places)
}

/// Whether the place matches. The index, and its stored form, must agree with the direct test.
#[track_caller]
fn reaches(target: &Target, place: Place) -> bool {
    let (mut index, touches) = (Index::default(), target.touches(&place));
    let stored = Place::from_record(place.record(), &Default::default());
    assert!(stored.is_none_or(|stored| target.touches(&stored) == touches));
    index.insert(0, 1, &[place]);
    assert_eq!((search(&index, target, 1) == [0], index.matches(0, target, 1)), (touches, touches));
    touches
}
