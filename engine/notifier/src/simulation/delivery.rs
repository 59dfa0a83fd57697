//! Tests of getting a NOTIFY to its subscriber when things go wrong.
//!
//! They cover retransmission, refusals and silence, the limit on what an unverified address is
//! sent, and links that are stuck or broken.

use std::sync::Arc;

use capcast_model::flow::Flow;
use capcast_model::limits;
use capcast_model::time::{HOUR, MINUTE, SECOND};
use capcast_protocol::cap::Severity::{Extreme, Severe};
use capcast_protocol::sip::Name;

use super::{HERE, Path, World};

#[test]
fn a_silent_subscriber_is_probed_and_then_gets_what_it_missed() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    world[client].answer = None;
    world.warn("a", Severe);
    world.run(31 * SECOND + 900);
    let notice = world[client].last();
    let offsets: Vec<_> =
        notice.transmissions.iter().map(|&(at, _)| (at - notice.at()) / 100).collect();
    assert_eq!(offsets, [0, 5, 15, 35, 75, 115, 155, 195, 235, 275, 315]);

    world.warn("b", Severe);
    world.run(4 * MINUTE);
    let gaps: Vec<_> =
        world[client].gaps(|_| true).iter().skip(1).map(|gap| gap / SECOND - 32).collect();
    assert_eq!(gaps, [5, 10, 20, 40]);
    assert!(world[client].notices.values().skip(2).all(|probe| probe.alerts.is_empty()));
    world[client].answer = Some((200, None));
    world.run(3 * MINUTE);
    assert_eq!(world[client].alerts(), "a b");
}

#[test]
fn a_new_alert_does_not_wait_out_the_pause_of_a_long_silence() {
    for offset in (0..200).step_by(25) {
        let mut world = World::new();
        let client = world.join(Path::Proxy, HERE, "");
        world[client].answer = None;
        world.warn("a", Severe);
        world.run(20 * MINUTE + offset * SECOND);
        world.warn("b", Extreme);
        world[client].answer = Some((200, None));
        assert!(world.time_to_reach(&[client], "b") < MINUTE, "{offset}");
    }
}

#[test]
fn a_subscriber_whose_answers_went_to_a_cut_off_node_is_tried_as_soon_as_that_lets_go() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    world[client].answer = None;
    world.warn("a", Severe);
    world.run(4 * MINUTE);
    world[client].answer = Some((200, None));
    let tag =
        capcast_model::keys::Tag::parse(world[client].remote_tag.as_deref().unwrap()).unwrap();
    let dialogs = vec![capcast_records::DialogCopy { tag, ..Default::default() }];
    world
        .notifier
        .handle_released(world.now, &capcast_records::DialogCopies { alerts: Vec::new(), dialogs });
    world.warn("b", Severe);
    world.run(11 * SECOND);
    assert!(world[client].alerts().ends_with('b'));
}

#[test]
fn a_node_that_learns_of_a_second_owner_waits_out_that_ones_pacing() {
    let mut world = World::with(1, |settings| settings.cluster = Some(Default::default()));
    let client = world.join(Path::Udp, HERE, "");
    world[client].answer = None;
    world.warn("a", Severe);
    world.run(7 * SECOND);
    world[client].answer = Some((500, None));
    world.run(SECOND);
    world[client].answer = Some((200, None));
    world.run(10 * SECOND);
    let gaps = world[client].gaps(|notice| !notice.alerts.is_empty());
    assert_eq!(gaps.iter().map(|gap| gap / 100).collect::<Vec<_>>(), [75 + 50]);
}

#[test]
fn only_the_failures_that_rfc_6665_lists_end_a_subscription() {
    for (statuses, refresh) in [
        (&[404, 405, 410, 416, 480, 481, 485, 489, 501, 604][..], 481),
        (&[302, 400, 408, 486, 500, 503], 200),
    ] {
        for &status in statuses {
            let mut world = World::new();
            let client = world.join(Path::Proxy, HERE, "");
            world[client].answer = Some((status, None));
            world.warn("a", Severe);
            world.run(10 * MINUTE);
            assert_eq!(world.exchange(client, "", ""), refresh, "{status}");
        }
    }
}

