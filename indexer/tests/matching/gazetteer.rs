//! Proves that geocodes and civic addresses resolve to the right areas, also after a reload, and
//! that a region is not warned merely for bordering one that is.

use capcast_indexer::Place;
use capcast_indexer::gazetteer::{Gazetteer, Source};

use crate::{at, polygon, reaches};

/// A feature from latitude 0 to 1 between two longitudes.
fn strip(properties: &str, west: f64, east: f64) -> String {
    let ring = format!("[[{west},0],[{east},0],[{east},1],[{west},1],[{west},0]]");
    format!(
        r#"{{"type":"Feature","properties":{{{properties}}},"geometry":{{"type":"Polygon","coordinates":[{ring}]}}}}"#
    )
}

fn source(features: &[String], geocodes: &[(&str, &str)], civic: &[(u8, &str)]) -> Source {
    Source {
        name: "test.geojson".into(),
        geojson: format!(r#"{{"type":"FeatureCollection","features":[{}]}}"#, features.join(",\n")),
        geocodes: geocodes.iter().map(|&(name, value)| (name.into(), value.into())).collect(),
        civic: civic.iter().map(|&(element, value)| (element, value.into())).collect(),
        publishers: Vec::new(),
    }
}

/// Three counties in a row, of which the first two make a state, and zones drawn less exactly.
fn gazetteer() -> Gazetteer {
    let counties = [
        strip(r#""code":"026001","number":26001,"state":"MI","name":"Großau""#, 0.0, 1.0),
        strip(r#""code":"026003","number":26003,"state":"MI","name":"Bay City""#, 1.0, 2.0),
        strip(r#""code":"027001","number":27001.0,"state":"MN","name":"City""#, 2.0, 3.0),
        r#"{"type":"Feature","properties":null,"geometry":null}"#.into(),
    ];
    let codes = [("SAME", "{code}"), ("FIPS6", "{number}"), ("NAME", "{name}")];
    let zones = [
        strip(r#""kind":"UGC","v":"Z1""#, 0.99, 2.01),
        strip(r#""kind":"UGC","v":"Z2""#, 1.96, 9.0),
    ];
    let abroad = source(&[strip(r#""code":"026001""#, 50.0, 51.0)], &[("SAME", "{code}")], &[]);
    Gazetteer::load(vec![
        source(&counties, &codes, &[(0, "US"), (1, "{state}"), (2, "{name}")]),
        source(&counties, &[], &[(0, "US"), (1, "{state}")]),
        source(&zones, &[("{kind}", "{v}")], &[]),
        Source { publishers: vec!["abroad".into()], ..abroad },
    ])
    .unwrap()
}

/// The longitudes, of those in the middle of each feature, that a geocode reaches.
fn reached(publisher: &str, name: &str, value: &str) -> (Vec<f64>, Vec<String>) {
    let resolved = gazetteer().resolve(publisher, [(name, value)]);
    let is_reached = |&x: &f64| reaches(&resolved.target, Place::point(at(0.5, x)));
    ([0.5, 1.5, 2.5, 50.5].into_iter().filter(is_reached).collect(), resolved.unknown)
}

#[test]
fn geocodes_resolve_to_their_areas_and_no_more() {
    for (name, value, longitudes, unknown) in [
        ("SAME", "026003", &[1.5][..], &[][..]),
        ("same", "026000", &[0.5, 1.5], &[]),
        ("SAME", "000000", &[0.5, 1.5, 2.5], &[]),
        ("FIPS6", "027001", &[2.5], &[]),
        ("FIPS6", "026000", &[0.5, 1.5], &[]),
        ("SAME", "026001, 027001 028001", &[0.5, 2.5], &["SAME=028001"]),
        ("SAME", "126000", &[], &["SAME=126000"]),
        ("NAME", "BAY  CITY", &[1.5], &[]),
        ("NAME", "Twin City", &[], &["NAME=Twin City"]),
        ("ugc", "z1", &[1.5], &[]),
        ("NUTS", "026001", &[], &["NUTS=026001"]),
    ] {
        let (found, missing) = reached("any", name, value);
        assert!(found == longitudes && missing == unknown, "{name}={value}: {found:?} {missing:?}");
    }
}

#[test]
fn a_publishers_own_meaning_hides_the_general_one() {
    assert_eq!(
        reached("abroad", "SAME", "026001 026003"),
        (vec![50.5], vec!["SAME=026003".into()])
    );
    assert_eq!(reached("abroad", "UGC", "Z1").0, [1.5]);
}

#[test]
fn an_address_takes_the_most_specific_region_that_agrees() {
    let gazetteer = gazetteer();
    let in_second_county = polygon(&[(0.4, 1.4), (0.4, 1.6), (0.6, 1.6)]);
    let is_reached = |address: &[(u8, &str)]| {
        Some(reaches(&in_second_county, Place::region(gazetteer.locate(address)?)))
    };
    assert_eq!(
        is_reached(&[(0, "us"), (1, "mi"), (2, "GROSSAU"), (9, "Main Street")]),
        Some(false)
    );
    assert_eq!(is_reached(&[(0, "US"), (1, "MI"), (2, "Elsewhere")]), Some(true));
    assert_eq!(is_reached(&[(0, "US"), (2, "Großau")]), None);
}

#[test]
fn bordering_a_warned_region_is_not_being_in_it() {
    let gazetteer = gazetteer();
    let counties = [("MI", "Großau"), ("MI", "Bay City"), ("MN", "City")].map(|(state, name)| {
        Place::region(gazetteer.locate(&[(0, "US"), (1, state), (2, name)]).unwrap())
    });
    let reached = |name, value| {
        let target = gazetteer.resolve("any", [(name, value)]).target;
        counties.clone().map(|county| reaches(&target, county))
    };
    assert_eq!(reached("SAME", "026003"), [false, true, false]);
    assert_eq!(reached("UGC", "Z1"), [false, true, false]);
    // 4% of the county, but 4 km wide.
    assert_eq!(reached("UGC", "Z2"), [false, true, true]);
    assert!(reaches(&polygon(&[(0.5, 1.0), (0.4, 1.6), (0.6, 1.6)]), counties[0].clone()));
}

#[test]
fn a_faulty_source_is_refused_with_its_cause() {
    let good = strip(r#""code":"1""#, 0.0, 1.0);
    for (feature, template, cause) in [
        (good.replace("]]]", "]]"), "{code}", "test.geojson: not valid JSON, at line 2"),
        (
            strip("", 400_000.0, 500_000.0),
            "{code}",
            "feature 2: [400000, 0] is not longitude and latitude",
        ),
        (good.replace("[1,1]", "[1]"), "{code}", "feature 2: a position is not two numbers"),
        (
            good.clone(),
            "{CODE}",
            "no feature has the properties for \"{CODE}\"; the first has: code",
        ),
        (good.clone(), "{code", "unclosed brace"),
    ] {
        let error =
            Gazetteer::load(vec![source(&[good.clone(), feature], &[("X", template)], &[])])
                .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn subscribers_follow_their_region_into_a_new_gazetteer() {
    let mut index = capcast_indexer::Index::default();
    for (key, name) in [(0, "Großau"), (1, "Bay City")] {
        index.insert(
            key,
            1,
            &[Place::region(gazetteer().locate(&[(0, "US"), (1, "MI"), (2, name)]).unwrap())],
        );
    }
    let features = [
        strip(r#""code":"moved","name":"Großau""#, 20.0, 21.0),
        strip(r#""code":"nameless""#, 1.2, 1.8),
    ];
    let new = Gazetteer::load(vec![source(
        &features,
        &[("X", "{code}")],
        &[(0, "US"), (1, "MI"), (2, "{name}")],
    )])
    .unwrap();
    index.follow(&new);
    let found = |code| crate::search(&index, &new.resolve("any", [("X", code)]).target, 1);
    assert_eq!([found("moved"), found("nameless")], [[0], [1]]);
}

#[test]
fn regions_that_move_during_a_long_search_are_still_found() {
    let with_first_at = |west: f64| {
        let features = [("first", west), ("second", 3.9 - west)]
            .map(|(name, west)| strip(&format!(r#""name":"{name}""#), west, west + 0.1));
        Gazetteer::load(vec![source(&features, &[], &[(0, "US"), (2, "{name}")])]).unwrap()
    };
    let ((mut index, _), old) = (crate::crowd_in_many_buckets(), with_first_at(0.0));
    for (key, name) in [(0, "first"), (1, "second")] {
        index.insert(key, 1, &[Place::region(old.locate(&[(0, "US"), (2, name)]).unwrap())]);
    }
    let target = polygon(&[(-1.0, -1.0), (5.0, -1.0), (5.0, 5.0), (-1.0, 5.0)]);
    let (mut cursor, mut found) = (index.search(&target), Vec::new());
    let mut new = Some(with_first_at(3.9));
    while !cursor.is_finished() {
        index.advance(&mut cursor, &target, 1, &mut 100, &mut found);
        new.take_if(|_| found.len() > 300_000).inspect(|new| index.follow(new));
    }
    assert!(found.contains(&0) && found.contains(&1));
}
