//! Proves that a PUBLISH needs the right credentials and cannot be replayed, and that its entity
//! tag refreshes, replaces and ends it.

use capcast_client::{Error, Publication, Publisher};
use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{Name, Value};

use crate::harness::{Agent, PASSWORD, SQUARE, Server, alert};

const TYPE: &str = "Content-Type: application/cap+xml";

/// An Authorization line that answers the nth challenge of a fresh 401.
pub fn authorization(agent: &mut Agent, nth: usize) -> String {
    let request = agent.compose("PUBLISH", "", "");
    let response = agent.exchange(request);
    let challenge =
        Challenge::parse(response.message().all(Name::WwwAuthenticate).nth(nth).unwrap()).unwrap();
    assert_eq!(challenge.algorithm.name(), ["SHA-256", "MD5"][nth]);
    format!(
        "Authorization: {}",
        challenge
            .answer(("met", PASSWORD), ("PUBLISH", "sip:alerts@alerts.example"), "c")
            .to_text()
    )
}

fn refusal(outcome: Result<capcast_client::Receipt, Error>) -> u16 {
    match outcome {
        Err(Error::Refused { status, warnings }) if !warnings.is_empty() => status.0,
        other => panic!("{other:?}"),
    }
}

#[test]
pub fn credentials_work_once_and_a_retransmission_gets_the_same_answer() {
    let server = Server::start();
    for (nth, mut agent) in
        [Agent::udp(server.address), Agent::tcp(server.address)].into_iter().enumerate()
    {
        let headers = format!("{TYPE}\n{}", authorization(&mut agent, nth));
        let request = agent.compose("PUBLISH", &headers, &alert(&nth.to_string(), SQUARE));
        let (first, again) = (agent.exchange(&request), agent.exchange(&request));
        assert_eq!((first.status(), &first.0), (200, &again.0));
        assert_eq!(agent.exchange(request.replace("z9hG4bK", "z9hG4bKfork")).status(), 482);

        let replay = agent.compose("PUBLISH", &headers, &alert("forged", SQUARE));
        let response = agent.exchange(replay);
        assert!(
            response.status() == 401
                && response.header(Name::WwwAuthenticate).contains("stale=true")
        );
    }
    assert!(!server.process.output().contains("forged"));
}

#[test]
fn a_nonce_does_not_outlive_its_engine() {
    let mut server = Server::start();
    let headers = format!("{TYPE}\n{}", authorization(&mut Agent::tcp(server.address), 0));
    server.restart();
    let mut agent = Agent::tcp(server.address);
    let request = agent.compose("PUBLISH", &headers, &alert("a", SQUARE));
    assert_eq!(agent.exchange(request).status(), 401);
}

#[test]
fn only_the_right_publisher_is_heard() {
    let server = Server::start();
    let document = alert("a", SQUARE);
    let publication = Publication { document: document.as_bytes(), ..Publication::default() };
    for (name, password) in [("met", "guess"), ("nobody", PASSWORD), ("nobody", "")] {
        let publisher = Publisher {
            name: name.into(),
            password: password.into(),
            ..server.publisher("alerts")
        };
        assert!(matches!(publisher.publish(publication), Err(Error::Password)));
    }
    assert_eq!(
        refusal(server.try_publish(document.replace("agency.example", "elsewhere.example"))),
        403
    );
    assert_eq!(refusal(server.publisher("drills").publish(publication)), 403);
    assert!(Agent::tcp(server.address).subscribe("").body().is_empty());
}

#[test]
fn a_publication_is_refreshed_replaced_and_ended_by_its_tag() {
    let server =
        Server::start_with("", "[[publisher]]\nname = 'other'\npassword = 'x'\nsenders = ['*']");
    let (a, b, own) = (alert("a", SQUARE), alert("b", SQUARE), server.publisher("alerts"));
    let change = |publisher: &Publisher, tag: &Option<String>, document: &str, expires| {
        publisher.publish(Publication {
            document: document.as_bytes(),
            entity_tag: tag.as_deref(),
            expires,
            dry_run: false,
        })
    };
    let latecomer_gets =
        || String::from_utf8_lossy(Agent::tcp(server.address).subscribe("").body()).into_owned();
    assert_eq!(
        [refusal(change(&own, &None, "", None)), refusal(change(&own, &None, &a, Some(0)))],
        [400, 400]
    );
    assert_eq!(refusal(change(&own, &None, &a, Some(5))), 423);

    let first = change(&own, &None, &a, Some(100_000)).unwrap();
    assert!((3590..=3600).contains(&first.expires.unwrap()));
    let second = change(&own, &first.entity_tag, "", Some(120)).unwrap();
    assert_eq!((second.expires, latecomer_gets()), (Some(120), a.clone()));
    let other = Publisher { name: "other".into(), password: "x".into(), ..own.clone() };
    assert_eq!(
        [
            refusal(change(&own, &first.entity_tag, "", None)),
            refusal(change(&other, &second.entity_tag, "", None))
        ],
        [412, 412]
    );

    let third = change(&own, &second.entity_tag, &b, None).unwrap();
    assert_eq!(latecomer_gets(), b);
    let redundant = change(&other, &None, &b, None).unwrap();
    change(&own, &third.entity_tag, "", Some(0)).unwrap();
    assert_eq!(latecomer_gets(), b);
    change(&other, &redundant.entity_tag, "", Some(0)).unwrap();
    assert_eq!(latecomer_gets(), "");
}

#[test]
fn an_alerts_text_cannot_forge_a_log_line() {
    let server = Server::start();
    server.publish(alert("a\nFORGED", SQUARE));
    assert!(server.process.output().contains("a\\nFORGED"));
}
