//! Tests of repeats, Updates and Cancels, as agencies really send them.
//!
//! They may come out of order, late, or for several alerts at once. Whoever was sent any message of
//! a chain must get the ones that follow, and relays must get them all.

use capcast_model::time::{HOUR, MINUTE, SECOND};
use capcast_protocol::cap::Severity::{Extreme, Minor, Severe};
use capcast_protocol::cap::{Alert, Scope};
use capcast_records::Table;

use super::{ELSEWHERE, HERE, Path, World, filter};

fn world_with_two() -> (World, [usize; 2]) {
    let mut world = World::new();
    let clients = [HERE, ELSEWHERE].map(|place| world.join(Path::Tcp, place, "Expires: 86400"));
    (world, clients)
}

impl World {
    fn publish_and_wait(&mut self, alerts: &[&Alert]) {
        for alert in alerts {
            self.publish(alert);
            self.run(10 * SECOND);
        }
    }

    fn seen_by<const N: usize>(&self, clients: [usize; N]) -> [String; N] {
        clients.map(|client| self[client].alerts())
    }

    fn latecomer(&mut self, place: f64) -> String {
        let client = self.join(Path::Tcp, place, "");
        self.run(MINUTE);
        self[client].alerts()
    }
}

#[test]
fn a_chain_reaches_everyone_who_was_sent_any_of_it() {
    let (mut world, clients) = world_with_two();
    let first = world.alert("first", HERE);
    let moved = world.update("moved", ELSEWHERE, &[&first]);
    world.publish_and_wait(&[&first, &moved]);
    assert_eq!([world.latecomer(HERE), world.latecomer(ELSEWHERE)], ["", "moved"]);
    world.exchange(clients[0], "", &filter(-90.0));
    world.publish_and_wait(&[&world.cancel("off", &[&moved]), &first, &moved]);
    assert_eq!(world.seen_by(clients), ["first moved off", "moved off"]);
    assert_eq!(world.latecomer(ELSEWHERE), "");
}

#[test]
fn one_message_may_end_several_chains_and_itself_is_no_reference() {
    let (mut world, clients) = world_with_two();
    let (a, b, unseen) =
        (world.alert("a", HERE), world.alert("b", ELSEWHERE), world.alert("unseen", HERE));
    let mut both = world.update("both", 0.0, &[&a, &unseen, &b]);
    both.references.push(both.key.clone());
    world.publish_and_wait(&[&a, &b, &both, &world.cancel("off", &[&both])]);
    assert_eq!(world.seen_by(clients), ["a both off", "b both off"]);
}

#[test]
fn a_cancel_that_arrives_first_still_wins() {
    let (mut world, clients) = world_with_two();
    let alert = world.alert("a", HERE);
    world.publish_and_wait(&[&world.cancel("off", &[&alert])]);
    assert!(world.try_publish(&alert).unwrap()[0].contains("supersedes this one"));
    assert_eq!(
        (world.latecomer(HERE), world.seen_by(clients)),
        ("".into(), ["".into(), "".into()])
    );
}

#[test]
fn a_late_link_in_the_chain_brings_the_cancel_to_those_before_it() {
    let (mut world, clients) = world_with_two();
    let first = world.alert("first", HERE);
    let late = world.update("late", ELSEWHERE, &[&first]);
    world.publish_and_wait(&[&first, &world.cancel("off", &[&late]), &late]);
    assert_eq!(
        (world.seen_by(clients), world.latecomer(HERE)),
        (["first off".into(), "".into()], "".into())
    );
}

#[test]
fn a_cancel_of_an_update_that_still_waits_goes_only_to_those_who_had_something() {
    let (mut world, clients) = world_with_two();
    let first = world.warn("first", Severe);
    world.publish(&world.alert("other", ELSEWHERE));
    world.run(SECOND);
    let update = world.update("update", ELSEWHERE, &[&first]);
    world.publish(&update);
    world.run(SECOND);
    world.publish_and_wait(&[&world.cancel("off", &[&update])]);
    assert_eq!(world.seen_by(clients), ["first off", "other"]);
}

#[test]
fn an_expired_update_ends_an_alert_even_hours_after_it() {
    let (mut world, clients) = world_with_two();
    let first = world.warn("first", Severe);
    world.run(10 * HOUR);
    let over =
        Alert { infos: vec![world.info(ELSEWHERE, 0)], ..world.update("over", 0.0, &[&first]) };
    world.publish_and_wait(&[&over]);
    assert_eq!(world.seen_by(clients), ["first over", ""]);
}

#[test]
fn ended_areas_hear_of_it_and_only_continuing_ones_reach_newcomers() {
    let (mut world, clients) = world_with_two();
    let first = world.alert("first", HERE);
    let infos = vec![world.info(HERE, 0), world.info(ELSEWHERE, HOUR)];
    world.publish_and_wait(&[&first, &Alert { infos, ..world.update("mixed", 0.0, &[&first]) }]);
    assert_eq!(world.seen_by(clients), ["first mixed", "mixed"]);
    assert_eq!([world.latecomer(HERE), world.latecomer(ELSEWHERE)], ["", "mixed"]);
}

