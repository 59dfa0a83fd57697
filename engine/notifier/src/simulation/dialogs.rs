//! Tests of a subscription's life: subscribing, refreshing, fetching and leaving.
//!
//! They also cover retransmitted requests, changes of filter, and the limits on how many may
//! subscribe.

use capcast_model::flow::Flow;
use capcast_model::time::{HOUR, MINUTE, SECOND};
use capcast_protocol::cap::Severity::Severe;
use capcast_protocol::cap::Status;

use super::{ELSEWHERE, HERE, Path, World, filter, filter_set};

fn states(world: &World, client: usize) -> Vec<(&str, usize)> {
    world[client].notices.values().map(|notice| (&*notice.state, notice.alerts.len())).collect()
}

const ACTIVE: &str = "active;expires=3600";
const FINAL: &str = "terminated;reason=timeout";

#[test]
fn only_a_direct_connection_gets_an_alert_before_it_has_answered() {
    let mut world = World::new();
    world.warn("a", Severe);
    let [udp, proxied, tcp] =
        [Path::Udp, Path::Proxy, Path::Tcp].map(|path| world.join(path, HERE, ""));
    let relayed = world.join(Path::Tcp, HERE, "Via: SIP/2.0/UDP phone.example");
    for client in [udp, proxied, relayed] {
        assert_eq!(states(&world, client), [(ACTIVE, 0), (ACTIVE, 1)]);
    }
    assert_eq!(states(&world, tcp), [(ACTIVE, 1)]);
}

#[test]
fn a_fetch_is_verified_first_where_it_must_be() {
    let mut world = World::new();
    world.warn("a", Severe);
    world.warn("b", Severe);
    let fetch = "Expires: 0\nAccept: application/*, multipart/mixed";
    let [udp, tcp] = [Path::Udp, Path::Tcp].map(|path| world.join(path, HERE, fetch));
    assert_eq!(world.exchange_raw(udp, world[udp].last_request.clone()), 200);
    world.run(3 * MINUTE);
    assert_eq!(states(&world, udp), [("pending;expires=0", 0), (FINAL, 2)]);
    assert_eq!(states(&world, tcp), [(FINAL, 2)]);
    assert!(world.holds_nothing());
}

#[test]
fn a_subscription_ends_on_time_unless_it_is_refreshed() {
    let mut world = World::new();
    let [lapsing, refreshing] = [(); 2].map(|()| world.join(Path::Udp, HERE, "Expires: 60"));
    world.run(50 * SECOND);
    world.exchange(refreshing, "Expires: 4294967296", "");
    world.run(HOUR);
    assert!(
        world[lapsing].last().state == FINAL
            && (60_000..61_000).contains(&world[lapsing].gaps(|_| true)[0])
    );
    assert_eq!(world[refreshing].last().state, "active;expires=86400");
    assert_eq!(world.exchange(lapsing, "", ""), 481);
}

#[test]
fn copies_of_a_request_are_told_from_new_ones() {
    let mut world = World::new();
    let client = world.join(Path::Udp, HERE, "");
    let first = String::from_utf8(world[client].last_request.clone()).unwrap();
    let mut status = |old, new| world.exchange_raw(client, first.replace(old, new).into_bytes());
    assert_eq!(status("", ""), 200);
    assert_eq!(status("z9hG4bK", "z9hG4bKfork"), 482);
    assert_eq!(status("SUBSCRIBE", "CANCEL"), 200);
    assert_eq!(status("alerts.example>", "alerts.example>;tag=0123456789abcdef"), 481);
    assert_eq!(world.exchange(client, ";id=second", ""), 403);
    assert_eq!(world.exchange(client, "", ""), 200);
    world[client].cseq = 1;
    assert_eq!(world.exchange(client, "", ""), 500);
    assert_eq!(world[client].notices.len(), 2);
}

#[test]
fn a_client_may_start_over_with_the_same_call() {
    let mut world = World::new();
    let client = world.join(Path::Udp, ELSEWHERE, "");
    world[client].remote_tag = None;
    assert_eq!(world.exchange(client, "", &filter(HERE).replace("id=\"1\"", "id=\"2\"")), 200);
    world.warn("a", Severe);
    world.run(SECOND);
    assert_eq!(
        (
            world[client].alerts(),
            world[client].notices.len(),
            world.notifier.subscriptions.table().len()
        ),
        ("a".into(), 3, 1)
    );
}

