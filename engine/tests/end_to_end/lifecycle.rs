//! Proves which messages warn anyone, and for how long.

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
