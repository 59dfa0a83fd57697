//! Proves which messages warn anyone, and for how long.

use capcast_client::Publication;
use jiff::{SignedDuration, Timestamp};

use crate::harness::{Agent, SQUARE, Server, alert, eventually, refusal, subscribers};

#[test]
fn an_ack_or_an_error_is_recorded_and_warns_nobody() {
    let server = Server::start();
    let [mut subscriber] = subscribers(&server);
    for kind in ["Ack", "Error"] {
        let reply = alert(kind, SQUARE).replace("<msgType>Alert", &format!("<msgType>{kind}"));
        assert!(server.publish(&reply).warnings.concat().contains("sent to nobody"));
        assert_eq!(refusal(server.try_publish(reply.replace("@agency", "@other"))).0, 403);
    }
    assert!(Agent::tcp(server.address).subscribe("").body().is_empty());
    let storm = alert("storm", SQUARE);
    server.publish(&storm);
    assert_eq!(subscriber.alert(), storm);
    eventually(|| (server.audit().matches(r#""noted""#).count() == 2).then_some(()));
}

#[test]
fn an_alert_without_expires_lasts_a_day_from_when_it_takes_effect_whatever_its_senders_clock() {
    let mut server = crate::api::staffed("");
    let time = |name: &str, hours| {
        let at = Timestamp::now() + SignedDuration::from_hours(hours);
        format!("<{name}>{}</{name}>", at.strftime("%Y-%m-%dT%H:%M:%S-00:00"))
    };
    let replace = |text: String, name: &str, new: &str| {
        let (before, rest) = text.split_once(&format!("<{name}>")).unwrap();
        [before, new, rest.split_once(&format!("</{name}>")).unwrap().1].concat()
    };
    let cases = [
        (-2, String::new(), 22),
        (-30, time("effective", 6), 30),
        (0, time("effective", 6) + &time("onset", 36), 60),
        (9000, String::new(), 24),
        (9000, time("onset", 12), 36),
        (9000, time("expires", 3), 3),
    ];
    for (number, (sent, times, hours)) in cases.iter().enumerate() {
        let document = replace(alert(&number.to_string(), SQUARE), "expires", times);
        let receipt = server.publish(replace(document, "sent", &time("sent", *sent)));
        assert_eq!(receipt.expires.unwrap().div_ceil(3600), *hours, "case {number}");
        assert_eq!(receipt.warnings.concat().contains("in the future"), *sent > 0, "case {number}");
    }
    let ends = |server: &Server| {
        let listing = server.api("eve:x", "GET alerts", "");
        let end = |at| listing.at(&format!("alerts/{at}/expires")).parse::<Timestamp>().unwrap();
        (0..cases.len()).map(end).collect::<Vec<_>>()
    };
    let before = ends(&server);
    server.restart();
    for (after, before) in ends(&server).into_iter().zip(before) {
        // An alert is accepted a moment after it was received.
        assert!(after.duration_since(before).abs() < SignedDuration::from_secs(5));
    }
}

#[test]
fn an_entity_tag_holds_only_at_the_address_that_gave_it() {
    let server = Server::start();
    for (own, other) in [("alerts", "drills"), ("drills", "alerts")] {
        let drill = alert(own, SQUARE).replace("Actual", "Exercise");
        let first = Publication { document: drill.as_bytes(), ..Publication::default() };
        let tag = server.publisher(own).publish(first).unwrap().entity_tag;
        let refresh = || Publication { entity_tag: tag.as_deref(), ..Publication::default() };
        assert_eq!(refusal(server.publisher(other).publish(refresh())).0, 412);
        server.publisher(own).publish(refresh()).unwrap();
    }
}
