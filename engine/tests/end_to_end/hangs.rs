//! Proves that a disk, a log or a configuration file that hangs holds up no alert, and is shown to
//! operators as a problem.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use capcast_protocol::sip::Name;
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::api::{STAFF, staffed};
use crate::harness::{
    Agent, BINARY, Phone, Process, SQUARE, Server, alert, eventually, free_port, subscribers,
};
use crate::reports::TRUSTED;

/// Starts the engine again with its log going to a pipe that is full, and gives the pipe.
fn fill_the_log(server: &mut Server, format: &str) -> File {
    server.stop();
    let (path, admin) = (server.folder.path().join("log"), format!("127.0.0.1:{}", free_port()));
    server.edit_settings("127.0.0.1:0", &admin);
    mkfifo(&path, Mode::S_IRWXU).unwrap();
    let open =
        |flags| File::options().read(true).write(true).custom_flags(flags).open(&path).unwrap();
    let (pipe, mut filler) = (open(0), open(libc::O_NONBLOCK));
    while filler.write(b"\n").is_ok() {}
    // The harness looks for the address in the output, where the log would have had it.
    let script = format!(
        "echo admin on http://{admin}; exec \"$0\" serve -c capcast.toml --log debug --log-format {format} 2>log"
    );
    server.process = Process::start(
        Command::new("sh").args(["-c", &script, BINARY]).current_dir(&server.folder),
    );
    server.process.expect(&admin, 1);
    eventually(|| std::net::TcpStream::connect(&admin).ok());
    eventually(|| server.get("/readyz").contains(" 200 ").then_some(()));
    pipe
}

#[test]
fn an_unread_log_holds_up_neither_an_alert_nor_a_stop() {
    let mut server = staffed("");
    let _pipe = fill_the_log(&mut server, "text");
    let ([mut subscriber], storm) = (subscribers(&server), alert("storm", SQUARE));
    server.publish(&storm);
    assert_eq!(subscriber.alert(), storm);
    server.expect_problem("log is not being read");
    server.stop();
}

#[test]
fn a_log_that_is_read_again_has_what_waited_and_says_what_is_missing() {
    let mut server = Server::start_with(TRUSTED, STAFF);
    let pipe = fill_the_log(&mut server, "json");
    server.publish(alert("storm", SQUARE));
    // Each refusal is a line of the debug log.
    let mut agent = Agent::tcp(server.address);
    let refused = agent.compose("SUBSCRIBE", "Expires: 1", "");
    let is_dropping = (0..200).any(|_| {
        agent.send(refused.repeat(500));
        (0..500).for_each(|_| assert_eq!(agent.try_receive().unwrap().status(), 423));
        !server.get("/metrics").contains("capcast_log_lines_dropped_total 0")
    });
    assert!(is_dropping);

    let lines = BufReader::new(&pipe).lines().map(Result::unwrap).filter(|line| !line.is_empty());
    let before: Vec<_> = lines.take_while(|line| !line.contains("lines are missing")).collect();
    assert!(before.iter().any(|line| line.contains(",storm,")));
    assert!(
        before.into_iter().all(|line| simd_json::to_owned_value(&mut line.into_bytes()).is_ok())
    );
    server.expect_no_problems();
}

#[test]
fn an_audit_record_that_hangs_holds_up_no_alert_and_catches_up() {
    let Some(server) = staffed("").with_stalls() else { return };
    let ([mut subscriber], storm) = (subscribers(&server), alert("storm", SQUARE));
    let stall = server.stall("write", "audit.log");
    server.publish(alert("elsewhere", SQUARE).replace("Actual", "Exercise"));
    server.publish(&storm);
    assert_eq!(subscriber.alert(), storm);
    server.expect_problem("audit record cannot be written");

    drop(stall);
    server.expect_no_problems();
    assert_eq!(server.audit().matches("accepted").count(), 2);
}

#[test]
fn reading_an_audit_record_that_hangs_holds_up_no_other_page() {
    let Some(server) = staffed("").with_stalls() else { return };
    server.publish(alert("storm", SQUARE));
    let id = server.alert_id(1);
    let _stall = server.stall("read", "audit.log");
    (0..2).for_each(|_| server.api("eve:x", "GET audit", "").is_refusal(503, "does not answer"));
    assert_eq!(server.api("eve:x", &format!("GET alerts/{id}/content"), "").status, 200);
}

