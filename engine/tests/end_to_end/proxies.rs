//! Proves that the engine recovers when a proxy falls silent, goes away or limits the size of
//! messages, and reports who has not been reached.

use std::io::Read;
use std::net::TcpListener;

use capcast_protocol::sip::Name;
use nix::sys::signal::Signal;

use crate::harness::{Agent, SQUARE, Server, alert, eventually, fall_silent, large_alert};

const TRUSTED: &str = "trusted_proxies = ['127.0.0.1']";
const OPERATOR: &str = "[[operator]]\nname = 'duty'\npassword = 'word'\n";

/// A proxy's link with so many subscribers behind it, and where it is dialled.
fn proxy(server: &Server, subscribers: usize) -> (Agent, TcpListener) {
    let (mut link, listener) =
        (Agent::tcp(server.address), TcpListener::bind("127.0.0.1:0").unwrap());
    let route = format!("Record-Route: <sip:{};transport=tcp;lr>", listener.local_addr().unwrap());
    (0..subscribers).for_each(|_| drop(link.subscribe(&route)));
    // Once this is answered, so are the NOTIFYs before it.
    let options = link.compose("OPTIONS", "", "");
    assert_eq!(link.status_of(options), 200);
    (link, listener)
}

fn accept(listener: &TcpListener) -> Agent {
    listener.set_nonblocking(true).unwrap();
    Agent::over(eventually(|| listener.accept().ok()).0.into())
}

#[test]
fn a_link_that_falls_silent_is_dialled_again_and_one_that_is_merely_not_read_is_kept() {
    let server = Server::start_with(TRUSTED, "");
    let ((silent, listener), (mut slow, unused)) = (proxy(&server, 1), proxy(&server, 200));
    fall_silent(&silent.socket);
    let document = large_alert("a", 50_000);
    server.publish(&document);
    assert!(accept(&listener).alert() == document);
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!((0..200).all(|_| slow.alert() == document));
    unused.set_nonblocking(true).unwrap();
    assert!(unused.accept().is_err());
}

#[test]
fn a_link_that_is_shut_down_and_left_unread_is_dialled_again_at_once() {
    let server = Server::start_with(TRUSTED, "");
    let (link, listener) = proxy(&server, 200);
    let document = large_alert("a", 50_000);
    server.publish(&document);
    std::thread::sleep(std::time::Duration::from_millis(500));
    link.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(accept(&listener).alert() == document);
}

#[test]
fn an_untrusted_proxys_link_is_kept_from_idling_out_and_a_phones_is_left_alone() {
    let server = Server::start();
    let mut phone = Agent::tcp(server.address);
    phone.subscribe("");
    let ((mut link, _), mut ping) = (proxy(&server, 1), [0; 4]);
    link.socket.read_exact(&mut ping).unwrap();
    assert_eq!(&ping, b"\r\n\r\n");
    phone.socket.set_nonblocking(true).unwrap();
    assert!(phone.socket.read(&mut ping).is_err());
}

#[test]
fn everyone_is_told_of_subscribers_behind_a_proxy_that_is_away() {
    let server = Server::start_with(TRUSTED, OPERATOR);
    let (link, listener) = proxy(&server, 3);
    let address = listener.local_addr().unwrap();
    drop((listener, link));
    server.expect_metric(&format!(r#"capcast_proxy_cut_off_subscriptions{{proxy="{address}"}} 3"#));
    let warnings = server.publish(alert("a", SQUARE)).warnings.join("\n");
    assert!(warnings.contains("a proxy with 3 subscribers is out of reach"), "{warnings}");

    let labels = format!(r#"{{next_hop="{address}",reason="disconnected"}}"#);
    server.expect_metric(&format!("capcast_alerts_overdue{labels} 3"));
    let owed = server.api("duty:word", "GET alerts", "");
    let fields = ["next_hop", "reason", "subscribers"];
    let fields = fields.map(|field| owed.at(&format!("alerts/0/shortfall/owed/0/{field}")));
    assert_eq!(fields, [&*address.to_string(), "disconnected", "3"]);
    server.file("word", "word");
    let status = ["status", "--user", "duty", "--password-file", "word"];
    let report = server.command(&status).ends_with(1);
    for text in [
        format!("The proxy {address} is out of reach"),
        format!("by way of {address}: 3 disconnected."),
        format!("OVERDUE     3 by way of {address}: disconnected"),
    ] {
        assert!(report.contains(&text), "{text} in {report}");
    }
    eventually(|| server.audit().contains("it has yet to reach 3 subscribers").then_some(()));

    let listener = TcpListener::bind(address).unwrap();
    let mut links = accept(&listener);
    (0..3).for_each(|_| drop(links.alert()));
    eventually(|| (server.api("duty:word", "GET status", "").at("problems") == "[]").then_some(()));
    assert!(!server.get("/metrics").contains(&labels));
}

#[test]
fn an_alert_that_ends_before_everyone_has_it_is_recorded_as_missed() {
    let server = Server::start();
    let mut phone = Agent::tcp(server.address);
    phone.subscribe("");
    drop(phone);
    let (document, soon) =
        (alert("a", SQUARE), jiff::Timestamp::now() + jiff::SignedDuration::from_secs(10));
    let expires = document.split("<expires>").nth(1).unwrap().split('<').next().unwrap();
    server
        .publish(document.replace(expires, &soon.strftime("%Y-%m-%dT%H:%M:%S-00:00").to_string()));
    server.expect_metric(r#"capcast_decisions_total{event="missed"} 1"#);
    let cause = "it ended before it reached 1 subscriber: 1 disconnected (direct TCP)";
    eventually(|| server.audit().contains(cause).then_some(()));
}

#[test]
fn a_stated_limit_is_kept_and_the_publisher_warned_until_a_reload_lifts_it() {
    let table = "[[proxy]]\naddress = '127.0.0.0/8'\nmax_message_bytes = 9000\n";
    let mut server = Server::start_with(TRUSTED, table);
    let (mut link, _listener) = proxy(&server, 1);
    let warnings = server.publish(large_alert("a", 20_000)).warnings.join("\n");
    assert!(warnings.contains("at most 9000 bytes") && link.alert().contains("capcast:shortened"));
    server.expect_metric(r#"capcast_notifies_total{outcome="shortened"} 1"#);

    server.edit_settings("= 9000", "= 900");
    server.process.signal(Signal::SIGHUP);
    server.process.expect("max_message_bytes must be at least 1300", 1);
    server.edit_settings("= 900", "= 90000");
    server.process.signal(Signal::SIGHUP);
    server.process.expect(" reloaded\n", 1);
    let document = large_alert("b", 20_000);
    server.publish(&document);
    assert!(link.alert() == document);
}

#[test]
fn a_stop_is_announced_on_connections_that_will_not_be_dialled_again() {
    let mut server = Server::start_with(TRUSTED, "");
    let (mut phone, (mut link, _listener)) = (Agent::tcp(server.address), proxy(&server, 1));
    phone.subscribe("");
    server.stop();
    let state = phone.try_receive().unwrap().header(Name::SubscriptionState).to_owned();
    let seconds: u32 = state.strip_prefix("active;expires=").unwrap().parse().unwrap();
    assert!((20..40).contains(&seconds) && link.try_receive().is_none());
}
