//! Tests of when a subscriber is notified.
//!
//! They cover the five seconds between alerts, the order of those that wait meanwhile, and the
//! rates that a subscriber can ask for with RFC 6446.

use capcast_model::time::{HOUR, MINUTE, SECOND};
use capcast_protocol::cap::Severity::{Extreme, Minor, Moderate, Severe};
use capcast_protocol::sip::Name;

use super::{ELSEWHERE, HERE, Path, World};

/// In whole seconds, since timers may be a few milliseconds late.
fn gaps(world: &World, client: usize, only_alerts: bool) -> Vec<u64> {
    world[client]
        .gaps(|notice| !only_alerts || !notice.alerts.is_empty())
        .iter()
        .map(|gap| gap / SECOND)
        .collect()
}

#[test]
fn waiting_alerts_follow_by_severity_and_then_age_or_share_one_notify() {
    let mut world = World::new();
    let single = world.join(Path::Udp, HERE, "");
    let multipart = world.join(Path::Tcp, HERE, "Accept: application/cap+xml, multipart/mixed");
    for (name, severity) in
        [("first", Minor), ("minor", Minor), ("old", Severe), ("new", Severe), ("extreme", Extreme)]
    {
        world.warn(name, severity);
        world.run(SECOND);
    }
    world.run(MINUTE);
    assert_eq!(
        (world[single].alerts(), gaps(&world, single, true)),
        ("first extreme old new minor".into(), vec![5; 4])
    );
    assert_eq!(
        (world[multipart].alerts(), gaps(&world, multipart, true)),
        ("first extreme+old+new+minor".into(), vec![5])
    );
}

#[test]
fn an_alert_that_expires_while_waiting_is_left_out() {
    let mut world = World::new();
    let [here, elsewhere] = [HERE, ELSEWHERE].map(|place| world.join(Path::Tcp, place, ""));
    let (mut first, mut second) = (world.alert("first", HERE), world.alert("second", HERE));
    first.infos.push(world.info(ELSEWHERE, HOUR));
    second.infos = vec![world.info(HERE, 3 * SECOND), world.info(ELSEWHERE, HOUR)];
    world.publish(&first);
    world.publish(&second);
    world.run(MINUTE);
    assert_eq!([here, elsewhere].map(|client| world[client].alerts()), ["first", "first second"]);
}

#[test]
fn only_an_operator_can_let_extreme_alerts_skip_the_wait() {
    for (skips, expected) in [(false, [5, 5]), (true, [1, 5])] {
        let mut world = World::with(0, |settings| settings.extreme_skips_wait = skips);
        let client = world.join(Path::Tcp, HERE, "");
        for (name, severity) in [("a", Minor), ("b", Extreme), ("c", Severe)] {
            world.warn(name, severity);
            world.run(SECOND);
        }
        world.run(MINUTE);
        assert_eq!(gaps(&world, client, true), expected);
    }
}

#[test]
fn a_graver_alert_overtakes_a_running_fan_out() {
    let mut world = World::new();
    let crowd: Vec<_> = (0..3000).map(|_| world.join(Path::Proxy, HERE, "")).collect();
    world.warn("moderate", Moderate);
    (0..3).for_each(|_| assert!(world.step()));
    let early = crowd.iter().filter(|&&client| world[client].notices.len() > 1).count();
    world.warn("extreme", Extreme);
    world.run(MINUTE);
    let overtaken =
        crowd.iter().filter(|&&client| world[client].alerts() == "extreme moderate").count();
    assert!(early > 0 && early < 500 && early + overtaken == crowd.len(), "{early} {overtaken}");
}

#[test]
fn rates_are_adjusted_and_echoed() {
    let mut world = World::new();
    for (asked, echoed) in [
        (";max-rate=0.05", ";max-rate=0.05"),
        (";max-rate=10;min-rate=5", ";max-rate=0.2;min-rate=0.2"),
        (";max-rate=0.0000001", ";max-rate=0.0002777778"),
        (";min-rate=0.1;adaptive-min-rate=0.05", ";adaptive-min-rate=0.05"),
        (
            ";max-rate=0.1;min-rate=0.01;adaptive-min-rate=1",
            ";max-rate=0.1;min-rate=0.01;adaptive-min-rate=0.1",
        ),
    ] {
        let client = world.join(Path::Tcp, HERE, asked);
        assert_eq!(world[client].last().state, format!("active;expires=3600{echoed}"));
    }
}

#[test]
fn max_rate_slows_alerts_until_it_is_lifted() {
    let mut world = World::new();
    (0..6).for_each(|number| _ = world.warn(&number.to_string(), Severe));
    let client = world.join(Path::Udp, HERE, ";max-rate=0.05");
    world.run(21 * SECOND);
    world[client].answer =
        Some((200, Some((Name::Event, "common-alerting-protocol;max-rate=0.1"))));
    world.run(31 * SECOND);
    world[client].answer = Some((200, None));
    world.exchange(client, "", "");
    world.run(MINUTE);
    assert_eq!(gaps(&world, client, false), [0, 20, 20, 10, 2, 5]);
}

#[test]
fn min_rate_brings_empty_notifies_that_never_delay_an_alert() {
    let mut world = World::new();
    let client = world.join(Path::Tcp, HERE, ";min-rate=0.1");
    world.run(21 * SECOND + 500);
    world.warn("a", Severe);
    world.run(11 * SECOND);
    assert_eq!(
        (gaps(&world, client, false), world[client].alerts()),
        (vec![10, 10, 1, 10], "a".into())
    );
}

#[test]
fn the_adaptive_rate_rests_after_a_busy_spell() {
    let mut world = World::new();
    let client = world.join(Path::Tcp, HERE, ";adaptive-min-rate=0.05");
    world.run(MINUTE + SECOND);
    assert_eq!(gaps(&world, client, false), [20; 3]);
    (0..8).for_each(|number| _ = world.warn(&number.to_string(), Severe));
    world.run(40 * MINUTE);
    let gaps = gaps(&world, client, false);
    let lately = &gaps[gaps.len() - 40..];
    assert!(gaps[11] > 30 && (18..=22).contains(&(lately.iter().sum::<u64>() / 40)), "{gaps:?}");
}
