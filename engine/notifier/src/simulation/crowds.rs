//! Tests with crowds so large that they take other code than small ones do.
//!
//! Their fan-outs are sorted by slot and take many slices, and their recipient lists are kept as
//! bits. The tests change subscriptions while that is under way.

use capcast_model::time::{MINUTE, SECOND};
use capcast_protocol::cap::Severity;

use super::{ELSEWHERE, HERE, Path, World, filter};

/// Gives the world with the storm's recipients all found, and the last of them not yet sent to.
fn halfway() -> (World, usize) {
    let mut world = World::new();
    let last = (0..6000).map(|_| world.join(Path::Tcp, HERE, "")).last().unwrap();
    world.run(SECOND);
    let untold = |world: &World, range: std::ops::Range<usize>| {
        range.rev().find(|&client| world[client].notices.len() == 1)
    };
    world.warn("storm", Severity::Severe);
    while untold(&world, 0..100).is_some() {
        assert!(world.step());
    }
    let untold = untold(&world, 0..last).unwrap();
    (world, untold)
}

impl World {
    /// Without the fan-out getting any further meanwhile.
    fn subscribe_at_once(&mut self, client: usize, headers: &str, filter: &str) {
        self.subscribe(client, headers, filter);
        self.now = self.now + 1;
        self.deliver_what_is_due();
    }
}

#[test]
fn one_who_moves_away_after_being_found_is_not_sent_the_alert() {
    let (mut world, mover) = halfway();
    world.subscribe_at_once(mover, "", &filter(ELSEWHERE));
    world.subscribe_at_once(mover - 1, "", &filter(HERE));
    world.run(MINUTE);
    for (number, client) in world.clients.iter().enumerate() {
        assert_eq!(client.alerts(), if number == mover { "" } else { "storm" });
    }
}

#[test]
fn a_graver_alert_overtakes_and_the_lesser_is_still_finished() {
    let (mut world, untold) = halfway();
    world.warn("tornado", Severity::Extreme);
    world.run(MINUTE);
    assert_eq!(
        [0, untold].map(|client| world[client].alerts()),
        ["storm tornado", "tornado storm"]
    );
    assert!(world.clients.iter().all(|client| client.alerts().len() == "storm tornado".len()));
}

#[test]
fn a_cancel_follows_the_recipient_list_but_not_to_those_who_took_over_its_slots() {
    let mut world = World::new();
    let crowd: Vec<_> = (0..300).map(|_| world.join(Path::Tcp, HERE, "")).collect();
    let storm = world.warn("storm", Severity::Severe);
    world.run(MINUTE);
    let (leavers, stayers) = crowd.split_at(150);
    leavers.iter().for_each(|&client| assert_eq!(world.exchange(client, "Expires: 0", ""), 200));
    assert_eq!(world.exchange(stayers[0], "", &filter(ELSEWHERE)), 200);
    let strangers: Vec<_> = leavers.iter().map(|_| world.join(Path::Tcp, ELSEWHERE, "")).collect();
    assert_eq!(world.notifier.subscriptions.table().end(), 300);
    world.publish(&world.cancel("over", &[&storm]));
    world.run(MINUTE);
    assert!(stayers.iter().all(|&client| world[client].alerts() == "storm over"));
    assert!(strangers.iter().all(|&client| world[client].alerts().is_empty()));
}
