//! Proves that a search of the index finds the same subscribers as testing each in turn, even while
//! the index changes.

use std::collections::BTreeMap;

use capcast_indexer::{Index, Place, TargetIndex};
use geo::Intersects;
use proptest::prelude::*;

use crate::polygons::{flat, star};
use crate::{at, built, polygon, ring, search};

const CENTRE: (f64, f64) = (-40.0, 179.5);

fn spots() -> impl Strategy<Value = (f64, f64)> {
    let around =
        |spread: f64| (CENTRE.0 - spread..CENTRE.0 + spread, CENTRE.1 - spread..CENTRE.1 + spread);
    prop_oneof![around(2.0), around(0.01), Just(CENTRE)]
}

fn places() -> impl Strategy<Value = Place> {
    prop_oneof![
        20 => spots().prop_map(|(y, x)| Place::point(at(y, x))),
        10 => (spots(), 0.0..12.0_f64).prop_map(|((y, x), size)| Place::circle(at(y, x), size.exp()).unwrap()),
        5 => star(CENTRE, 0.05, 6).prop_map(|corners| Place::area(built(|a| a.polygon(&ring(&corners), &[])))),
        1 => Just(Place::EVERYWHERE),
    ]
}

/// A key, and its topics and places; no places means removal.
type Change = (u32, u16, Vec<Place>);

fn changes(count: usize) -> impl Strategy<Value = Vec<Change>> {
    prop::collection::vec((0..2000_u32, 1..8_u16, prop::collection::vec(places(), 0..3)), count)
}

fn apply(
    index: &mut Index,
    oracle: &mut BTreeMap<u32, (u16, Vec<Place>)>,
    (key, topics, places): Change,
) {
    if places.is_empty() {
        index.remove(key)
    } else {
        index.insert(key, topics, &places)
    }
    oracle.insert(key, (topics, places));
}

proptest! {
    #![proptest_config(crate::seeded(25))]

    #[test]
    fn points_are_found_as_in_the_plane(outline in star(CENTRE, 1.5, 300), spots in prop::collection::vec(spots(), 4000)) {
        let mut index = Index::default();
        (0..).zip(&spots).for_each(|(key, &(y, x))| index.insert(key, 1, &[Place::point(at(y, x))]));
        let (found, outline_in_plane) = (search(&index, &polygon(&outline), 1), flat(&outline));
        for (key, (y, x)) in (0..).zip(spots) {
            let nearby = geo::Rect::new((x - 1e-5, y - 1e-5), (x + 1e-5, y + 1e-5));
            match found.binary_search(&key) {
                Ok(_) => prop_assert!(outline_in_plane.intersects(&nearby)),
                Err(_) => prop_assert!(!outline_in_plane.intersects(&geo::Point::new(x, y))),
            }
        }
    }

    #[test]
    fn circles_in_a_crowd_are_found_as_each_is_alone(outline in star(CENTRE, 1.5, 300), limit in star(CENTRE, 1.5, 9), circles in prop::collection::vec((spots(), 3000.0..9000.0), 4000)) {
        let places: Vec<_> = circles.iter().map(|&((y, x), radius)| Place::circle(at(y, x), radius).unwrap()).collect();
        let (mut index, mut jurisdiction) = (Index::default(), capcast_indexer::AreaBuilder::default());
        (0..).zip(&places).for_each(|(key, place)| index.insert(key, 1, std::slice::from_ref(place)));
        jurisdiction.area(polygon(&limit).area());
        for target in [polygon(&outline), polygon(&outline).within(Some(jurisdiction.build().into()))] {
            let touched = (0..).zip(&places).filter(|(_, place)| target.touches(place));
            prop_assert_eq!(search(&index, &target, 1), touched.map(|(key, _)| key).collect::<Vec<u32>>());
        }
    }

    #[test]
    fn every_target_that_touches_a_place_is_near_it(centres in prop::collection::vec(spots(), 60), places in prop::collection::vec(places(), 60)) {
        let targets: Vec<_> = centres.iter().map(|&(y, x)| polygon(&[(y, x), (y + 0.7, x), (y, x + 0.7)])).collect();
        let (mut index, mut near) = (Index::default(), TargetIndex::default());
        (0..).zip(&targets).for_each(|(key, target)| near.insert(key, target.area().bounds()));
        near.remove(0, targets[0].area().bounds());
        for place in places {
            index.insert(0, 1, std::slice::from_ref(&place));
            let found: Vec<_> = index.bounds(0).flat_map(|bounds| near.near(bounds)).collect();
            prop_assert!(!found.contains(&0));
            prop_assert!((0..).zip(&targets).skip(1).all(|(key, it)| found.contains(&key) || !it.touches(&place)));
        }
    }

    #[test]
    fn a_search_survives_changes(outline in star(CENTRE, 1.5, 40), before in changes(4000), during in changes(800)) {
        let (mut index, mut oracle, target) = (Index::default(), BTreeMap::new(), polygon(&outline));
        let wanted = |(topics, places): &(u16, Vec<Place>)| topics & 2 != 0 && places.iter().any(|p| target.touches(p));
        before.into_iter().for_each(|change| apply(&mut index, &mut oracle, change));
        let mut owed: Vec<u32> = oracle.iter().filter(|(_, entry)| wanted(entry)).map(|(key, _)| *key).collect();
        prop_assert_eq!(&search(&index, &target, 2), &owed);

        let (mut cursor, mut during) = (index.search(&target), during.into_iter());
        while !cursor.is_finished() {
            let mut found = Vec::new();
            index.advance(&mut cursor, &target, 2, &mut 60, &mut found);
            prop_assert!(found.iter().all(|key| wanted(&oracle[key])));
            owed.retain(|key| !found.contains(key));
            for change in during.by_ref().take(3) {
                owed.retain(|&key| key != change.0);
                apply(&mut index, &mut oracle, change);
            }
        }
        prop_assert!(owed.is_empty(), "missed {owed:?}");
    }
}

#[test]
fn a_million_at_one_point_can_come_move_and_go() {
    let (mut index, here, there) =
        (Index::default(), [Place::point(at(1.0, 1.0))], [Place::point(at(5.0, 5.0))]);
    (0..1_000_000).for_each(|key| index.insert(key, 1, &here));
    (0..1_000_000).step_by(2).for_each(|key| index.insert(key, 1, &there));
    (1..1_000_000).step_by(4).for_each(|key| index.remove(key));
    let on_its_corner = polygon(&[(1.0, 1.0), (1.0, 2.0), (2.0, 2.0)]);
    assert!(search(&index, &on_its_corner, 1).into_iter().eq((3..1_000_000).step_by(4)));
    assert!(index.get(1).is_none() && index.get(2).is_some());
}

#[test]
fn a_search_of_thousands_of_buckets_finds_everyone_once() {
    let (index, places) = crate::crowd_in_many_buckets();
    let target = polygon(&[(-1.0, -1.0), (3.9, 0.3), (5.0, 5.0), (0.1, 3.8)]);
    let (mut cursor, mut found) = (index.search(&target), Vec::new());
    while !cursor.is_finished() {
        index.advance(&mut cursor, &target, 1, &mut 100, &mut found);
    }
    found.sort_unstable();
    let touched = (0..).zip(&places).filter(|(_, place)| target.touches(place));
    assert!(found.len() > places.len() / 2 && found.into_iter().eq(touched.map(|(key, _)| key)));
}