#[test]
fn filters_change_as_rfc_4660_says() {
    let mut world = World::new();
    let (client, other_id) =
        (world.join(Path::Tcp, ELSEWHERE, ""), filter(HERE).replace("id=\"1\"", "id=\"2\""));
    let for_domain =
        |domain: &str| filter(ELSEWHERE).replace("id=\"1\"", &format!("id='d' domain='{domain}'"));
    // Each change, its status, and whether an alert for here then arrives.
    for (number, (change, status, arrives)) in (0..).zip([
        (String::new(), 200, false),
        (other_id.clone(), 488, false),
        (filter(HERE).replace("0 10", "95 10"), 488, false),
        (filter_set("<filter id='1' enabled='false'/>"), 200, true),
        (filter_set("<filter id='1'/>"), 200, false),
        (filter(HERE), 200, true),
        (for_domain("alerts.example"), 200, true),
        (filter_set("<filter id='1' remove='true'/>"), 200, false),
        (filter_set("<filter id='d' remove='1'/>"), 200, true),
        (for_domain("other.example"), 200, true),
        (filter_set("<filter id='9'/>"), 488, true),
        (filter(ELSEWHERE), 200, false),
        (
            other_id.replace("</filter-set>", "<filter id='1' remove='true'/></filter-set>"),
            200,
            true,
        ),
    ]) {
        assert_eq!(world.exchange(client, "", &change), status, "{change}");
        let mut alert = world.alert(&format!("n{number}."), HERE);
        alert.infos = vec![world.info(HERE, 9 * SECOND)];
        world.publish(&alert);
        world.run(10 * SECOND);
        assert_eq!(world[client].alerts().contains(&alert.key.identifier), arrives, "{change}");
    }
}

#[test]
fn moving_away_drops_what_is_waiting_and_moving_back_repeats_nothing() {
    let mut world = World::new();
    let client = world.join(Path::Tcp, HERE, "");
    world.warn("a", Severe);
    world.warn("b", Severe);
    world.run(SECOND);
    world.exchange(client, "", &filter(ELSEWHERE));
    world.run(MINUTE);
    assert_eq!(world[client].alerts(), "a");
    world.exchange(client, "", &filter(HERE));
    world.run(MINUTE);
    assert_eq!(world[client].alerts(), "a b");
}

#[test]
fn drills_and_live_alerts_never_mix() {
    let mut world = World::new();
    let (public, drills) = (world.join(Path::Tcp, HERE, ""), world.add_client(Path::Tcp));
    world[drills].user = "drills";
    world.exchange(drills, "", "");
    let live = world.warn("live", Severe);
    world.publish(&capcast_protocol::cap::Alert {
        status: Status::Test,
        ..world.update("test", HERE, &[&live])
    });
    world.run(MINUTE);
    let late = world.join(Path::Tcp, HERE, "");
    assert_eq!(
        [public, drills, late].map(|client| world[client].alerts()),
        ["live", "test", "live"]
    );
}

#[test]
fn an_address_has_a_limit_and_gets_its_room_back() {
    let mut world = World::new();
    let (flow, mut statuses): (Flow, Vec<_>) = (world.new_flow(Path::Tcp), Vec::new());
    for _ in 0..4097 {
        let client = world.add_client(Path::Tcp);
        world[client].flow = flow.clone();
        statuses.push(world.exchange(client, "", ""));
    }
    assert_eq!(statuses.iter().position(|&status| status == 503), Some(4096));
    world.exchange(0, "Expires: 0", "");
    assert_eq!(world.exchange(4096, "", ""), 200);
}

#[test]
fn a_full_shard_refuses_newcomers_but_not_refreshes() {
    let mut world = World::with(0, |settings| settings.subscriptions_per_shard = 1);
    let (first, second) = (world.join(Path::Proxy, HERE, ""), world.add_client(Path::Proxy));
    assert_eq!([second, first].map(|client| world.exchange(client, "", "")), [503, 200]);
}
