//! Proves that the guards limit what a mistaken publisher can send, and that holds, stops and
//! suspensions outlast a crash.

use capcast_client::{Error, Publication, Publisher};

use crate::harness::{Agent, PASSWORD, SQUARE, Server, alert, refusal, subscribers};

pub const OPERATORS: &str = "[[operator]]\nname = 'duty'\npassword = 'on call'\nroles = ['approver']\n\
    [[operator]]\nname = 'met'\npassword = 'on call'\nroles = ['approver']";

fn operate(server: &Server, login: &str, request: &str) -> (u16, String) {
    let reply = server.api(login, request, "");
    (reply.status, reply.text)
}

/// In a path like `alerts/2/stop`, the number stands for the second alert in the audit record.
pub fn order(server: &Server, path: &str) -> u16 {
    let number = path.split('/').nth(1).unwrap();
    let path =
        number.parse().map_or(path.into(), |nth| path.replace(number, &server.alert_id(nth)));
    operate(server, "duty:on call", &format!("POST {path}")).0
}

#[test]
fn categories_and_a_jurisdiction_bound_a_publisher() {
    let land = br#"{"type":"Polygon","coordinates":[[[6,48],[8,48],[8,52],[6,52],[6,48]]]}"#;
    let server = Server::start_on(
        "127.0.0.1",
        "",
        "categories = ['Met']\njurisdiction = 'land.json'",
        &[("land.json", land)],
    );
    let (mut inside, outside) =
        (server.watch(&["--at", "50,7.5"]), server.watch(&["--at", "50,8.5"]));
    for (document, cause) in [
        (alert("a", SQUARE).replace("<category>", "<category>CBRNE</category><category>"), "CBRNE"),
        (alert("a", "<circle>10,10 5</circle>"), "jurisdiction"),
    ] {
        let (status, warnings) = refusal(server.try_publish(document));
        assert!(status == 403 && warnings.contains(cause), "{status} {warnings}");
    }
    let storm = alert("storm", SQUARE);
    let dry_run =
        Publication { document: storm.as_bytes(), dry_run: true, ..Publication::default() };
    assert_eq!(server.publisher("alerts").publish(dry_run).unwrap().recipients, Some(1));
    assert!(server.publish(&storm).warnings.iter().any(|warning| warning.contains("jurisdiction")));
    inside.expect(",storm,", 1);
    assert!(!outside.output().contains("storm"));
}

#[test]
fn limits_on_recipients_and_rate_never_stop_a_cancel() {
    let server = Server::start_with("", "max_recipients = 2\nmax_per_minute = 2");
    let [_first, _second] = subscribers(&server);
    let storm = alert("storm", SQUARE);
    (0..3).for_each(|_| drop(server.publish(&storm)));
    let mut third = Agent::tcp(server.address);
    third.subscribe("");
    let (status, warnings) = refusal(server.try_publish(alert("vast", SQUARE)));
    assert!(status == 403 && warnings.contains("3 subscribers"), "{warnings}");
    server.publish(alert("drill", SQUARE).replace("Actual", "Exercise"));
    assert_eq!(
        refusal(server.try_publish(alert("more", SQUARE).replace("Actual", "Exercise"))).0,
        503
    );
    server.file("storm.xml", storm);
    server.command(&["cancel", "storm.xml"]).ends_with(0);
}

