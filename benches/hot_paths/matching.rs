//! Measures searching an index of a million points or circles, for a small polygon and for an
//! intricate one. It also measures replacing a subscriber when all of them share one point, which
//! would be slow in a plain R-tree.

use capcast_indexer::{AreaBuilder, Index, Place, Point, Target};
use criterion::Criterion;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const SUBSCRIBERS: u32 = 1_000_000;

fn outline(vertices: u32, degrees: f64) -> Target {
    let (mut builder, corners) =
        (AreaBuilder::default(), capcast_loadgen::scenario::coastline(vertices, degrees));
    builder.polygon(
        &corners.map(|corner| Point::new(corner.latitude, corner.longitude)).collect::<Vec<_>>(),
        &[],
    );
    Target::drawn(builder.build())
}

fn crowd(place: impl Fn(Point) -> Place) -> Index {
    let (mut index, mut random) = (Index::default(), StdRng::seed_from_u64(1));
    for key in 0..SUBSCRIBERS {
        index.insert(
            key,
            1,
            &[place(Point::new(random.random_range(47.0..55.0), random.random_range(6.0..15.0)))],
        );
    }
    index
}

fn count(index: &Index, target: &Target) -> usize {
    let (mut cursor, mut found, mut total) = (index.search(target), Vec::new(), 0);
    while !cursor.is_finished() {
        index.advance(&mut cursor, target, 1, &mut 512, &mut found);
        total += found.drain(..).len();
    }
    total
}

pub fn run(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("matching a million");
    let crowds = [
        ("points", crowd(Place::point)),
        ("5 km circles", crowd(|centre| Place::circle(centre, 5000.0).unwrap())),
    ];
    for (kind, index) in &crowds {
        for (area, target) in
            [("a town", outline(12, 0.15)), ("a coast of 10,000 vertices", outline(10_000, 3.0))]
        {
            group.bench_function(format!("{kind}, {area}"), |bencher| {
                bencher.iter(|| count(index, &target))
            });
        }
    }
    let here = [Place::point(Point::new(51.0, 10.0))];
    let (mut index, mut key) = (crowd(|_| here[0].clone()), 0);
    group.bench_function("removing and adding one, all at one point", |bencher| {
        bencher.iter(|| {
            key = (key + 7919) % SUBSCRIBERS;
            index.insert(key, 1, &here);
        });
    });
}
