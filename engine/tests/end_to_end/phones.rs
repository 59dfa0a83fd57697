//! Proves that the engine copes with what real phones do and the standards do not lead one to
//! expect, such as padding their keep-alives.

use std::net::TcpStream;

use tungstenite::Message;
use tungstenite::client::ClientRequestBuilder;

use crate::harness::{Agent, Keys, SQUARE, Server, alert};

#[test]
fn padded_keep_alives_cost_no_alert() {
    let server = Server::start();
    let mut agent = Agent::tcp(server.address);
    agent.subscribe("");
    for keep_alive in ["\r\n\0", "\0\0\0\0", " ", "\r\n\r\n\0", "\n"] {
        agent.send(keep_alive);
        let options = agent.compose("OPTIONS", "", "");
        assert_eq!(agent.status_of(options), 200, "after {keep_alive:?}");
    }
    server.publish(alert("a", SQUARE));
    assert!(agent.alert().contains("Take shelter."));
}

#[test]
fn a_double_line_end_is_answered_on_a_websocket_and_a_single_one_is_not() {
    let Some(keys) = Keys::new() else { return };
    let server = Server::start_with("", &keys.table());
    let request =
        ClientRequestBuilder::new("ws://alerts.example/".parse().unwrap()).with_sub_protocol("sip");
    let stream = TcpStream::connect(server.listener("ws")).unwrap();
    let (mut socket, _) = tungstenite::client(request, stream).unwrap();
    for message in [Message::text("\r\n\r\n"), Message::binary(&b"\r\n\r\n\0"[..])] {
        socket.send(Message::text("\r\n")).unwrap();
        socket.send(message).unwrap();
        socket.send(Message::Ping("last".into())).unwrap();
        let replies = [(); 2].map(|()| socket.read().unwrap());
        assert_eq!(replies, [Message::text("\r\n"), Message::Pong("last".into())]);
    }
}

#[test]
pub fn a_udp_phone_is_sent_to_where_it_listens_unless_it_asks_for_rport() {
    let server = Server::start();
    let [mut sending, mut listening, mut behind_nat] = [(); 3].map(|()| Agent::udp(server.address));
    let request = listening.compose("SUBSCRIBE", "", "");
    sending.send(request);
    let request = listening.compose("SUBSCRIBE", "", "").replace(";branch", ";rport;branch");
    behind_nat.send(request);
    for agent in [&mut listening, &mut behind_nat] {
        assert_eq!(agent.try_receive().unwrap().status(), 200);
        agent.notify();
    }
    server.publish(alert("a", SQUARE));
    assert!(
        [listening, behind_nat].iter_mut().all(|agent| agent.alert().contains("Take shelter."))
    );
}
