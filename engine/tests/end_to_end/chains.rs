//! Proves that holds, jurisdictions, feeds, relays and the cluster all go by the graph of references.

use capcast_client::{Error, Publication, Publisher, Receipt};

use crate::guards::{OPERATORS, order};
use crate::harness::{Nats, PASSWORD, Server, alert, cancel, eventually, refusal, update};

const NORTH: &str = "<polygon>51,8 51,9 52,9 52,8 51,8</polygon>";
const SOUTH: &str = "<polygon>49,8 49,9 50,9 50,8 49,8</polygon>";
const BOTH: &str = "<polygon>49,8 49,9 52,9 52,8 49,8</polygon>";
const IN_NORTH: [&str; 2] = ["--at", "51.5,8.5"];
const IN_SOUTH: [&str; 2] = ["--at", "49.5,8.5"];

/// `national` and `regional` add guards to the two publishers.
fn with_regional(national: &str, regional: &str) -> Server {
    let north = br#"{"type":"Polygon","coordinates":[[[8,51],[9,51],[9,52],[8,52],[8,51]]]}"#;
    let more = format!(
        "{national}\n[[publisher]]\nname = 'regional'\npassword = '{PASSWORD}'\n\
         senders = ['*@agency.example']\njurisdiction = 'north.json'\n{regional}\n{OPERATORS}"
    );
    Server::start_on("127.0.0.1", "", &more, &[("north.json", north)])
}

fn publish_regionally(server: &Server, document: &str, dry_run: bool) -> Result<Receipt, Error> {
    let publisher = Publisher { name: "regional".into(), ..server.publisher("alerts") };
    publisher.publish(Publication { document: document.as_bytes(), dry_run, ..Default::default() })
}

