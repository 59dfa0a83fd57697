//! Tests of alerts that are too large for a proxy, or for the last hop behind it.
//!
//! The engine has to learn such a limit from failures and send a shorter copy. It must not learn
//! one from dead phones, or from a single dropped link.

use std::sync::Arc;

use capcast_model::flow::Flow;
use capcast_model::time::{MINUTE, SECOND};

use super::{HERE, Path, World};

#[test]
fn a_link_that_drops_teaches_the_limit_and_a_proxy_that_has_recovered_gets_whole_alerts() {
    let mut world = World::new();
    let crowd = world.crowd(Path::Proxy, 200);
    world.edge.largest = 16_384;
    world.warn_with_sound("a", 30_000, false);
    assert!(world.time_to_reach(&crowd, "a-short") < SECOND);
    assert_eq!(world.edge.drops, 3, "once its own link, and twice the one that we dialled");

    world.warn_with_sound("b", 12_000, false);
    world.warn_with_sound("c", 40_000, false);
    world.run(20 * SECOND);
    world.edge.largest = usize::MAX;
    world.run(MINUTE);
    world.warn_with_sound("d", 40_000, false);
    world.run(SECOND);
    assert!(crowd.iter().all(|&client| world[client].alerts() == "a-short b c-short d"));
    assert!(world.edge.drops <= 4);
}

#[test]
fn a_proxy_whose_own_links_take_more_than_those_that_we_dial_gets_each_its_due() {
    let mut world = World::new();
    let (old, own) = (world.join(Path::Proxy, HERE, ""), world.second_link());
    let new = world.add_client(Path::Proxy);
    world[new].flow = Flow::Stream(Arc::clone(&own));
    world.exchange(new, "", "");
    let dialled = Arc::clone(&world.proxy);
    world.cut(&dialled);
    world.restore(&dialled);
    (world.edge.largest, world.edge.roomy_link) = (16_384, Some(own.id));
    world.warn_with_sound("a", 30_000, false);
    world.run(SECOND);
    assert_eq!([old, new].map(|client| world[client].alerts()), ["a-short", "a"]);
}

#[test]
fn one_drop_teaches_nothing() {
    let mut world = World::new();
    let client = world.join(Path::Proxy, HERE, "");
    world.edge.largest = 0;
    world.warn_with_sound("a", 30_000, false);
    world.run(50);
    world.edge.largest = usize::MAX;
    world.run(SECOND);
    assert_eq!((world.edge.drops, &*world[client].alerts()), (1, "a"));
}

#[test]
fn refusals_of_large_notifies_teach_the_limit_too() {
    for status in [413, 513, 477, 500] {
        let mut world = World::new();
        let crowd = world.crowd(Path::Proxy, 600);
        (world.edge.largest, world.edge.too_large) = (20_000, Some(status));
        world.warn_with_sound("a", 30_000, false);
        let (took, refusals) = (world.time_to_reach(&crowd, "a-short"), world.edge.refusals);
        assert!(took < 8 * SECOND && refusals < 400, "{status}: {took} ms, {refusals} refusals");
    }
}

#[test]
fn a_lone_subscriber_gets_the_shorter_copy_if_only_large_notifies_fail() {
    let mut world = World::new();
    let client = world.join(Path::Proxy, HERE, "");
    (world.edge.largest, world.edge.too_large) = (20_000, Some(477));
    world.warn_with_sound("a", 30_000, false);
    assert!(world.time_to_reach(&[client], "a-short") < 11 * SECOND);
    world.edge.largest = usize::MAX;
    world.warn_with_sound("b", 30_000, false);
    world.run(6 * SECOND);
    assert_eq!(world[client].alerts(), "a-short b");
}