#[test]
fn a_cancel_ranks_as_high_as_what_it_ends() {
    let (mut world, [client, _]) = world_with_two();
    let grave = world.warn("grave", Extreme);
    world.run(SECOND);
    world.warn("minor", Minor);
    world.publish(&world.cancel("off", &[&grave]));
    world.run(MINUTE);
    assert_eq!(world[client].alerts(), "grave off minor");
}

#[test]
fn a_publisher_cannot_end_anothers_alert_even_in_advance() {
    let (mut world, [client, _]) = world_with_two();
    let (known, coming) = (world.warn("known", Severe), world.alert("coming", HERE));
    let own = std::mem::replace(&mut world.publisher.senders.0, vec!["rival".into()]);
    let mut cancel_as_rival = |alert: &Alert| {
        let mut cancel = world.cancel(&format!("off-{}", alert.key.identifier), &[alert]);
        cancel.key.sender = "rival".into();
        world.try_publish(&cancel).map(drop).map_err(|refusal| refusal.status().0)
    };
    assert_eq!([cancel_as_rival(&known), cancel_as_rival(&coming)], [Err(403), Ok(())]);
    world.publisher.senders.0 = own;
    world.publish_and_wait(&[&coming]);
    assert_eq!(world[client].alerts(), "known coming");
}

#[test]
fn a_name_stands_for_one_text_and_a_private_message_for_nothing_public() {
    let (mut world, [client, _]) = world_with_two();
    let alert = world.warn("a", Severe);
    assert_eq!(
        world
            .try_publish(&Alert { note: "changed".into(), ..alert.clone() })
            .unwrap_err()
            .status()
            .0,
        425
    );
    world.publish_and_wait(&[
        &alert,
        &Alert { scope: Scope::Private, ..world.update("private", HERE, &[&alert]) },
    ]);
    assert_eq!([world[client].alerts(), world.latecomer(HERE)], ["a", "a"]);
}

#[test]
fn messages_that_reference_each_other_end_each_other() {
    let (mut world, [client, _]) = world_with_two();
    let b = world.update("b", HERE, &[&world.alert("a", HERE)]);
    world.publish_and_wait(&[&b, &world.update("a", HERE, &[&b])]);
    assert_eq!(world[client].alerts(), "b");
}

#[test]
fn a_restricted_cancel_that_comes_first_ends_only_what_is_not_public() {
    let (mut world, [client, _]) = world_with_two();
    let (public, restricted) = (
        world.alert("public", HERE),
        Alert { scope: Scope::Restricted, ..world.alert("restricted", HERE) },
    );
    world.publish(&Alert {
        scope: Scope::Restricted,
        ..world.cancel("over", &[&public, &restricted])
    });
    assert!(
        world.try_publish(&restricted).unwrap().iter().any(|remark| remark.contains("supersedes"))
    );
    world.publish_and_wait(&[&public]);
    assert_eq!(world[client].alerts(), "public");
}

#[test]
fn a_relay_gets_the_ends_that_it_missed_and_after_them_the_links_that_lead_there() {
    const RELAY: &str = "Supported: capcast-catch-up\nAccept: */*, multipart/mixed";
    let mut world = World::new();
    let early = world.join(Path::Tcp, HERE, RELAY);
    let (storm, flood) = (world.warn("storm", Severe), world.warn("flood", Minor));
    world.run(SECOND);
    let first = world.update("first", HERE, &[&storm]);
    let second = world.update("second", HERE, &[&first]);
    let (higher, over) =
        (world.update("higher", HERE, &[&flood]), world.cancel("over", &[&second]));
    let dry = world.cancel("dry", &[&flood, &higher]);
    [first, second, higher, over, dry].iter().for_each(|alert| world.publish(alert));
    world.run(10 * MINUTE);
    assert_eq!(world[early].alerts(), "storm over+dry second+first");

    world.restart(false);
    let [late, phone] = [RELAY, ""].map(|headers| world.join(Path::Tcp, HERE, headers));
    world[early].flow = world.new_flow(Path::Tcp);
    world.exchange(early, RELAY, "");
    world.publish(&world.cancel("unknown", &[&world.alert("unseen", HERE)]));
    world.run(MINUTE);
    let expected = ["storm over+dry second+first unknown", "over+dry unknown second+first", ""];
    assert_eq!([early, late, phone].map(|client| world[client].alerts()), expected);
}

#[test]
fn a_link_that_comes_after_its_successor_is_passed_on_to_relays_and_to_nobody_else() {
    let mut world = World::new();
    let [relay, phone] =
        ["Supported: capcast-catch-up", ""].map(|it| world.join(Path::Tcp, HERE, it));
    let storm = world.warn("storm", Severe);
    let worse = world.update("worse", HERE, &[&storm]);
    for alert in [world.cancel("over", &[&worse]), worse] {
        world.run(MINUTE);
        world.publish(&alert);
    }
    world.run(MINUTE);
    assert_eq!([relay, phone].map(|it| world[it].alerts()), ["storm over worse", "storm over"]);
}

