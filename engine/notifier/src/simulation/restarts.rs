//! Tests of what waits for the disk, and what comes back from it.
//!
//! No subscription may be confirmed before it is stored. After a stop or a crash, CSeqs must still
//! rise, and everyone who was sent an alert must still get its Cancel.

use capcast_model::time::{HOUR, MINUTE, SECOND};
use capcast_protocol::cap::Severity;
use capcast_records::{AlertRecord, Table};

use super::{ELSEWHERE, HERE, Path, World, filter};
use crate::storage::CSEQ_STRIDE;

#[test]
fn neither_the_200_nor_a_notify_goes_before_the_sync() {
    let mut world = World::new();
    world.disk.latency = SECOND;
    world.warn("storm", Severity::Severe);
    let client = world.add_client(Path::Tcp);
    assert_eq!(world.exchange(client, "", &filter(HERE)), 0);
    assert_eq!(world.exchange_raw(client, world[client].last_request.clone()), 0);
    assert!(world[client].notices.is_empty());
    world.run(SECOND);
    assert_eq!(
        (world[client].last_response.unwrap().1.0, &*world[client].alerts()),
        (200, "storm")
    );
}

#[test]
fn an_alert_does_not_wait_for_a_refresh_that_waits_for_the_disk() {
    let mut world = World::new();
    let client = world.join(Path::Tcp, HERE, "");
    world.disk.latency = MINUTE;
    assert_eq!(world.exchange(client, "", ""), 0);
    world.warn("storm", Severity::Severe);
    world.run(10);
    assert_eq!(world[client].alerts(), "storm");
}

#[test]
fn a_full_disk_refuses_newcomers_and_serves_the_rest() {
    let mut world = World::new();
    let (old, new) = (world.join(Path::Udp, HERE, ""), world.add_client(Path::Udp));
    world.disk.is_full = true;
    assert_eq!([world.exchange(new, "", ""), world.exchange(old, "", "")], [503, 200]);
    world.warn("storm", Severity::Severe);
    world.run(MINUTE);
    assert_eq!((&*world[old].alerts(), world[new].notices.len()), ("storm", 0));
}

#[test]
fn a_restart_finishes_the_fan_out_and_remembers_who_had_what() {
    for is_crash in [false, true] {
        let mut world = World::new();
        let [early, late, far] =
            [HERE, HERE, ELSEWHERE].map(|place| world.join(Path::Udp, place, ""));
        world[late].answer = None;
        let storm = world.warn("storm", Severity::Severe);
        world.run(SECOND);
        world.restart(is_crash);
        world[late].answer = Some((200, None));
        world.run(MINUTE);
        assert_eq!(world.exchange(early, "", &filter(ELSEWHERE)), 200);
        world.publish(&world.cancel("over", &[&storm]));
        world.restart(is_crash);
        world.publish(&storm);
        world.run(MINUTE);
        assert_eq!(
            [early, late, far].map(|client| world[client].alerts()),
            ["storm over", "storm over", ""]
        );
    }
}

#[test]
fn a_crash_before_the_checkpoint_loses_no_all_clear() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    world.run(SECOND);
    let storm = world.warn("storm", Severity::Severe);
    world.run(10);
    world.publish(&world.cancel("over", &[&storm]));
    world.restart(true);
    world.run(MINUTE);
    assert_eq!(world[client].alerts(), "storm over");
}

#[test]
fn cseq_rises_over_more_notifies_than_one_stride_and_over_restarts_without_a_write() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, ";min-rate=0.2\nExpires: 86400");
    world.run(7 * HOUR);
    assert!(world[client].notices.len() > CSEQ_STRIDE as usize);
    for _ in 0..3 {
        let before = world[client].notices.len();
        world.restart(true);
        world.run(MINUTE);
        assert!(world[client].notices.len() > before + 5);
    }
    assert!(world[client].notices.values().is_sorted_by_key(|notice| notice.at()));
}

#[test]
fn one_who_has_left_stays_gone() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    assert_eq!(world.exchange(client, "Expires: 0", ""), 200);
    world.restart(true);
    assert_eq!(world.exchange(client, "", ""), 481);
}

#[test]
fn an_all_clear_outlasts_a_crash_during_which_the_alert_expired() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "Expires: 86400");
    world.run(SECOND);
    let storm = world.warn("storm", Severity::Severe);
    world.run(10);
    world.now = world.now + 2 * HOUR;
    world.restart(true);
    world.run(MINUTE);
    world.publish(&world.cancel("over", &[&storm]));
    world.run(MINUTE);
    assert_eq!(world[client].alerts(), "storm over");
}