#[test]
fn a_stated_limit_is_kept_from_the_start_and_so_is_a_safe_one_on_a_link_that_cannot_be_dialled() {
    for (is_trusted, limit, expected) in
        [(true, Some(20_000), "a-short"), (false, None, "a-short"), (false, Some(40_000), "a")]
    {
        let mut world = World::new();
        Arc::get_mut(&mut world.proxy).unwrap().ends.trusted = is_trusted;
        let client = world.join(Path::Proxy, HERE, "Accept: */*, multipart/mixed");
        let network = world.proxy.ends.peer.ip().into();
        let message_limits = limit.map(|bytes| (network, bytes)).into_iter().collect();
        world.settings.proxies.set_message_limits(message_limits);
        world.notifier.handle_reload();
        world.edge.largest = limit.unwrap_or(16_384);
        world.warn_with_sound("a", 30_000, false);
        world.run(SECOND);
        assert_eq!(world[client].alerts(), expected);
        // Together these would be too large.
        (0..8).for_each(|n| world.warn_with_sound(&format!("b{n}"), 6000, false));
        world.time_to_reach(&[client], "b0");
        world.run(MINUTE);
        assert_eq!((world[client].alerts().matches('b').count(), world.edge.drops), (8, 0));
    }
}

#[test]
fn the_form_suits_the_last_hop_also_after_a_restart() {
    let mut world = World::new();
    let paths = [("", "UDP"), (";transport=udp", "TCP"), (";transport=tcp", "UDP"), ("", "TLS")];
    let clients = paths.map(|(parameter, own_via)| {
        let client = world.add_client(Path::Proxy);
        world[client].contact = format!("sip:me@phone.example{parameter}").leak();
        let headers = format!("Via: SIP/2.0/{own_via} phone.example\nAccept-Encoding: gzip");
        assert_eq!(world.exchange(client, &headers, ""), 200);
        client
    });
    world.run(SECOND);
    world.restart(false);
    world.warn_with_sound("a", 6000, true);
    world.run(SECOND);
    assert_eq!(clients.map(|client| world[client].last().is_gzip), [true, true, false, false]);
    world.warn_with_sound("b", 150_000, false);
    world.run(6 * SECOND);
    let expected = ["a b-short", "a b-short", "a b", "a b"];
    assert_eq!(clients.map(|client| world[client].alerts()), expected);
}

#[test]
fn the_form_follows_a_refresh_that_changes_the_last_hop() {
    let mut world = World::new();
    let contacts = ["sip:me@phone.example;transport=tcp", "sip:me@phone.example;transport=udp"];
    let clients = [0, 1].map(|first| {
        let client = world.add_client(Path::Proxy);
        for contact in [contacts[first], contacts[1 - first]] {
            world[client].contact = contact;
            assert_eq!(world.exchange(client, "", ""), 200);
        }
        client
    });
    world.warn_with_sound("a", 150_000, false);
    world.run(SECOND);
    assert_eq!(clients.map(|client| world[client].alerts()), ["a-short", "a"]);
}

#[test]
fn dead_phones_that_fail_before_the_living_answer_teach_no_limit() {
    let mut world = World::new();
    let crowd = world.crowd(Path::Proxy, 900);
    let (dead, living): (Vec<_>, Vec<_>) = crowd.into_iter().partition(|client| client % 3 == 0);
    dead.into_iter().for_each(|client| world[client].answer = None);
    (world.edge.for_dead_phones, world.edge.round_trip) = (Some(477), 800);
    world.warn_with_sound("a", 6000, false);
    world.time_to_reach(&living, "a");
    assert!(living.into_iter().all(|client| world[client].alerts() == "a"));
}

#[test]
fn latecomers_who_refuse_a_large_alert_shorten_it_for_nobody_else() {
    let mut world = World::new();
    world.warn_with_sound("a", 30_000, false);
    (world.edge.largest, world.edge.too_large) = (20_000, Some(413));
    world.crowd(Path::Proxy, 20);
    world.edge.largest = usize::MAX;
    let other = world.join(Path::Proxy, HERE, "");
    world.run(SECOND);
    assert_eq!(world[other].alerts(), "a");
}
