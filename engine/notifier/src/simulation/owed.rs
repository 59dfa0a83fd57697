//! Tests of what operators are told about those who have not had an alert.
//!
//! Such a subscriber must be counted, with a reason, until it has the alert or is gone. The last
//! test is of what subscribers are told when the engine stops.

use std::sync::Arc;

use capcast_model::delivery::Shortfall;
use capcast_model::flow::Flow;
use capcast_model::time::{MINUTE, SECOND};
use capcast_protocol::cap::Severity::Severe;

use super::{HERE, Path, World};

impl World {
    fn shortfall(&self) -> Shortfall {
        self.notifier.alerts.all().next().unwrap().counters.shortfall()
    }

    /// Each count as its next hop, reason, subscribers and overdue ones.
    fn owed(&self) -> Vec<String> {
        let counts = self.shortfall().owed.into_iter();
        counts
            .map(|it| format!("{} {:?} {}/{}", it.next_hop, it.reason, it.subscribers, it.overdue))
            .collect()
    }
}

#[test]
fn everyone_who_is_owed_an_alert_is_counted_until_they_have_it_or_are_gone() {
    let mut world = World::new();
    let (silent, gone) = (world.crowd(Path::Udp, 3), world.crowd(Path::Udp, 2));
    let (proxied, cut) = (world.crowd(Path::Proxy, 4), world.join(Path::Tcp, HERE, ""));
    world.crowd(Path::Tcp, 5);
    silent.iter().for_each(|&client| world[client].answer = None);
    gone.iter().for_each(|&client| world[client].answer = Some((481, None)));
    let Flow::Stream(link) = world[cut].flow.clone() else { unreachable!() };
    world.cut(&link);
    world.edge.outage = Some(477);
    world.warn("a", Severe);
    world.run(3 * SECOND);
    let (refused, disconnected) = ("198.18.0.0:5060 Refused 4/4", "direct TCP Disconnected 1/1");
    assert_eq!(world.owed(), [refused, "direct UDP Unanswered 3/0", disconnected]);
    world.run(MINUTE);
    assert_eq!(world.owed(), [refused, "direct UDP Unreachable 3/3", disconnected]);

    world.edge.outage = None;
    silent.iter().for_each(|&client| world[client].answer = Some((200, None)));
    world.run(MINUTE);
    assert!(world.owed() == [disconnected] && world[proxied[0]].alerts() == "a");
    assert_eq!(world.shortfall().lost, 2);
}

#[test]
fn those_behind_a_link_that_is_down_are_known_before_any_alert() {
    let mut world = World::new();
    let (crowd, link) = (world.crowd(Path::Proxy, 3), Arc::clone(&world.proxy));
    let cut_off = |world: &World| world.settings.proxies.health(world.now)[0].cut_off;
    world.cut(&link);
    assert_eq!(cut_off(&world), 3);
    world[crowd[0]].flow = world.new_flow(Path::Tcp);
    world.exchange(crowd[0], "", "");
    assert_eq!(cut_off(&world), 2);
    world.restore(&link);
    assert_eq!(cut_off(&world), 0);
}

#[test]
fn shorter_copies_are_counted() {
    let mut world = World::new();
    for path in [Path::Udp, Path::Proxy, Path::Tcp] {
        world.join(path, HERE, "");
    }
    world.warn_with_sound("a", 100_000, false);
    world.run(5 * SECOND);
    assert_eq!(world.shortfall(), Shortfall { shortened: 2, ..Shortfall::default() });
}

#[test]
fn a_stop_has_those_on_their_own_connections_refresh_soon_and_keeps_their_subscriptions() {
    let mut world = World::new();
    let (direct, udp) = (world.join(Path::Tcp, HERE, ""), world.join(Path::Udp, HERE, ""));
    let storm = world.warn("a", Severe);
    world.run(SECOND);
    world.warn("b", Severe);
    while !world.notifier.wind_down(world.now) {
        world.run(10);
    }
    let expires: u32 =
        world[direct].last().state.strip_prefix("active;expires=").unwrap().parse().unwrap();
    assert!((20..40).contains(&expires) && world[direct].last().alerts.is_empty());
    assert_eq!(world[udp].last().alerts, ["a"]);

    world.restart(false);
    world.publish(&world.cancel("over", &[&storm]));
    world.run(5 * MINUTE);
    world[direct].flow = world.new_flow(Path::Tcp);
    assert_eq!(world.exchange(direct, "", ""), 200);
    world.run(6 * SECOND);
    assert_eq!(world[direct].alerts(), "a b over");
}
