//! Tests of a day with more alerts in force than a subscriber can be sent, or the engine can hold.

use capcast_alerts::Room;
use capcast_model::limits;
use capcast_model::time::{MINUTE, SECOND};
use capcast_protocol::cap::Severity::{Extreme, Minor, Moderate};
use capcast_protocol::cap::{Alert, Category, Status};
use capcast_protocol::filter::Interest;

use super::{ELSEWHERE, HERE, Path, World, filter};

/// The last is moderate, and about a fire.
fn busy_day(count: usize) -> World {
    let mut world = World::new();
    for number in 0..count {
        let mut alert = world.alert(&format!("m{number}"), HERE + (number % 2) as f64 * 3.0);
        alert.infos[0].severity = Minor;
        if number == count - 1 {
            (alert.infos[0].severity, alert.infos[0].categories) = (Moderate, vec![Category::Fire]);
        }
        world.publish(&alert);
    }
    world.run(SECOND);
    world
}

fn names(world: &World, client: usize) -> Vec<String> {
    world[client].alerts().split([' ', '+']).map(str::to_owned).collect()
}

#[test]
fn a_newcomer_gets_every_alert_once_and_the_most_urgent_first_but_is_owed_few_at_a_time() {
    let mut world = busy_day(700);
    let [everywhere, here, fires] = [Path::Tcp; 3].map(|path| world.add_client(path));
    let only_fires = Interest { locations: Vec::new(), services: Category::Fire.into() };
    for (client, filter) in
        [(everywhere, String::new()), (here, filter(HERE)), (fires, only_fires.to_xml("1"))]
    {
        assert_eq!(world.exchange(client, "Accept: */*, multipart/mixed", &filter), 200);
    }
    assert!(world.notifier.subscriptions[0].deliveries.open().count() <= 2 * limits::BACKLOG_STEP);
    world.run(6 * SECOND);
    world.warn("grave", Extreme);
    world.run(2 * MINUTE);

    let minor = |step| (0..699).step_by(step).map(|number| format!("m{number}"));
    let mut expected: Vec<_> = ["m699".into()].into_iter().chain(minor(1)).collect();
    expected.insert(2 * limits::MULTIPART_ALERTS, "grave".into());
    assert_eq!(names(&world, everywhere), expected);
    assert!(names(&world, here).into_iter().filter(|name| name != "grave").eq(minor(2)));
    assert_eq!(world[fires].alerts(), "m699");
}

#[test]
fn a_backlog_goes_on_past_alerts_that_have_ended_and_starts_afresh_after_a_move() {
    let mut world = World::new();
    let alerts: Vec<_> = (0..400).map(|number| world.warn(&format!("m{number}"), Minor)).collect();
    let [stays, moves] =
        [HERE; 2].map(|place| world.join(Path::Tcp, place, "Accept: application/cap+xml"));
    world.publish(&world.cancel("off", &alerts[1..398].iter().collect::<Vec<_>>()));
    world.publish(&world.alert("there", ELSEWHERE));
    world.exchange(moves, "Accept: application/cap+xml", &filter(ELSEWHERE));
    world.run(MINUTE);
    assert_eq!([stays, moves].map(|it| world[it].alerts()), ["m0 m398 m399", "m0 there"]);
}

#[test]
fn drills_and_ended_alerts_make_room_for_an_actual_one_and_warnings_in_force_do_not() {
    let one_body = {
        let mut world = World::new();
        world.warn("a0", Minor);
        world
            .registry
            .loaded_alerts()
            .map(|(.., loaded)| loaded.alert.bodies.bytes())
            .sum::<usize>()
    };
    for room in [
        Room { records: 6, ..Room::default() },
        Room { bytes: 11 * one_body / 2, ..Room::default() },
    ] {
        let mut world = World::new();
        world.registry.room = room;
        let drill =
            |world: &World, name| Alert { status: Status::Exercise, ..world.alert(name, HERE) };
        let first = world.warn("a0", Minor);
        world.publish(&world.update("a1", HERE, &[&first]));
        ["d0", "d1", "d2", "d3"].into_iter().for_each(|name| world.publish(&drill(&world, name)));
        let status = |world: &mut World, alert: Alert| {
            world.try_publish(&alert).map_or_else(|it| it.status().0, |_| 200)
        };
        let refused = drill(&world, "d4");
        assert_eq!(status(&mut world, refused), 503);

        let warnings = ["a2", "a3", "a4", "a5", "a6", "a7"].map(|name| world.alert(name, HERE));
        let statuses = warnings.clone().map(|alert| status(&mut world, alert));
        assert_eq!(statuses, [200, 200, 200, 200, 200, 503]);
        world.publish(&world.cancel("off", &[&warnings[0]]));
        let newcomer = world.join(Path::Tcp, HERE, "Accept: application/cap+xml");
        world.run(MINUTE);
        assert_eq!(world[newcomer].alerts(), "a1 a3 a4 a5 a6");
    }
}