#[test]
fn an_alert_that_keeps_failing_lets_others_pass_and_is_never_given_up() {
    let mut world = World::new();
    let client = world.join(Path::Tcp, HERE, "");
    world[client].refuses = Some("bad");
    world.warn("bad", Extreme);
    world.run(10 * MINUTE);
    let gaps = world[client].gaps(|notice| !notice.alerts.is_empty());
    let seconds: Vec<_> = gaps.iter().map(|gap| gap / SECOND).collect();
    assert_eq!(seconds[..8], [5, 5, 5, 8, 16, 32, 45, 45]);
    assert_eq!(seconds.iter().max(), Some(&45));

    world.warn("good", Severe);
    world.run(5 * SECOND + 100);
    assert!(world[client].alerts().contains("good"));
    world[client].refuses = None;
    world.run(MINUTE);
    let sent = world[client].notices.len();
    world.run(10 * MINUTE);
    assert!(world[client].last().alerts == ["bad"] && world[client].notices.len() == sent);
}

#[test]
fn retry_after_is_honoured_but_holds_up_no_other_alert() {
    let mut world = World::new();
    let client = world.join(Path::Tcp, HERE, "");
    world[client].answer = Some((500, Some((Name::RetryAfter, "20 (busy)"))));
    world.warn("a", Extreme);
    world.run(19 * SECOND);
    assert_eq!(world[client].alerts(), "a");
    world.run(2 * SECOND);
    world[client].answer = Some((200, None));
    world.warn("b", Severe);
    world.run(10 * SECOND);
    assert_eq!(world[client].alerts(), "a a b a");
}

#[test]
fn a_newcomer_whose_proxy_fails_is_kept_and_one_that_refuses_is_not() {
    for (status, refresh) in [(477, 200), (500, 200), (400, 481)] {
        let mut world = World::new();
        let client = world.add_client(Path::Proxy);
        world[client].answer = Some((status, None));
        world.exchange(client, "", "");
        world.warn("a", Severe);
        world.run(5 * MINUTE);
        world[client].answer = Some((200, None));
        world.run(MINUTE);
        assert_eq!(world[client].alerts() == "a", refresh == 200, "{status}");
        assert_eq!(world.exchange(client, "", ""), refresh, "{status}");
    }
}

#[test]
fn an_unverified_address_gets_no_alert_and_only_what_it_paid_for() {
    let mut world = World::new();
    world.warn("a", Severe);
    let victim = world.add_client(Path::Udp);
    world[victim].answer = None;
    world.exchange(victim, "", "");
    for copies in 1..4 {
        world.run(5 * SECOND);
        assert!(world[victim].last().transmissions.len() >= copies);
        assert!(world[victim].bytes_from_server <= 3 * world[victim].bytes_to_server);
        world.exchange_raw(victim, world[victim].last_request.clone());
    }
    world.run(2 * HOUR);
    assert!(
        world[victim].notices.len() == 1
            && world[victim].last().alerts.is_empty()
            && world.holds_nothing()
    );
}

#[test]
fn a_new_flow_or_contact_must_be_verified_again() {
    for moves in [true, false] {
        let mut world = World::new();
        let client = world.join(Path::Udp, HERE, "");
        world[client].answer = None;
        world.warn("a", Severe);
        world.run(100);
        if moves {
            world[client].flow = world.new_flow(Path::Udp)
        } else {
            world[client].contact = "sip:other@phone.example"
        }
        world.exchange(client, "", "");
        world.run(10 * SECOND);
        assert!(world[client].notices.len() == 3 && world[client].last().alerts.is_empty());
        world[client].answer = Some((200, None));
        world.exchange(client, "", "");
        world.run(10 * SECOND);
        assert_eq!(world[client].alerts(), "a");
    }
}

