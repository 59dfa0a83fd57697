//! Measures the index alone, with no server or sockets. The time runs from the vertices of an
//! intricate outline until everyone inside it has been found, so it includes building the area.

use anyhow::Result;
use capcast_indexer::{AreaBuilder, Index, Place, Point, Target};
use capcast_loadgen::{RADIUS_METRES, Spread, populate, scenario};
use capcast_protocol::location::Position;
use indicatif::HumanCount;

use crate::Options;
use crate::figures::{GOAL_COLUMNS, Goal, heading, median};
use crate::machine::thread_cpu_time;

const VERTICES: u32 = 10_000;

pub fn run(options: &Options) -> Result<()> {
    let people = HumanCount(options.nation.into());
    heading(
        format_args!(
            "A coast of {} vertices against {people} circles",
            HumanCount(VERTICES.into())
        ),
        &GOAL_COLUMNS,
    );
    let point = |position: Position| Point::new(position.latitude, position.longitude);
    let outline: Vec<_> = scenario::coastline(VERTICES, 3.0).map(point).collect();
    for (name, spread) in [("Spread evenly", Spread::Even), ("In cities", Spread::Cities)] {
        let (mut index, mut found) = (Index::default(), 0);
        for (key, person) in (0..).zip(populate(options.nation, (spread, RADIUS_METRES), 0.0, 1)) {
            index.insert(
                key,
                1,
                &[Place::circle(point(person.position), person.radius_metres.into())?],
            );
        }
        let measure = |_| {
            let before = thread_cpu_time()?;
            found = count(&index, &outline);
            Ok((thread_cpu_time()? - before).as_secs_f64() * 1e3)
        };
        let time = median((0..options.runs).map(measure).collect::<Result<Vec<_>>>()?);
        Goal::AtMost(50.0).judge(format_args!("{name}; {} found", HumanCount(found)), time, "ms");
    }
    Ok(())
}

fn count(index: &Index, outline: &[Point]) -> u64 {
    let mut builder = AreaBuilder::default();
    builder.polygon(outline, &[]);
    let target = Target::drawn(builder.build());
    let (mut cursor, mut found, mut total) = (index.search(&target), Vec::new(), 0);
    while !cursor.is_finished() {
        index.advance(&mut cursor, &target, 1, &mut 512, &mut found);
        total += std::hint::black_box(found.drain(..)).len() as u64;
    }
    total
}