#[test]
fn a_large_alert_waits_for_a_second_person_even_through_a_crash() {
    let mut server = Server::start_with("", &format!("approve_above = 1\n{OPERATORS}"));
    let [_first, _second] = subscribers(&server);
    let [wrong, right] = ["wrong", "right"].map(|name| alert(name, SQUARE));
    assert!([&wrong, &right, &right].iter().all(|document| server.publish(document).is_held));
    let release = &format!("POST alerts/{}/release", server.alert_id(2));
    server.restart();
    let [mut subscriber] = subscribers(&server);
    let listing = operate(&server, "duty:on call", "GET alerts").1;
    assert_eq!(listing.matches(r#""state":"held","recipients":2"#).count(), 2, "{listing}");

    assert_eq!(
        ["duty:guess", "met:on call"].map(|login| operate(&server, login, release).0),
        [401, 403]
    );
    assert_eq!(
        ["alerts/1/reject", "alerts/1/release", "alerts/2/release"]
            .map(|path| order(&server, path)),
        [200, 404, 200]
    );
    assert_eq!(subscriber.alert(), right);
    assert_eq!(order(&server, "alerts/2/stop"), 200);
    server.stop();
    server.restart();
    server.stop();

    let audit = server.audit();
    assert!(
        audit.lines().last().unwrap().contains(r#""sent":1"#)
            || audit.lines().last().unwrap().contains("stopped"),
        "{audit}"
    );
    let events: Vec<_> =
        audit.split(r#""event":""#).skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert_eq!(events[..4], ["held", "held", "rejected", "released"]);
    assert!(
        audit.contains(r#""operator":"duty""#)
            && audit.contains(r#""matched":3,"sent":1,"confirmed":1,"failed":0"#),
        "{audit}"
    );
    assert!(
        ![PASSWORD, "on call"]
            .iter()
            .any(|secret| audit.contains(secret) || server.process.output().contains(secret))
    );
}

#[test]
fn a_stopped_alert_and_a_suspension_outlast_a_crash() {
    let mut server = Server::start_with("", OPERATORS);
    let wrong = alert("wrong", SQUARE);
    server.publish(&wrong);
    assert_eq!(
        ["alerts/1/stop", "publishers/met/suspend", "publishers/x/suspend"]
            .map(|path| order(&server, path)),
        [200, 200, 404]
    );
    server.restart();
    assert!(refusal(server.try_publish(alert("more", SQUARE))).1.contains("suspended"));
    assert_eq!(order(&server, "publishers/met/resume"), 200);
    server.publish(&wrong);
    let [_latecomer] = subscribers(&server);
    assert!(server.audit().contains(r#""event":"refused""#));
}

#[test]
fn a_guesser_is_slowed_and_the_publisher_is_not() {
    let server = Server::start();
    let document = alert("a", SQUARE);
    let attempt = |password: &str| {
        let publisher = Publisher { password: password.into(), ..server.publisher("alerts") };
        publisher.publish(Publication { document: document.as_bytes(), ..Publication::default() })
    };
    let answered =
        (0..200).take_while(|_| matches!(attempt("guess"), Err(Error::Password))).count();
    assert!((10..100).contains(&answered), "{answered}");

    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    socket.connect(&server.address.into()).unwrap();
    let mut owner = Agent::over(socket);
    let headers = format!(
        "Content-Type: application/cap+xml\n{}",
        crate::publishing::authorization(&mut owner, 0)
    );
    let request = owner.compose("PUBLISH", &headers, &document);
    assert_eq!(owner.status_of(request), 200);
}

/// `document` as a message of this type that references `earlier`.
fn referencing(document: &str, kind: &str, earlier: &str) -> String {
    let field =
        |name: &str| earlier.split(&format!("<{name}>")).nth(1).unwrap().split('<').next().unwrap();
    let references = format!(
        "<references>{}</references><info>",
        ["sender", "identifier", "sent"].map(field).join(",")
    );
    document.replace("<msgType>Alert", &format!("<msgType>{kind}")).replace("<info>", &references)
}

#[test]
fn updates_in_reverse_order_are_counted_too() {
    let server = Server::start_with("", "max_recipients = 1");
    let storm = alert("storm", SQUARE);
    server.publish(&storm);
    let _watches = [(); 2].map(|()| {
        let mut watch = server.watch(&["--at", "50,8"]);
        watch.expect(",storm,", 1);
        watch
    });
    let link = referencing(&alert("link", "<circle>0,0 1</circle>"), "Update", &storm);
    server.publish(referencing(&alert("false", "<circle>0,0 1</circle>"), "Update", &link));
    assert!(refusal(server.try_publish(link)).1.contains("2 subscribers"));
}

#[test]
fn a_held_alert_that_is_cancelled_cannot_be_released() {
    let server = Server::start_with("", &format!("approve_above = 0\n{OPERATORS}"));
    let ([_subscriber], storm) = (subscribers(&server), alert("storm", SQUARE));
    assert!(server.publish(&storm).is_held);
    assert!(!server.publish(referencing(&alert("over", ""), "Cancel", &storm)).is_held);
    assert_eq!(order(&server, "alerts/1/release"), 404);
}

#[test]
fn an_alert_with_a_stray_byte_keeps_its_name_through_a_hold() {
    let server = Server::start_with("", &format!("approve_above = 0\n{OPERATORS}"));
    let (_subscriber, text) = (subscribers::<1>(&server), alert("süd-über-öl", SQUARE));
    let bytes: Vec<_> = text.bytes().map(|byte| if byte == b'V' { 0xff } else { byte }).collect();
    assert!(server.publish(bytes).is_held);
    assert_eq!(order(&server, "alerts/1/release"), 200);
    assert!(operate(&server, "duty:on call", "GET alerts").1.contains(",süd-über-öl,"));
}

#[test]
fn a_correction_withdraws_the_held_alert_and_a_cancel_the_held_update() {
    let server = Server::start_with("", &format!("approve_above = 0\n{OPERATORS}"));
    let (_subscriber, wrong) = (subscribers::<1>(&server), alert("wrong", SQUARE));
    let right = referencing(&alert("right", SQUARE), "Update", &wrong);
    server.publish(&wrong);
    assert!(server.publish(&right).is_held);
    server.publish(referencing(&alert("drill", ""), "Cancel", &right).replace("Actual", "Test"));
    assert_eq!(
        ["alerts/1/release", "alerts/2/release"].map(|path| order(&server, path)),
        [404, 200]
    );

    assert!(server.publish(referencing(&alert("late", SQUARE), "Update", &right)).is_held);
    let over = referencing(&alert("over", ""), "Cancel", &right);
    assert!(!server.publish(&over).is_held);
    assert_eq!(["alerts/4/release", "alerts/5/stop"].map(|path| order(&server, path)), [404, 409]);
}

#[test]
fn a_cancel_of_a_cancel_passes_no_guard() {
    let server = Server::start_with("", "max_per_minute = 1");
    let storm = alert("storm", SQUARE);
    let over = referencing(&alert("over", ""), "Cancel", &storm);
    [&storm, &over].iter().for_each(|document| drop(server.publish(document)));
    assert_eq!(
        refusal(server.try_publish(referencing(&alert("again", ""), "Cancel", &over))).0,
        503
    );
}