#[test]
fn refreshing_does_not_grow_the_log_and_rewriting_it_keeps_exactly_those_who_stay() {
    let mut world = World::new();
    let [busy, quiet, leaver] =
        [Path::Udp, Path::Proxy, Path::Udp].map(|path| world.join(path, HERE, ""));
    let logged = |world: &World| world.disk.pages.iter().map(Vec::len).sum::<usize>();
    let at_first = logged(&world);
    assert_eq!(world.exchange(leaver, "Expires: 0", ""), 200);
    for round in 0..100 {
        assert_eq!(world.exchange(busy, "", ""), 200);
        assert!(logged(&world) < 4 * at_first);
        if round % 7 == 0 {
            world.restart(true);
        }
    }
    world.warn("storm", Severity::Severe);
    world.run(MINUTE);
    assert_eq!([busy, quiet, leaver].map(|client| world[client].alerts()), ["storm", "storm", ""]);
}

#[test]
fn a_verification_is_stored_for_the_flow_that_it_was_made_on_and_no_later_one() {
    let mut world = World::with(0, |settings| settings.outdated_log_bytes = 1 << 20);
    let [stayer, mover] = [(); 2].map(|()| world.join(Path::Udp, HERE, ""));
    world.run(SECOND);
    (world[mover].flow, world[mover].answer) = (world.new_flow(Path::Udp), None);
    assert_eq!(world.exchange(mover, "", ""), 200);
    world.restart(true);
    world.warn("storm", Severity::Severe);
    world.run(10 * SECOND);
    assert_eq!([stayer, mover].map(|client| world[client].alerts()), ["storm", ""]);
    assert_eq!(world[stayer].notices.len(), 2);
}

#[test]
fn refreshes_during_an_outage_are_written_once_when_it_ends() {
    let mut world = World::with(0, |settings| settings.outdated_log_bytes = 1 << 20);
    let client = world.join(Path::Udp, ELSEWHERE, "");
    world.run(SECOND);
    let (pages, record_bytes) = (world.disk.pages.len(), world.disk.pages[0].len());
    world.disk.is_full = true;
    (0..20).for_each(|_| assert_eq!(world.exchange(client, "", &filter(HERE)), 200));
    world.disk.is_full = false;
    world.run(SECOND);
    assert!(
        world.disk.pages.len() == pages + 1 && world.disk.pages[pages].len() < 2 * record_bytes
    );
    world.restart(true);
    world.warn("storm", Severity::Severe);
    world.run(MINUTE);
    assert_eq!(world[client].alerts(), "storm");
}

/// Leaves what a store has whose records lack their places in the graph: all share one recipient
/// list, and there is none of a message that was only held.
fn drop_the_graph(world: &mut World) {
    let now = world.moment();
    world.disk.write(world.notifier.take_writes(now));
    let mut entries = std::collections::BTreeMap::new();
    for (mut key, mut value) in std::mem::take(&mut world.disk.entries) {
        if key[0] == Table::Alerts as u8 {
            let (record, _) = AlertRecord::decode(&value).unwrap();
            if record.digest.is_none() && record.retired_by.is_none() {
                continue;
            }
            value = postcard::to_stdvec(&AlertRecord { recipient_list: 1, ..record }).unwrap();
        } else if key[0] == Table::RecipientLists as u8 {
            key.splice(1..1, 1_u32.to_be_bytes());
        }
        entries.insert(key, value);
    }
    world.disk.entries = entries;
}

#[test]
fn chains_are_made_up_from_records_that_lack_their_places_in_the_graph() {
    for cancelled in ["first", "third", "held"] {
        let mut world = World::new();
        let moved = world.join(Path::Proxy, HERE, "");
        let first = world.warn("first", Severity::Severe);
        world.run(SECOND);
        world[moved].answer = None;
        let second = world.update("second", ELSEWHERE, &[&first]);
        let third = world.update("third", ELSEWHERE, &[&first, &second]);
        let held = world.update("held", ELSEWHERE, &[&third]);
        [&second, &third].into_iter().for_each(|it| world.publish(it));
        world.hold(&held);
        // By now only the last has its body.
        world.run(3 * MINUTE);
        drop_the_graph(&mut world);
        (0..2).for_each(|_| world.restart(false));
        // As the holds do when they are restored.
        world.hold(&held);

        let named = [first, third, held].into_iter().find(|it| it.key.identifier == cancelled);
        world.publish(&world.cancel("off", &[&named.unwrap()]));
        world[moved].answer = Some((200, None));
        world.exchange(moved, "", &filter(-90.0));
        let newcomer = world.join(Path::Proxy, ELSEWHERE, "");
        world.run(MINUTE);
        assert_eq!(
            [moved, newcomer].map(|it| world[it].alerts()),
            ["first off", ""],
            "{cancelled}"
        );
    }
}
