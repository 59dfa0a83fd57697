//! Tests with a proxy that cannot take all that the engine can send, or has an outage.
//!
//! Everyone behind it must still be reached, with the gravest alert first. These tests use real
//! dialogs; `limiter.rs` has larger crowds.

use std::sync::Arc;

use capcast_model::flow::Flow;
use capcast_model::time::{MINUTE, SECOND};
use capcast_protocol::cap::Severity::{Extreme, Severe};

use super::{HERE, Path, World, filter};

#[test]
fn all_links_of_a_proxy_share_its_memory_and_the_gravest_alert_goes_first_on_any() {
    let mut world = World::new();
    let (crowd, second) = (world.crowd(Path::Proxy, 1800), Flow::Stream(world.second_link()));
    let join = |_| {
        let client = world.add_client(Path::Proxy);
        world[client].flow = second.clone();
        assert_eq!(world.exchange(client, "", &filter(HERE + 5.0)), 200);
        client
    };
    let others: Vec<_> = (0..100).map(join).collect();
    world.run(10 * SECOND);
    world.edge.memory = 16 << 20;
    world.warn_with_sound("a", 10_000, false);
    world.run(5 * SECOND + 200);
    let (refusals, mut tornado) = (world.edge.refusals, world.alert("tornado", HERE + 5.0));
    tornado.infos[0].severity = Extreme;
    world.publish(&tornado);
    let took = world.time_to_reach(&others, "tornado");
    assert!(took < SECOND, "{took} ms");
    let took = world.time_to_reach(&crowd, "a");
    let more = world.edge.refusals - refusals;
    assert!(refusals > 0 && more < 50 && took < 15 * SECOND, "{refusals}, {more} more, {took} ms");
    assert!(crowd.iter().all(|&client| !world[client].alerts().contains(' ')), "duplicates");
}

#[test]
fn two_refusals_behind_an_overloaded_proxy_do_not_shorten_the_alert() {
    let mut world = World::new();
    let unlucky = world.crowd(Path::Proxy, 1800)[0];
    world.edge.memory = 16 << 20;
    world.warn_with_sound("a", 10_000, false);
    world.run(MINUTE);
    world.edge.memory = usize::MAX;
    world[unlucky].answer = Some((500, None));
    world.warn_with_sound("b", 10_000, false);
    while world[unlucky].alerts() != "a b b" {
        assert!(world[unlucky].notices.len() < 6, "{}", world[unlucky].alerts());
        world.run(SECOND);
    }
    world[unlucky].answer = Some((200, None));
    world.run(MINUTE);
    assert_eq!(world[unlucky].alerts(), "a b b b");
}

#[test]
fn dead_phones_that_stand_together_do_not_pass_for_an_outage() {
    for (path, answer) in [(Path::UdpProxy, None), (Path::Proxy, Some(477))] {
        let mut world = World::new();
        let (dead, living) = (world.crowd(path, 1500), world.crowd(path, 1000));
        dead.iter().for_each(|&client| world[client].answer = None);
        world.edge.for_dead_phones = answer;
        world.warn("a", Severe);
        let took = world.time_to_reach(&living, "a");
        assert!(took < 3 * SECOND, "{path:?}: {took} ms");
    }
}

#[test]
fn within_a_minute_of_an_outage_everyone_has_the_alert_and_nearly_all_have_it_whole() {
    for status in [477, 500] {
        let mut world = World::new();
        let crowd = world.crowd(Path::Proxy, 600);
        world.edge.outage = Some(status);
        world.warn_with_sound("a", 6000, false);
        world.run(3 * MINUTE);
        world.edge.outage = None;
        assert!(world.time_to_reach(&crowd, "a") < MINUTE);
        let shortened = crowd.iter().filter(|&&client| world[client].alerts() != "a").count();
        assert!(shortened < 60, "{status}: {shortened} got a shorter copy");
    }
}

#[test]
fn a_proxy_that_falls_silent_for_a_while_loses_nothing() {
    for path in [Path::Proxy, Path::UdpProxy] {
        let mut world = World::new();
        let (crowd, link) = (world.crowd(path, 100), Arc::clone(&world.proxy));
        world.edge.is_silent = true;
        world.warn("a", Severe);
        world.run(7 * SECOND);
        // As the shard does when it notices.
        world.cut(&link);
        world.run(2 * MINUTE);
        world.edge.is_silent = false;
        world.restore(&link);
        let took = world.time_to_reach(&crowd, "a");
        assert!(took < if path == Path::Proxy { SECOND } else { MINUTE }, "{path:?}: {took} ms");
    }
}
