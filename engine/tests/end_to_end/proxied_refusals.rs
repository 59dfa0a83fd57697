//! Proves that one sender behind a proxy is refused with 500 and not 503. A 503 would tell the
//! proxy to keep everyone's requests from a node that is still serving (RFC 3261 §21.5.4).

use capcast_client::Publication;
use capcast_protocol::sip::Name;

use crate::api::STAFF;
use crate::harness::{Agent, Received, SQUARE, Server, alert, free_port, refusal};
use crate::reports::TRUSTED;

const SECOND_VIA: &str = "Via: SIP/2.0/UDP phone.example;branch=z9hG4bKa";

/// The status, and whether there is a Retry-After.
fn advice(response: &Received) -> (u16, bool) {
    assert!(response.header(Name::Warning).contains("try again in"));
    (response.status(), response.message().retry_after().is_some())
}

#[test]
fn a_publishers_rate_is_refused_with_500_through_a_proxy_and_with_429_over_http() {
    let server = Server::start_with(TRUSTED, &format!("max_per_minute = 1{STAFF}"));
    server.publish(alert("first", SQUARE));
    let second = alert("second", SQUARE);
    assert_eq!(refusal(server.try_publish(&second)).0, 500);
    server.api("ann:x", "POST alerts", &second).is_refusal(429, "max_per_minute");
    server.file("second.xml", second);
    let said = server.command(&["publish", "second.xml"]).ends_with(1);
    assert!(said.contains("(max_per_minute); try again in"), "{said}");
}

#[test]
fn guessing_passwords_through_a_proxy_is_refused_with_500() {
    let server = Server::start_with(TRUSTED, "");
    let mut guesser = server.publisher("alerts");
    guesser.password = "wrong".into();
    let mut outcomes = (0..200).map(|_| guesser.publish(Publication::default()));
    let refused = outcomes.find(|outcome| !matches!(outcome, Err(capcast_client::Error::Password)));
    assert_eq!(refusal(refused.unwrap()).0, 500);
}

#[test]
fn strangers_calls_are_refused_with_500_through_any_proxy() {
    let rules = format!(
        "[emergency]\nunverified_per_minute = 1\ndefault_route = 'sip:127.0.0.1:{};transport=tcp'",
        free_port()
    );
    let server = Server::start_with("", &rules);
    let mut agent = Agent::tcp(server.address);
    let mut call = |headers| {
        let request = agent.compose("MESSAGE", headers, "");
        agent.exchange(request.replacen("sip:alerts@alerts.example", "urn:service:sos", 1))
    };
    assert_eq!(call("").status(), 504);
    assert_eq!(advice(&call("")), (503, true));
    assert_eq!(advice(&call(SECOND_VIA)), (500, true));
    assert_eq!(advice(&call("Record-Route: <sip:proxy.example;lr>")), (500, true));
}

#[test]
fn a_node_with_no_room_has_the_proxy_try_another_and_come_back() {
    let mut server = Server::start();
    server.edit_settings("[sip]", "[sip]\nmax_subscriptions = 3");
    server.restart();
    for (headers, has_retry_after) in [(SECOND_VIA, false), ("", true)] {
        let mut responses = (0..20).map(|_| {
            let mut agent = Agent::tcp(server.address);
            let request = agent.compose("SUBSCRIBE", headers, "");
            agent.exchange(request)
        });
        let refused = responses.find(|response| response.status() != 200).unwrap();
        assert_eq!(advice(&refused), (503, has_retry_after));
    }
}
