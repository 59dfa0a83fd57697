//! Proves that the nodes of a cluster share alerts and take over each other's subscribers, through
//! crashes and the loss of NATS. Each node has its own port on loopback, and a test stands in for
//! anycast by choosing among them.

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use capcast_client::Publication;
use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{Name, Value};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::guards::order;
use crate::harness::{
    Agent, Nats, PASSWORD, Phone, SQUARE, Server, alert, cancel, eventually, large_alert, refusal,
};

const DUTY: &str = "Authorization: Basic ZHV0eTpvbiBjYWxs\r\n";

fn await_replication(node: &Server) {
    std::thread::sleep(Duration::from_millis(1200));
    node.expect_metric(r#"capcast_cluster_unshared_bytes{of="subscriptions"} 0"#);
}

#[test]
fn alerts_tags_and_cancels_work_across_nodes_and_a_newcomer_catches_up() {
    let Some(nats) = Nats::start() else { return };
    let [a, b] = nats.pair("", "");
    let mut watches = [&a, &b].map(|node| node.watch(&["--at", "50,8"]));
    let (storm, large) = (alert("storm", SQUARE), large_alert("large", 2_000_000));
    assert_eq!(a.publish(&storm).warnings, [""; 0]);
    b.publish(&storm);
    assert_eq!(refusal(b.try_publish(storm.replace("Valley", "Hill"))).0, 425);
    watches.iter_mut().for_each(|watch| drop(watch.expect(",storm,", 1)));
    eventually(|| {
        a.request("GET /api/v1/alerts", DUTY)
            .contains(r#""matched":2,"sent":2,"confirmed":2"#)
            .then_some(())
    });

    let tag = a.publish(alert("brief", "<circle>0,0 1</circle>")).entity_tag;
    let withdraw = |node: &Server| {
        node.publisher("alerts").publish(Publication {
            entity_tag: tag.as_deref(),
            expires: Some(0),
            ..Publication::default()
        })
    };
    withdraw(&b).unwrap();
    assert_eq!(refusal(withdraw(&a)).0, 412);
    b.publish(cancel("storm", &storm));
    watches
        .iter_mut()
        .for_each(|watch| assert_eq!(watch.expect(",not-storm,", 1).matches("ALERT").count(), 1));

    b.publish(&large);
    let newcomer = nats.node("c", "", "");
    assert!(
        Agent::tcp(newcomer.address)
            .subscribe("Accept: multipart/mixed, application/cap+xml")
            .body()
            == large.as_bytes()
    );
}

#[test]
fn a_nonce_from_one_node_works_once_on_any() {
    let Some(nats) = Nats::start() else { return };
    let [mut a, mut b] = nats.pair("", "").map(|node| (Agent::tcp(node.address), node));
    let publish = |agent: &mut Agent, name, header: &str| {
        let request = agent.compose(
            "PUBLISH",
            &format!("Content-Type: application/cap+xml\n{header}"),
            &alert(name, SQUARE),
        );
        agent.exchange(request)
    };
    let asked = publish(&mut a.0, "true", "");
    let answer = Challenge::parse(asked.header(Name::WwwAuthenticate))
        .unwrap()
        .answer(("met", PASSWORD), ("PUBLISH", "sip:alerts@alerts.example"), "c")
        .to_text();
    let header = format!("Authorization: {answer}");
    assert_eq!(
        [
            publish(&mut b.0, "true", &header).status(),
            publish(&mut a.0, "forged", &header).status()
        ],
        [200, 401]
    );
}

#[test]
fn limits_holds_and_suspensions_count_the_whole_cluster() {
    let Some(nats) = Nats::start() else { return };
    let [a, b] = nats.pair("", "max_recipients = 2\napprove_above = 1\nmax_per_minute = 2");
    let mut watches = [&a, &b].map(|node| node.watch(&["--at", "50,8"]));
    let _third = b.watch(&["--at", "40,8"]);
    let wide = refusal(a.try_publish(alert("wide", "<circle>45,8 900</circle>")));
    assert!(wide.0 == 403 && wide.1.contains("reach 3 "), "{wide:?}");
    assert!(a.publish(alert("held", SQUARE)).is_held);
    assert_eq!(
        [&b, &a].map(|node| order(node, &format!("alerts/{}/release", a.alert_id(1)))),
        [200, 409]
    );
    watches.iter_mut().for_each(|watch| drop(watch.expect(",held,", 1)));

    b.publish(alert("second", "<circle>0,0 1</circle>"));
    assert_eq!(refusal(a.try_publish(alert("third", "<circle>0,0 1</circle>"))).0, 503);
    order(&a, "publishers/met/suspend");
    assert!(refusal(b.try_publish(alert("fourth", SQUARE))).1.contains("suspended"));
}

#[test]
fn an_answer_is_passed_to_the_owner_and_a_refresh_takes_the_dialog_over() {
    let Some(nats) = Nats::start() else { return };
    let [a, b] = nats.pair("", "");
    let (mut phone, storm) = (Phone::subscribe(&a), alert("storm", SQUARE));
    b.publish(&storm);
    phone.expect("storm", &a, &b);
    a.expect_metric(r#"capcast_notifies_total{outcome="confirmed"} 1"#);

    // A stale refresh moves nothing, and a dialog that nobody has is said to be gone.
    phone.cseq = 0;
    phone.request = phone.request.replace("z9hG4bK", "z9hG4bKx");
    assert_eq!(phone.refresh(&b).status(), 500);
    b.expect_metric("capcast_subscriptions 0");
    assert_eq!(phone.refresh(&b).status(), 200);
    assert_eq!(phone.notify(&b), (String::new(), b.address));
    a.expect_metric("capcast_subscriptions 0");
    a.publish(cancel("storm", &storm));
    phone.expect("not-storm", &b, &b);

    phone.request = phone.request.replace("Content-Length", "Expires: 0\r\nContent-Length");
    assert_eq!(phone.refresh(&a).status(), 200);
    b.expect_metric("capcast_subscriptions 0");
    assert_eq!(phone.refresh(&b).status(), 481);
}

#[test]
fn a_dead_nodes_subscribers_are_taken_over_and_it_stands_down_when_it_returns() {
    let Some(nats) = Nats::start() else { return };
    let [mut a, b] = nats.pair("trusted_proxies = ['127.0.0.2']", "");
    let (mut phone, mut direct) = (Phone::subscribe(&a), Agent::tcp(a.address));
    let dialog = direct.compose("SUBSCRIBE", "", "");
    let to = direct.exchange(&dialog).header(Name::To).to_owned();
    let listener = TcpListener::bind("127.0.0.2:0").unwrap();
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket
        .bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into())
        .and_then(|()| socket.connect(&a.address.into()))
        .unwrap();
    let mut proxy = Agent::over(socket);
    proxy.subscribe(&format!(
        "Record-Route: <sip:{};transport=tcp;lr>",
        listener.local_addr().unwrap()
    ));

    let old = alert("old", SQUARE);
    direct.notify();
    b.publish(&old);
    phone.expect("old", &a, &a);
    assert!([&mut direct, &mut proxy].map(Agent::alert) == [&*old; 2]);
    await_replication(&a);
    a.process.kill();
    b.publish(alert("new", SQUARE));
    assert_eq!(phone.refresh(&b).status(), 500, "never a false 481");

    phone.expect("new", &b, &b);
    assert!(Agent::over(listener.accept().unwrap().0.into()).alert().contains(">new<"));
    let mut direct = Agent::tcp(b.address);
    let refresh = dialog
        .replace("To: <sip:alerts@alerts.example>", &format!("To: {to}"))
        .replace("CSeq: 1", "CSeq: 2");
    let (status, owed) = direct.refresh_for_alert(refresh);
    assert!(status == 200 && owed.contains(">new<"), "{status} {owed}");

    a.restart();
    a.expect_metric("capcast_subscriptions 0");
    a.expect_metric(r#"capcast_notifies_total{outcome="sent"} 0"#);
    a.publish(cancel("old", &old));
    phone.expect("not-old", &b, &a);
}

#[test]
fn a_node_that_is_stopped_hands_over_at_once_and_so_does_its_successor() {
    let Some(nats) = Nats::start() else { return };
    let [mut a, mut b] = nats.pair("", "");
    let mut phone = Phone::subscribe(&a);
    a.publish(alert("first", SQUARE));
    phone.expect("first", &a, &a);
    a.stop();
    b.publish(alert("second", SQUARE));
    phone.expect("second", &b, &b);
    a.start_again();
    a.process.expect(" ready ", 1);
    b.stop();
    a.publish(alert("third", SQUARE));
    phone.expect("third", &a, &a);
    assert!(![&a, &b].iter().any(|node| node.process.output().contains("for a crash")));
}

#[test]
fn without_nats_a_node_serves_says_so_and_catches_up_even_after_a_crash() {
    let Some(mut nats) = Nats::start() else { return };
    let [mut a, b] = nats.pair("", "max_recipients = 100");
    let [mut here, mut there] = [&a, &b].map(Phone::subscribe);
    [&b, &a, &a].into_iter().for_each(await_replication);
    nats.process.signal(Signal::SIGSTOP);
    for (node, phone, name) in [(&a, &mut here, "west"), (&b, &mut there, "east")] {
        let warnings = node.publish(alert(name, SQUARE)).warnings.concat();
        assert!(warnings.contains("cut off") && warnings.contains("estimate"), "{warnings}");
        phone.expect(name, node, node);
        node.expect_metric("capcast_cluster_connected 0");
    }
    assert_eq!(here.refresh(&b).status(), 500);
    nats.process.kill();
    a.process.kill();
    a.start_again();
    a.process.expect("/readyz says no", 1);
    assert!(a.get("/readyz").contains(" 503 "));
    let document = alert("count", SQUARE);
    let dry_run =
        Publication { document: document.as_bytes(), dry_run: true, ..Publication::default() };
    assert_eq!(a.publisher("alerts").publish(dry_run).unwrap().recipients, Some(2));

    nats.resume();
    there.expect("west", &b, &b);
    // The crash may have come before its acknowledgement was stored.
    while !here.notify(&a).0.contains(">east<") {}
    eventually(|| a.get("/readyz").contains(" 200 ").then_some(()));
}

#[test]
fn when_nats_has_lost_everything_the_nodes_state_it_again() {
    let Some(mut nats) = Nats::start() else { return };
    let mut a = nats.node("a", "", "");
    let mut phone = Phone::subscribe(&a);
    a.publish(alert("storm", SQUARE));
    phone.expect("storm", &a, &a);
    nats.process.kill();
    nats.folder = TempDir::new().unwrap();
    nats.resume();
    a.process.expect("caught up", 2);
    let b = nats.node("b", "", "");
    assert!(b.watch(&[]).expect(",storm,", 1).contains("Take shelter"));
    a.process.expect("cleared out", 1);
    await_replication(&a);
    await_replication(&a);
    a.stop();
    assert_eq!(
        eventually(|| Some(phone.refresh(&b).status()).filter(|&status| status != 500)),
        200
    );
}

#[test]
fn after_a_partition_a_cancel_finds_its_recipients_and_a_connection_keeps_its_node() {
    let Some(nats) = Nats::start() else { return };
    let ((a, cable), mut b) = (nats.distant_node("a"), nats.node("b", "", ""));
    let (mut phone, mut direct) = (Phone::subscribe(&a), a.watch(&[]));
    await_replication(&a);
    cable.set_cut(true);
    b.process.expect("took over", 1);
    let wrong = alert("wrong", SQUARE);
    a.publish(&wrong);
    phone.expect("wrong", &a, &a);
    b.publish(cancel("wrong", &wrong));

    cable.set_cut(false);
    phone.expect("not-wrong", &b, &b);
    direct.expect(",not-wrong,", 1);
    [&a, &b].iter().for_each(|node| node.expect_metric("capcast_subscriptions 1"));
}

#[test]
fn a_successor_sends_a_recent_alert_whose_publication_has_been_replaced() {
    let Some(nats) = Nats::start() else { return };
    let [mut a, b] = nats.pair("", "");
    let mut phone = Phone::subscribe(&a);
    await_replication(&a);
    a.process.kill();
    let (tag, other) = (
        b.publish(alert("storm", SQUARE)).entity_tag,
        alert("other", SQUARE).replace("Severe", "Minor"),
    );
    let replacement = Publication {
        document: other.as_bytes(),
        entity_tag: tag.as_deref(),
        ..Publication::default()
    };
    b.publisher("alerts").publish(replacement).unwrap();
    phone.expect("storm", &b, &b);
}