#[test]
fn a_disk_that_hangs_leaves_no_request_unanswered_and_loses_nothing_once_it_is_back() {
    for calls in ["write", "sync"] {
        let Some(mut server) = staffed("").with_stalls() else { return };
        let (mut phone, mut newcomer) = (Phone::subscribe(&server), Agent::tcp(server.address));
        let stall = server.stall(calls, "");
        // The first is waiting for the disk when that is found to hang, and the second comes after.
        for _ in 0..2 {
            let request = newcomer.compose("SUBSCRIBE", "", "");
            assert_eq!(newcomer.exchange(request).status(), 503);
        }
        server.expect_problem("failing or hung");
        server.expect_metric("capcast_store_failing 1");
        let refreshed = phone.refresh(&server);
        assert!(
            refreshed.status() == 200 && refreshed.header(Name::Warning).contains("not stored")
        );
        // More than the queue to the store has room for.
        for number in 0..300 {
            let drill = alert(&format!("drill-{number}"), SQUARE).replace("Actual", "Exercise");
            assert!(server.publish(drill).warnings[0].contains("not stored"));
        }
        server.publish(alert("storm", SQUARE));
        phone.expect("storm", &server, &server);

        drop(stall);
        server.process.expect("has caught up", 1);
        server.expect_no_problems();
        // The shards hand over what they have kept at their next checkpoint.
        std::thread::sleep(std::time::Duration::from_secs(1));
        assert!(server.publish(alert("after", SQUARE)).warnings.is_empty());
        server.restart();
        assert_eq!(phone.refresh(&server).status(), 200);
        server.expect_metric("capcast_subscriptions 1");
        server.expect_metric(r#"capcast_alerts{state="active"} 302"#);
        assert!(server.audit().matches("accepted").count() >= 301);
    }
}

#[test]
fn a_disk_that_hangs_is_found_by_an_idle_engine_and_holds_up_no_stop() {
    let Some(mut server) = staffed("").with_stalls() else { return };
    let before = alert("before", SQUARE);
    server.publish(&before);
    let stall = server.stall("sync", "");
    server.expect_problem("failing or hung");
    server.publish(alert("during", SQUARE).replace("Actual", "Exercise"));
    server.stop();
    assert!(server.process.output().contains("what the disk has not taken"));

    drop(stall);
    server.restart();
    assert_eq!(Agent::tcp(server.address).subscribe("").body(), before.as_bytes());
}

#[test]
fn a_slow_disk_is_shown_and_a_queue_of_alerts_does_not_wait_for_it_once_for_each() {
    let Some(server) = staffed("").with_stalls() else { return };
    let slow = server.file("slow", "");
    server.expect_problem("disk is slow");
    Agent::tcp(server.address).subscribe("");
    let publish =
        |number| server.api("ann:x", "POST alerts", &alert(&format!("a{number}"), SQUARE));
    let replies: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..8).map(|number| scope.spawn(move || publish(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert!(replies.iter().all(|reply| reply.status == 200));
    assert!(replies.iter().filter(|reply| reply.text.contains("not stored")).count() >= 6);

    std::fs::remove_file(slow).unwrap();
    server.expect_no_problems();
}

#[test]
fn a_reload_that_hangs_is_shown_and_holds_up_neither_an_alert_nor_a_stop() {
    let mut server = staffed("");
    let path = server.folder.path().join("capcast.toml");
    let settings = std::fs::read(&path).unwrap();
    std::fs::remove_file(&path).unwrap();
    mkfifo(&path, Mode::S_IRWXU).unwrap();
    server.process.signal(Signal::SIGHUP);
    server.expect_problem("reload is still reading");
    server.publish(alert("storm", SQUARE));
    std::fs::write(&path, settings).unwrap();
    server.process.expect(" reloaded\n", 1);
    server.expect_no_problems();

    server.process.signal(Signal::SIGHUP);
    server.expect_metric("capcast_reload_stalled 1");
    server.stop();
}
