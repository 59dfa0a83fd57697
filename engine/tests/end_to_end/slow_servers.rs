//! Proves that a slow webhook, name server or other peer holds up only what is meant for it, and is
//! shown to operators as a problem.

use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use crate::api::STAFF;
use crate::emergency_calls::AnsweringPoint;
use crate::harness::{
    Agent, BINARY, Process, SQUARE, Server, Site, alert, is_available, subscribers,
};
use crate::lost::{lost_server, peer};
use crate::next_route::{place_call, router};
use crate::reports::{SENSOR, TRUSTED, report, sense};

/// The kernel accepts its connections, and nobody ever reads them.
fn silent_server() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

fn with_webhook(host: &str) -> Server {
    let hook = format!("[reports]\nwebhook = 'http://{host}/hook'\nwebhook_secret = 'secret'\n");
    Server::start_with("", &[SENSOR, &hook, STAFF].concat())
}

#[test]
fn a_silent_webhook_holds_up_no_alert_and_is_shown() {
    let (_webhook, host) = silent_server();
    let server = with_webhook(&host);
    let ([mut subscriber], storm) = (subscribers(&server), alert("storm", SQUARE));
    (0..10).for_each(|_| drop(sense(&server, "SMOKE").ends_with(0)));
    server.publish(&storm);
    assert_eq!(subscriber.alert(), storm);
    server.expect_problem("webhook is slow or failing");
    server.expect_metric(r#"capcast_reports_overdue{to="webhook"} 10"#);
}

#[test]
fn a_failing_webhook_is_shown_until_it_has_taken_its_reports() {
    let site = Site::start();
    let server = with_webhook(&site.host);
    sense(&server, "SMOKE").ends_with(0);
    server.expect_problem("webhook is slow or failing");
    site.set("/hook", 204, "");
    server.expect_no_problems();
}

#[test]
fn a_silent_host_of_alerts_by_reference_holds_up_no_other_report() {
    let (_host, address) = silent_server();
    let server = Server::start_with(
        TRUSTED,
        &format!("{SENSOR}[reports]\nfetch_from = ['{address}']{STAFF}"),
    );
    let mut agent = Agent::tcp(server.address);
    let mut send = |header: &str, body: &str| {
        let headers = format!("P-Asserted-Identity: <sip:door@plant.example>\n{header}");
        let request = agent.compose("MESSAGE", &headers, body);
        agent.send(request);
    };
    let link = format!("Call-Info: <http://{address}/a>;purpose=EmergencyCallData.cap");
    // More than there are threads for reports.
    (0..40).for_each(|_| send(&link, ""));
    send("Content-Type: application/cap+xml", &report("whole"));
    assert_eq!(agent.try_receive().unwrap().status(), 200);
    server.expect_problem("slow to give the alerts");
}

#[test]
fn a_silent_name_server_holds_up_no_alert_and_no_emergency_call() {
    let [west, default] = [(); 2].map(|()| AnsweringPoint::new());
    let named = west.uri().replace("127.0.0.1", "psap.test");
    let Some(server) = router(&named, &default.uri()).with_stalls() else { return };
    let stall = server.stall("dns", "");
    assert_eq!(place_call(&server, || drop(default.answer(200))), 200);
    server.expect_problem("DNS server is slow");
    server.expect_metric(r#"capcast_servers_failing{role="dns"} 1"#);
    server.publish(alert("storm", SQUARE));

    drop(stall);
    (0..2).for_each(|_| assert_eq!(place_call(&server, || drop(west.answer(200))), 200));
    server.expect_no_problems();
    // Now that its address is known, the right answering point is reached all the same.
    let _stall = server.stall("dns", "");
    assert_eq!(place_call(&server, || drop(west.answer(200))), 200);
}

#[test]
fn with_a_silent_name_server_a_call_reaches_an_answering_point_that_is_in_the_hosts_file() {
    let host =
        format!("127.53.{}.{}", std::process::id() % 250, 1 + std::process::id() / 250 % 250);
    let name_server = UdpSocket::bind(format!("{host}:53"));
    if !is_available("the port of the DNS", name_server.is_ok()) {
        return;
    }
    let (west, default) = (AnsweringPoint::at(&format!("{host}:5060")), AnsweringPoint::new());
    let mut server = router("sip:psap@psap.example", &default.uri());
    server.stop();
    server.file("hosts", format!("{host} psap.example\n"));
    server.file("resolv.conf", format!("nameserver {host}\n"));
    let script = "mount --bind hosts /etc/hosts && mount --bind resolv.conf /etc/resolv.conf && exec \"$0\" serve -c capcast.toml";
    let mut command = Command::new("unshare");
    server.process = Process::start(
        command.args(["-rm", "sh", "-c", script, BINARY]).current_dir(&server.folder),
    );
    server.process.expect(" ready ", 1);
    assert_eq!(place_call(&server, || drop(west.answer(200))), 200);
    server.expect_problem("DNS server is slow");
}

#[test]
fn a_silent_name_server_keeps_no_report_from_a_webhook_that_has_been_found_before() {
    let site = Site::start();
    site.set("/hook", 204, "");
    let Some(server) = with_webhook(&site.host.replace("127.0.0.1", "localhost")).with_stalls()
    else {
        return;
    };
    sense(&server, "SMOKE").ends_with(0);
    site.expect("/hook", 204, 1);
    let _stall = server.stall("dns", "");
    sense(&server, "FIRE").ends_with(0);
    site.expect("/hook", 204, 2);
    server.expect_problem("DNS server is slow");
}

#[test]
fn a_silent_lost_peer_is_shown_and_the_call_takes_the_default_route() {
    let ((upper, _), default) = (silent_server(), AnsweringPoint::new());
    let rules =
        format!("[emergency]\ndefault_route = '{}'\nunverified_per_minute = 6\n", default.uri());
    let upper_port = upper.local_addr().unwrap().port();
    let server = lost_server(
        "own.example",
        0,
        &[peer("upper.example", upper_port, ""), rules, STAFF.into()],
    );
    assert_eq!(place_call(&server, || drop(default.answer(200))), 200);
    server.expect_problem("LoST peer 'upper.example'");
}
