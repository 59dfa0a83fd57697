//! Proves that alerts from other notifiers and from feeds are passed on once, and that a relay
//! which was cut off misses no Cancel.

use nix::sys::signal::Signal;

use crate::harness::{SQUARE, Server, Site, Wire, alert, cancel, large_alert, update};

const RELAYED: &str = "[[publisher]]\nname = 'abroad'\nsenders = ['met@agency.example']\n";
const OPERATOR: &str = "[[operator]]\nname = 'duty'\npassword = 'word'\n";

fn upstream(server: &Server) -> String {
    format!(
        "[[upstream]]\nname = 'up'\npublisher = 'abroad'\nuri = 'sip:alerts@{}'\n",
        server.address
    )
}

fn relayed(outcome: &str, count: u32) -> String {
    format!(r#"capcast_relayed_total{{relay="up",outcome="{outcome}"}} {count}"#)
}

#[test]
fn two_notifiers_that_relay_each_other_pass_on_each_alert_once() {
    let mut first = Server::start_with("", "#more");
    let second = Server::start_with("", &[RELAYED, &upstream(&first)].concat());
    first.edit_settings("#more", &[RELAYED, &upstream(&second)].concat());
    first.process.signal(Signal::SIGHUP);
    let mut watches = [&first, &second].map(|server| {
        server.expect_metric(r#"capcast_relay_stalled{relay="up"} 0"#);
        server.watch(&["--at", "50,8"])
    });
    let storm = large_alert("storm", 100_000);
    first.publish(&storm);
    first.publish(alert("foreign", SQUARE).replace("met@", "fire@"));
    watches[1].expect(",storm,", 1);
    first.expect_metric(&relayed("repeated", 1));
    second.publish(cancel("storm", &storm));
    watches.iter_mut().for_each(|watch| drop(watch.expect(",not-storm,", 1)));
    [("accepted", 1), ("refused", 1), ("repeated", 1)]
        .iter()
        .for_each(|&(outcome, count)| second.expect_metric(&relayed(outcome, count)));
    assert!(!watches[1].output().contains("foreign"));
    drop(first);
    second.expect_metric(r#"capcast_relay_stalled{relay="up"} 1"#);
}

#[test]
fn a_relay_that_was_away_learns_of_a_cancel_that_names_only_an_update_it_never_saw() {
    let source = Server::start();
    let mut relay = Server::start_with("", &[RELAYED, &upstream(&source)].concat());
    let mut watch = relay.watch(&["--at", "50,8"]);
    let storm = alert("storm", SQUARE);
    source.publish(&storm);
    watch.expect(",storm,", 1);
    relay.stop();
    let worse = update("worse", ("storm", &storm), SQUARE);
    source.publish(&worse);
    source.publish(cancel("worse", &worse));
    relay.start_again();
    assert!(!watch.expect(",not-worse,", 1).contains("UPDATE"));
    relay.expect_metric(r#"capcast_alerts{state="active"} 0"#);
}

#[test]
fn a_relay_never_puts_a_superseded_update_in_force_even_if_its_successor_does_not_come() {
    let source = Server::start_with(
        "",
        "[[operator]]\nname = 'duty'\npassword = 'word'\nroles = ['approver']",
    );
    let storm = alert("storm", SQUARE);
    let worse = update("worse", ("storm", &storm), SQUARE);
    let wrong = update("wrong", ("worse", &worse), SQUARE);
    for document in [&storm, &worse, &wrong] {
        source.publish(document);
    }
    assert_eq!(
        source.api("duty:word", &format!("POST alerts/{}/stop", source.alert_id(3)), "").status,
        200
    );
    let relay = Server::start_with("", &[RELAYED, &upstream(&source)].concat());
    let mut watch = relay.watch(&["--at", "50,8"]);
    relay.expect_metric(r#"capcast_relay_stalled{relay="up"} 0"#);
    source.publish(alert("flood", SQUARE));
    assert!(!watch.expect(",flood,", 1).contains(",worse,"));
}

#[test]
fn a_relay_whose_link_falls_silent_dials_again_and_misses_no_cancel() {
    let source = Server::start();
    let wire = Wire::to(source.address);
    let table = upstream(&source).replace(&source.address.to_string(), &wire.address.to_string());
    let relay = Server::start_with("", &[RELAYED, &table].concat());
    let mut watch = relay.watch(&["--at", "50,8"]);
    let storm = alert("storm", SQUARE);
    source.publish(&storm);
    watch.expect(",storm,", 1);
    wire.fall_silent();
    source.publish(cancel("storm", &storm));
    watch.expect(",not-storm,", 1);
}

#[test]
fn a_person_is_told_when_another_makers_notifier_no_longer_has_an_alert() {
    let source = Server::start();
    let wire = Wire::rewriting(source.address, ("capcast-catch-up", "someone-elses-up"));
    let table = upstream(&source).replace(&source.address.to_string(), &wire.address.to_string());
    let mut relay = Server::start_with("", &[RELAYED, &table, OPERATOR].concat());
    let storm = alert("storm", SQUARE);
    source.publish(&storm);
    source.publish(alert("flood", SQUARE));
    relay.expect_metric(&relayed("accepted", 2));
    relay.stop();
    source.publish(cancel("storm", &storm));
    relay.start_again();
    let log = relay.process.expect("no longer upstream", 1);
    assert!(log.contains(",storm,") && !log.contains(",flood,"), "{log}");
    relay.expect_metric(r#"capcast_relay_alerts_in_doubt{relay="up"} 1"#);
    assert!(relay.api("duty:word", "GET status", "").text.contains("may have been cancelled"));
}

#[test]
fn a_feed_reaches_a_sip_subscriber_whatever_else_is_in_it() {
    let (site, stranger) = (Site::start(), Site::start());
    let entry = |minute: u8, link: &str| {
        format!(
            "<entry><id>{link}</id><updated>2030-01-01T00:0{minute}:00Z</updated><link href='{link}'/></entry>"
        )
    };
    let set_feed = |entries: &[String]| {
        site.set(
            "/cap/feed",
            200,
            format!("<feed xmlns='http://www.w3.org/2005/Atom'>{}</feed>", entries.concat()),
        )
    };
    let (over, elsewhere) = (alert("over", SQUARE), format!("http://{}/a", stranger.host));
    stranger.set("/a", 200, alert("planted", SQUARE));
    site.set("/cap/away", 302, &*elsewhere);
    for (path, text) in [
        ("good", alert("good", SQUARE)),
        ("end", cancel("over", &over)),
        ("over", over),
        ("page", "<html/>".into()),
    ] {
        site.set(&format!("/cap/{path}"), 200, text);
    }
    set_feed(&[]);
    let table = format!(
        "{RELAYED}[[feed]]\nname = 'up'\npublisher = 'abroad'\nurl = 'http://{}/cap/feed'\ninterval = '1s'",
        site.host
    );
    let server = Server::start_with("", &table);
    let mut watch = server.watch(&["--at", "50,8"]);

    let mut entries: Vec<_> = (0..)
        .zip(["good", "over", "end", "page", "late", "away", &elsewhere, "a&b"])
        .map(|(minute, link)| entry(minute, link))
        .collect();
    set_feed(&entries);
    watch.expect(",good,", 1);
    site.set("/cap/late", 200, alert("late", SQUARE));
    entries.push(format!(
        "<entry><id>1</id><content type='text/xml'>{}</content></entry>",
        alert("inside", SQUARE)
    ));
    set_feed(&entries);
    watch.expect(",late,", 1);
    assert!(!watch.expect(",inside,", 1).contains(",over,") && stranger.visits("/a").is_empty());
    site.expect("/cap/feed", 304, 1);
    assert_eq!(site.visits("/cap/good").len(), 1);

    site.set("/cap/feed", 500, "");
    server.expect_metric(r#"capcast_relay_stalled{relay="up"} 1"#);
    assert!(site.expect("/cap/feed", 500, 3).len() <= 4);
}

#[test]
fn a_source_that_nothing_protects_is_refused() {
    let server = Server::start();
    for table in [
        "[[feed]]\nurl = 'http://agency.example/feed'",
        "[[upstream]]\nuri = 'sip:alerts@agency.example'",
    ] {
        let settings = format!(
            "sip = {{ domain = 'a', listen = ['tcp:127.0.0.1:0'] }}\n{RELAYED}{table}\nname = 'up'\npublisher = 'abroad'\n"
        );
        server.file("other.toml", &settings);
        assert!(
            server
                .command(&["check-config", "other.toml"])
                .ends_with(1)
                .contains("allow_unprotected")
        );
        server.file("other.toml", settings + "allow_unprotected = true");
        server.command(&["check-config", "other.toml"]).ends_with(0);
    }
}