#[test]
fn an_answer_learnt_at_one_address_cannot_verify_another() {
    let mut world = World::new();
    let client = world.add_client(Path::Udp);
    world.subscribe(client, "Expires: 60", "");
    let request = world[client].last_request.clone();
    world.run(2);
    let answer =
        world.network.in_transit.values().find(|packet| packet.to_server).unwrap().bytes.clone();
    world.run(5 * MINUTE);
    assert!(world.holds_nothing());

    world.warn("a", Severe);
    (world[client].flow, world[client].answer) = (world.new_flow(Path::Udp), None);
    world[client].notices.clear();
    world.exchange_raw(client, request);
    world.exchange_raw(client, answer);
    world.run(MINUTE);
    assert!(world[client].notices.values().all(|notice| notice.alerts.is_empty()));
}

#[test]
fn a_stuck_link_holds_little_and_holds_up_nobody() {
    let mut world = World::new();
    let crowd: Vec<_> = (0..3000).map(|_| world.join(Path::Proxy, HERE, "")).collect();
    let (direct, link) = (world.join(Path::Tcp, HERE, ""), world.proxy.id);
    world.stuck.insert(link, Vec::new());
    world.warn("a", Severe);
    world.run(10);
    assert_eq!(world[direct].alerts(), "a");
    world.run(20 * SECOND);
    assert!(
        world.stuck[&link].iter().map(|held| held.bytes.len()).sum::<usize>()
            < 2 * limits::LINK_WINDOW_BYTES
    );
    world.unstick(link);
    world.run(SECOND);
    assert!(crowd.iter().all(|&client| world[client].alerts() == "a"));
}

#[test]
fn what_a_dropped_proxy_link_lost_is_sent_when_it_is_back() {
    for outage in [100, 10 * MINUTE] {
        let mut world = World::new();
        let (client, proxy) = (world.join(Path::Proxy, HERE, ""), Arc::clone(&world.proxy));
        world.warn("a", Severe);
        while world.step() {}
        world.cut(&proxy);
        world.run(outage);
        world.restore(&proxy);
        world.run(10);
        assert_eq!(world[client].alerts(), "a");
    }
}

#[test]
fn a_subscriber_whose_connection_is_gone_catches_up_at_its_refresh() {
    let mut world = World::new();
    let client = world.join(Path::Tcp, HERE, "");
    let Flow::Stream(link) = world[client].flow.clone() else { unreachable!() };
    world.cut(&link);
    world.warn("a", Severe);
    world.run(30 * MINUTE);
    world[client].flow = world.new_flow(Path::Tcp);
    world.exchange(client, "", "");
    assert_eq!(world[client].alerts(), "a");
}

#[test]
fn datagrams_wait_for_answers_but_not_for_the_dead() {
    let mut world = World::new();
    let crowd: Vec<_> = (0..3000).map(|_| world.join(Path::Udp, HERE, "")).collect();
    crowd.iter().for_each(|&client| world[client].answer = None);
    world.warn("a", Severe);
    let sent =
        |world: &World| crowd.iter().filter(|&&client| world[client].notices.len() > 1).count();
    world.run(5);
    assert_eq!(sent(&world), 1024);
    world.run(50);
    assert_eq!(sent(&world), 3000);
}

#[test]
fn a_rush_of_newcomers_during_a_fan_out_is_rationed_but_a_proxy_and_a_refresh_are_not() {
    let mut world = World::new();
    let old = world.join(Path::Tcp, HERE, "");
    let rush: Vec<_> = (0..1200).map(|_| world.add_client(Path::Udp)).collect();
    let proxied = world.add_client(Path::Proxy);
    rush.iter().chain([&proxied, &old]).for_each(|&client| world.subscribe(client, "", ""));
    world.now = world.now + 50;
    world.publish(&world.alert("storm", HERE));
    world.run(SECOND);
    let status = |client: usize| world[client].last_response.map(|(_, status)| status.0);
    assert_eq!(rush.iter().filter(|&&client| status(client) == Some(503)).count(), 200);
    assert_eq!(
        [proxied, old].map(|client| (status(client), world[client].alerts())),
        [(); 2].map(|()| (Some(200), "storm".into()))
    );
}