fn expect_states(server: &Server, active: u32, held: u32) {
    server.expect_metric(&format!(r#"capcast_alerts{{state="active"}} {active}"#));
    server.expect_metric(&format!(r#"capcast_alerts{{state="held"}} {held}"#));
}

#[test]
fn the_cancel_of_a_held_or_rejected_update_passes_the_rate_and_ends_the_alert_even_downstream() {
    for is_rejected in [false, true] {
        let guards = format!("approve_above = 1\nmax_per_minute = 2\n{OPERATORS}");
        let mut source = Server::start_with("", &guards);
        let relayed = format!(
            "[[publisher]]\nname = 'abroad'\nsenders = ['*']\n[[upstream]]\nname = 'up'\n\
             publisher = 'abroad'\nuri = 'sip:alerts@{}'",
            source.address
        );
        let relay = Server::start_with("", &relayed);
        relay.expect_metric(r#"capcast_relay_stalled{relay="up"} 0"#);
        let (mut north, _south) = (relay.watch(&IN_NORTH), source.watch(&IN_SOUTH));
        let storm = alert("storm", NORTH);
        let wider = update("wider", ("storm", &storm), BOTH);
        assert!(!source.publish(&storm).is_held && source.publish(&wider).is_held);
        north.expect(",storm,", 1);
        if is_rejected {
            assert_eq!(order(&source, "alerts/2/reject"), 200);
            source.restart();
        }
        assert!(!source.publish(cancel("wider", &wider)).is_held);
        assert!(!north.expect(",not-wider,", 1).contains("UPDATE"));
        [&source, &relay].into_iter().for_each(|server| expect_states(server, 0, 0));
    }
}

#[test]
fn a_second_publishers_copy_adds_its_reach_for_good_and_the_first_may_then_not_end_it() {
    let mut server = with_regional("", "");
    let (mut north, mut south) = (server.watch(&IN_NORTH), server.watch(&IN_SOUTH));
    let storm = alert("storm", BOTH);
    publish_regionally(&server, &storm, false).unwrap();
    north.expect(",storm,", 1);
    server.publish(&storm);
    south.expect(",storm,", 1);
    assert_eq!(north.output().matches(",storm,").count(), 1);
    assert_eq!(publish_regionally(&server, &storm, true).unwrap().recipients, Some(0));

    server.restart();
    server.watch(&IN_SOUTH).expect(",storm,", 1);
    let ends = [cancel("storm", &storm), update("less", ("storm", &storm), NORTH)];
    for (document, dry_run) in ends.iter().flat_map(|it| [(it, true), (it, false)]) {
        let (status, warnings) = refusal(publish_regionally(&server, document, dry_run));
        assert!(status == 403 && warnings.contains("outside this publisher's"), "{warnings}");
    }
    let local = alert("local", NORTH);
    server.publish(&local);
    publish_regionally(&server, &cancel("local", &local), false).unwrap();
    expect_states(&server, 1, 0);
}

#[test]
fn each_publishers_copy_goes_by_its_own_guards() {
    let server = with_regional("approve_above = 1", "");
    let (mut north, mut south) = (server.watch(&IN_NORTH), server.watch(&IN_SOUTH));
    let storm = alert("storm", BOTH);
    assert!(server.publish(&storm).is_held);
    assert!(!publish_regionally(&server, &storm, false).unwrap().is_held);
    north.expect(",storm,", 1);
    expect_states(&server, 1, 1);
    assert!(!south.output().contains("storm"));
    assert_eq!(refusal(publish_regionally(&server, &cancel("storm", &storm), false)).0, 403);
    assert_eq!(order(&server, "alerts/1/release"), 200);
    south.expect(",storm,", 1);

    let server = with_regional("", "approve_above = 0");
    let mut north = server.watch(&IN_NORTH);
    assert!(publish_regionally(&server, &storm, false).unwrap().is_held);
    assert!(!server.publish(&storm).is_held);
    north.expect(",storm,", 1);
    expect_states(&server, 1, 0);
}

#[test]
fn a_regional_publisher_cannot_end_a_national_alert_through_its_held_update() {
    let server = with_regional("approve_above = 1", "");
    let whole = alert("whole", BOTH);
    assert!(!server.publish(&whole).is_held);
    let _both = [IN_NORTH, IN_SOUTH].map(|place| {
        let mut watcher = server.watch(&place);
        watcher.expect(",whole,", 1);
        watcher
    });
    let less = update("less", ("whole", &whole), NORTH);
    assert!(server.publish(&less).is_held);
    let (status, warnings) = refusal(publish_regionally(&server, &cancel("less", &less), false));
    assert!(status == 403 && warnings.contains("whole"), "{warnings}");
    expect_states(&server, 1, 1);
}

#[test]
fn a_copy_that_comes_after_the_end_earns_a_warning() {
    let (server, storm) = (with_regional("", ""), alert("storm", BOTH));
    for document in [&storm, &cancel("storm", &storm)] {
        publish_regionally(&server, document, false).unwrap();
    }
    assert!(server.publish(&storm).warnings.concat().contains("supersedes this one"));
}

#[test]
fn a_feed_has_no_all_clear_for_the_half_of_a_warning_that_goes_on() {
    let mut server = Server::start_with("", "[http]\nlisten = '127.0.0.1:0'");
    let whole = alert("whole", BOTH);
    let [south, north] = [("south", SOUTH), ("north", NORTH)]
        .map(|(name, area)| update(name, ("whole", &whole), area));
    [&whole, &south, &north, &cancel("south", &south)]
        .into_iter()
        .for_each(|it| drop(server.publish(it)));
    for _ in 0..2 {
        let has_cancel = ["51.5", "49.5"].map(|latitude| {
            let path = format!("GET /feeds/alerts.atom?lat={latitude}&lon=8.5");
            server.public(&path, "", b"").text().contains("<title>Cancel")
        });
        assert_eq!(has_cancel, [false, true]);
        server.restart();
    }
}

#[test]
fn a_reference_that_abbreviates_its_own_sender_ends_the_alert_in_either_order() {
    let server = Server::start();
    let [early, late] = ["early", "late"].map(|name| alert(name, NORTH));
    server.publish(&early);
    for (name, original) in [("early", &early), ("late", &late)] {
        let loose =
            cancel(name, original).replace("<references>met@agency.example", "<references>MET");
        assert!(server.publish(loose).warnings.concat().contains("was taken to mean"));
    }
    assert!(server.publish(&late).warnings.concat().contains("supersedes this one"));
    server.publish(alert("other", NORTH));
    expect_states(&server, 1, 0);
}

#[test]
fn a_chain_comes_out_the_same_on_every_node_whichever_node_takes_each_message() {
    let Some(nats) = Nats::start() else { return };
    let [a, b] = nats.pair("", "approve_above = 1");
    let (mut north, _south) = (a.watch(&IN_NORTH), b.watch(&IN_SOUTH));
    let storm = alert("storm", NORTH);
    let wider = update("wider", ("storm", &storm), BOTH);
    assert!(!a.publish(&storm).is_held && b.publish(&wider).is_held);
    north.expect(",storm,", 1);
    a.publish(cancel("wider", &wider));
    north.expect(",not-wider,", 1);

    let flood = alert("flood", SOUTH);
    let (higher, over) = (update("higher", ("flood", &flood), SOUTH), cancel("flood", &flood));
    for (node, document) in [(&b, &over), (&a, &higher), (&b, &flood), (&a, &alert("fog", SOUTH))] {
        node.publish(document);
    }
    for node in [&a, &b] {
        expect_states(node, 1, 0);
        eventually(|| node.audit().contains(r#""withdrawn""#).then_some(()));
    }
}