#[test]
fn a_new_alert_goes_before_what_a_relay_has_to_catch_up_on() {
    let mut world = World::new();
    for name in ["a", "b", "c"] {
        let old = world.warn(name, Extreme);
        world.publish(&world.cancel(&format!("not-{name}"), &[&old]));
    }
    let relay = world.join(Path::Tcp, HERE, "Supported: capcast-catch-up");
    world.warn("new", Minor);
    world.run(MINUTE);
    assert_eq!(world[relay].alerts(), "not-c new not-b not-a");
}

#[test]
fn an_update_ranks_as_high_as_what_it_ends_only_for_those_who_had_that() {
    let (mut world, clients) = world_with_two();
    let (grave, mut slight) = (world.warn("grave", Extreme), world.alert("slight", ELSEWHERE));
    slight.infos[0].severity = Minor;
    world.publish(&slight);
    world.run(SECOND);
    let mut merged = world.update("merged", HERE, &[&grave, &slight]);
    merged.infos[0].severity = Minor;
    let infos = [HERE, ELSEWHERE].map(|place| world.info(place, HOUR)).into();
    [merged, Alert { infos, ..world.alert("severe", HERE) }]
        .iter()
        .for_each(|it| world.publish(it));
    assert_eq!(world.latecomer(HERE), "severe merged");
    assert_eq!(world.seen_by(clients), ["grave merged severe", "slight severe merged"]);
}

#[test]
fn the_other_half_of_a_split_warning_gets_no_all_clear_and_the_publisher_is_told() {
    let (mut world, clients) = world_with_two();
    let infos = [HERE, ELSEWHERE].map(|place| world.info(place, HOUR)).into();
    let whole = Alert { infos, ..world.alert("whole", HERE) };
    world.publish(&whole);
    world.run(SECOND);
    let there = world.update("there", ELSEWHERE, &[&whole]);
    [&there, &world.update("here", HERE, &[&whole])].into_iter().for_each(|it| world.publish(it));
    let remarks = world.try_publish(&world.cancel("off", &[&whole, &there])).unwrap();
    assert_eq!(remarks, ["still in force after this Cancel: the Update 'here'"]);
    world.run(MINUTE);
    assert_eq!(world.seen_by(clients), ["whole here", "whole here off"]);
}

#[test]
fn one_who_was_sent_both_halves_gets_no_all_clear_for_the_other_even_after_a_restart() {
    let (mut world, clients) = world_with_two();
    let infos = [HERE, ELSEWHERE].map(|place| world.info(place, HOUR)).into();
    let whole = Alert { infos, ..world.alert("whole", HERE) };
    let [there, here] =
        [("there", ELSEWHERE), ("here", HERE)].map(|(name, at)| world.update(name, at, &[&whole]));
    world.publish_and_wait(&[&whole, &there, &here, &world.cancel("off", &[&there])]);
    for has_crashed in [false, true] {
        world.run(10 * MINUTE);
        world.restart(has_crashed);
    }
    world.run(MINUTE);
    assert_eq!(world.seen_by(clients), ["whole there here", "whole there here off"]);
}

#[test]
fn a_relay_gets_the_name_and_references_of_a_held_update_that_was_cancelled() {
    let mut world = World::new();
    let [relay, phone] =
        ["Supported: capcast-catch-up", ""].map(|it| world.join(Path::Tcp, HERE, it));
    let storm = world.warn("storm", Severe);
    world.run(SECOND);
    let held = world.update("held", HERE, &[&storm]);
    world.hold(&held);
    world.publish(&world.cancel("over", &[&held]));
    world.run(MINUTE);
    assert_eq!(
        [relay, phone].map(|it| world[it].alerts()),
        ["storm over held-short", "storm over"]
    );
}

#[test]
fn a_chain_that_lists_all_its_earlier_messages_is_stored_no_larger_than_one_that_does_not() {
    let stored_bytes = |listed: usize| {
        let mut world = World::new();
        let mut chain = vec![world.warn("first", Severe)];
        for number in 0..40 {
            let earlier: Vec<_> = chain.iter().rev().take(listed).collect();
            chain.push(world.update(&number.to_string(), HERE, &earlier));
            world.publish(&chain[number + 1]);
        }
        let records = world.disk.entries.iter().filter(|(key, _)| key[0] == Table::Alerts as u8);
        records.map(|(_, value)| value.len()).sum::<usize>()
    };
    assert_eq!(stored_bytes(usize::MAX), stored_bytes(1));
}

#[test]
fn an_update_that_references_a_cancel_of_the_same_second_is_not_ended_by_it() {
    for (order, expected) in [([0, 1, 2], "storm still"), ([2, 0, 1], "storm off")] {
        let (mut world, [client, _]) = world_with_two();
        let storm = world.warn("storm", Severe);
        world.run(SECOND);
        let off = world.cancel("off", &[&storm]);
        let again = world.update("again", HERE, &[&storm, &off]);
        // Without the link between them, this one is taken to be older than the Cancel.
        let still = world.update("still", HERE, &[&storm, &again]);
        let messages = [off, again, still];
        order.into_iter().for_each(|at| world.publish(&messages[at]));
        world.run(MINUTE);
        assert_eq!(world[client].alerts(), expected);
    }
}
