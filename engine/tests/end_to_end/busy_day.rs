//! Proves the order in which the intake takes alerts that wait together. How long they take is for
//! the benchmark.

use capcast_loadgen::scenario::coastline;
use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{Name, Value};

use crate::harness::{Agent, PASSWORD, SQUARE, Server, alert, cancel, eventually};

#[test]
fn an_extreme_alert_overtakes_large_minor_ones_but_a_cancel_not_what_it_cancels() {
    let server = Server::start();
    let corners =
        coastline(100_000, 3.0).map(|at| format!("{:.5},{:.5} ", at.latitude, at.longitude));
    let outline = format!("<polygon>{}</polygon>", corners.collect::<String>());
    let count = 4 + 2 * std::thread::available_parallelism().unwrap().get().min(32);
    let minor = |number| alert(&format!("m{number}"), &outline).replace("Severe", "Minor");
    let mut documents: Vec<_> = (0..count).map(minor).collect();
    let cancelled = format!("m{}", count - 2);
    documents.push(cancel(&cancelled, &documents[count - 2]));
    documents.push(alert("grave", SQUARE).replace("Severe", "Extreme"));

    // On one connection, so that they come in this order.
    let mut agent = Agent::tcp(server.address);
    let mut authorised = |document: &String| {
        let asking = agent.compose("PUBLISH", "", "");
        let answer = Challenge::parse(agent.exchange(asking).header(Name::WwwAuthenticate))
            .unwrap()
            .answer(("met", PASSWORD), ("PUBLISH", "sip:alerts@alerts.example"), "c")
            .to_text();
        let headers = format!("Content-Type: application/cap+xml\nAuthorization: {answer}");
        agent.compose("PUBLISH", &headers, document)
    };
    let requests: String = documents.iter().map(&mut authorised).collect();
    agent.send(requests);
    assert!(documents.iter().all(|_| agent.try_receive().unwrap().status() == 200));

    let is_whole = |audit: &String| audit.matches(r#""accepted""#).count() == documents.len();
    let audit = eventually(|| Some(server.audit()).filter(is_whole));
    let at = |name: &str| audit.find(&format!(",{name},")).unwrap();
    let (cancel, last) = (at(&format!("not-{cancelled}")), at(&format!("m{}", count - 1)));
    assert!(at("grave") < last && at(&cancelled) < cancel && cancel < last, "{audit}");
}
