//! Tests of alerts that are too large for a datagram.
//!
//! A subscriber on UDP gets such an alert in gzip, over TCP, in fragments or as a shorter copy.
//! Finding out which of those works must not hold up other subscribers or other alerts for long.

use capcast_model::time::{HOUR, MINUTE, SECOND};
use capcast_protocol::cap::Severity;
use capcast_protocol::sip::Transport::{Tcp, Udp};

use super::world::Dialling;
use super::{HERE, Path, World};

#[test]
fn gzip_then_tcp_then_fragments_then_a_shorter_copy() {
    for (accepts_gzip, dialling, bytes, expected) in [
        (true, Dialling::Taken, 6000, ("a", true, Udp, 0)),
        (false, Dialling::Taken, 200_000, ("a", false, Tcp, 1)),
        (false, Dialling::Refused, 6000, ("a", false, Udp, 1)),
        (true, Dialling::Refused, 2_000_000, ("a", true, Udp, 1)),
        (false, Dialling::Refused, 200_000, ("a-short", false, Udp, 1)),
        (false, Dialling::Refused, 0, ("a", false, Udp, 0)),
    ] {
        let mut world = World::new();
        let client =
            world.join(Path::Udp, HERE, if accepts_gzip { "Accept-Encoding: gzip" } else { "" });
        world.dialling = dialling;
        world.warn_with_sound("a", bytes, true);
        world.run(10);
        let (alerts, notice) = (world[client].alerts(), world[client].last());
        assert_eq!((&*alerts, notice.is_gzip, notice.transmissions[0].1, world.dials), expected);
        world.run(2 * HOUR);
        assert!(world.holds_nothing());
    }
}

#[test]
fn trying_tcp_delays_a_whole_crowd_by_one_second_at_most() {
    let mut world = World::new();
    let crowd: Vec<_> = (0..2000).map(|_| world.join(Path::Udp, HERE, "")).collect();
    world.dialling = Dialling::Ignored;
    world.warn_with_sound("a", 6000, false);
    let reached =
        |world: &World| crowd.iter().filter(|&&client| world[client].alerts() == "a").count();
    world.run(50);
    assert_eq!(reached(&world), 2000 - world.dials);
    world.run(SECOND);
    assert_eq!(
        (reached(&world), world.dials),
        (2000, capcast_model::limits::TCP_FALLBACK_ATTEMPTS)
    );
}

#[test]
fn a_connection_that_swallows_the_notify_is_given_up() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    world.dialling = Dialling::Swallowed;
    world.warn_with_sound("a", 6000, false);
    world.run(2 * SECOND + 100);
    let transports: Vec<_> =
        world[client].last().transmissions.iter().map(|&(_, transport)| transport).collect();
    assert_eq!((world[client].alerts(), transports), ("a".into(), vec![Tcp, Udp]));
}

#[test]
fn a_path_that_loses_fragments_gets_a_brief_copy_in_the_end() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    world.network.largest_datagram = 1472;
    world.warn_with_sound("a", 6000, false);
    world.run(2 * MINUTE);
    assert_eq!(world[client].alerts(), "a-short");
}

#[test]
fn an_alert_that_is_lost_for_its_size_holds_up_no_other() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    world.network.largest_datagram = 1472;
    world.warn_with_sound("a", 6000, false);
    world.run(SECOND);
    world.warn("b", Severity::Minor);
    world.run(8 * SECOND);
    assert_eq!(world[client].alerts(), "b");
    world.run(MINUTE);
    assert_eq!(world[client].alerts(), "b a-short");
}
