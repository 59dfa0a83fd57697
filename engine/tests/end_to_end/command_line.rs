//! Proves that a person can publish, watch and cancel alerts, and run the demo, with the `capcast`
//! commands.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::harness::{BINARY, Process, SQUARE, Server, alert, large_alert};

#[test]
fn an_alert_is_counted_published_watched_and_cancelled() {
    let server = Server::start();
    let udp = format!("udp:{}", server.address);
    let mut readable = server.watch(&["--at", "50,8", "--service", "met,fire", "--count", "2"]);
    let mut json =
        server.watch(&["--at", "48.99,8,2000", "--server", &udp, "--json", "--count", "1"]);
    let others = [
        server.watch(&["--at", "-33.9,151.2"]),
        server.watch(&["--service", "geo"]),
        server.watch(&["--drills"]),
    ];
    server.file("storm.xml", large_alert("a", 100_000).replace("shelter", "shelter\u{9b}2J"));

    assert!(
        server
            .command(&["publish", "storm.xml", "--dry-run"])
            .ends_with(0)
            .contains("would reach 2 subscribers")
    );
    assert!(!readable.output().contains("ALERT"));
    assert_eq!(server.command(&["publish", "storm.xml"]).ends_with(0), "Published.\n");
    assert!(json.ends_with(0).contains(r#""identifier":"a""#) && json.output().len() > 100_000);
    server.command(&["cancel", "storm.xml", "--note", "It has passed."]).ends_with(0);
    let output = readable.ends_with(0);
    assert!(
        output.contains("Take shelter 2J.")
            && output.contains("CANCEL")
            && output.contains("It has passed."),
        "{output}"
    );
    for mut other in others {
        other.signal(Signal::SIGINT);
        assert_eq!(other.ends_with(0).lines().count(), 1);
    }
    server.file("next.xml", alert("b", SQUARE));
    assert!(
        server
            .command(&["publish", "next.xml", "--dry-run"])
            .ends_with(0)
            .contains("would reach 0")
    );
}

#[test]
fn an_archived_alert_goes_out_as_a_drill_and_is_cancelled_by_name() {
    let server = Server::start();
    let (mut drills, public) = (server.watch(&["--drills", "--count", "2"]), server.watch(&[]));
    server.file("old.xml", alert("old", SQUARE).replace(">20", ">19"));
    assert!(
        server
            .command(&["publish", "old.xml"])
            .ends_with(1)
            .contains("425 Bad Alert Message: the alert expired at 19")
    );
    let output = server.command(&["publish", "old.xml", "--as-drill"]).ends_with(0);
    drills.expect("ALERT (Exercise", 1);
    server
        .command(&[
            "cancel",
            "--drill",
            output.trim_end().trim_end_matches('.').rsplit(' ').next().unwrap(),
        ])
        .ends_with(0);
    assert!(
        drills.ends_with(0).contains("CANCEL (Exercise") && !public.output().contains("Exercise")
    );
}

#[test]
fn watch_stays_subscribed_through_expiry_and_a_restart_and_repeats_nothing() {
    let mut server = Server::start_with("min_expires = '2s'", "");
    let udp = format!("udp:{}", server.address);
    let mut watches =
        [server.watch(&["--expires", "1"]), server.watch(&["--expires", "2", "--server", &udp])];
    std::thread::sleep(std::time::Duration::from_secs(4));
    let first = alert("first", SQUARE);
    server.publish(&first);
    for watch in &mut watches {
        assert!(!watch.expect(",first,", 1).contains("warning"));
    }
    server.restart();
    server.publish(&first);
    server.publish(alert("second", SQUARE));
    for watch in &mut watches {
        assert_eq!(watch.expect(",second,", 1).matches(",first,").count(), 1);
    }
}

#[test]
fn the_demo_reaches_its_crowd() {
    let output = Process::start(Command::new(BINARY).args(["demo", "-n", "3000"])).ends_with(0);
    assert!(output.contains("3,000 people") && output.contains("nobody else got it"), "{output}");
}
