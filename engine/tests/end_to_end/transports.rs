//! Proves that alerts arrive over UDP and TCP on IPv4 and IPv6, and that a faulty request or a
//! stuck connection harms nobody else.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use capcast_protocol::sip::Name;

use crate::harness::{Agent, SQUARE, Server, alert, large_alert};

#[test]
pub fn an_alert_arrives_over_each_transport_from_the_address_that_was_reached() {
    for (listen, reached) in [
        ("127.0.0.1", "127.0.0.1"),
        ("[::1]", "[::1]"),
        ("0.0.0.0", "127.0.0.5"),
        ("[::]", "[::1]"),
    ] {
        if reached == "[::1]" && UdpSocket::bind("[::1]:0").is_err() {
            assert!(std::env::var_os("CI").is_none(), "there is no IPv6 loopback");
            eprintln!("SKIPPED: there is no IPv6 loopback");
            continue;
        }
        let mut server = Server::start_on(listen, "", "", &[]);
        server.address = format!("{reached}:{}", server.address.port()).parse().unwrap();
        let mut agents = [Agent::udp(server.address), Agent::tcp(server.address)];
        for (agent, transport) in agents.iter_mut().zip(["", ";transport=tcp"]) {
            assert_eq!(
                agent.subscribe("").header(Name::Contact),
                format!("<sip:alerts@{}{transport};gr>", server.address)
            );
        }
        let document = alert("a", SQUARE);
        server.publish(&document);
        assert_eq!(agents.map(|mut agent| agent.alert()), [&*document; 2]);
    }
}

#[test]
pub fn each_faulty_request_gets_its_own_error_and_the_cause() {
    let server = Server::start();
    for mut agent in [Agent::udp(server.address), Agent::tcp(server.address)] {
        for (old, new, status, header) in [
            ("SUBSCRIBE", "OPTIONS", 200, Name::AllowEvents),
            ("SUBSCRIBE", "INVITE", 405, Name::Allow),
            ("SUBSCRIBE", "WARN", 501, Name::Allow),
            ("SUBSCRIBE", "CANCEL", 481, Name::Warning),
            ("SIP/2.0\r\nVia", "SIP/7.0\r\nVia", 505, Name::Warning),
            ("E sip:alerts@alerts.example", "E sip:alerts@other.example", 404, Name::Warning),
            ("E sip:alerts@alerts.example", "E tel:112", 416, Name::Warning),
            ("Contact", "X-Contact", 400, Name::Warning),
            ("Event", "Expires: soon\r\nEvent", 400, Name::Warning),
            ("protocol", "protocol;max-rate=0", 400, Name::Warning),
            ("common-", "Common-", 489, Name::AllowEvents),
            ("Event", "Expires: 59\r\nEvent", 423, Name::MinExpires),
            ("Event", "Accept:\r\nEvent", 406, Name::Warning),
            ("Event", "Accept: */*, application/*;q=0\r\nEvent", 406, Name::Warning),
            ("Event", "Require: capcast-dry-run\r\nEvent", 420, Name::Unsupported),
            ("Length: 0\r\n\r\n", "Length: 1\r\n\r\nx", 415, Name::Accept),
            ("tester@client", &"x".repeat(9000), 513, Name::Warning),
        ] {
            let request = agent.compose("SUBSCRIBE", "", "").replace(old, new);
            let response = agent.exchange(request);
            assert!(
                response.status() == status && !response.header(header).is_empty(),
                "{}",
                String::from_utf8_lossy(&response.0)
            );
        }
    }
}

#[test]
pub fn a_response_to_a_datagram_is_never_more_than_three_times_its_size() {
    let server = Server::start();
    let mut agent = Agent::udp(server.address);
    agent.send("not SIP at all\r\n\r\n");
    agent.send("A\nv:x\n\n");
    let tiny = "PUBLISH sip:localhost SIP/2.0\nv:S/2/U a;rport\nf:s:a\nt:s:a\ni:a\nCSeq:1 PUBLISH\no:x\n\n";
    let response = agent.exchange(tiny);
    assert!(response.status() == 489 && response.0.len() <= 3 * tiny.len());
}

#[test]
fn a_stream_is_read_bytewise_answers_pings_and_ends_when_framing_is_lost() {
    let server = Server::start();
    let (mut agent, mut pong) = (Agent::tcp(server.address), [0; 2]);
    agent.send("\r\n\r\n");
    agent.socket.read_exact(&mut pong).unwrap();
    let request = agent.compose("OPTIONS", "", "");
    request.bytes().for_each(|byte| agent.send([byte]));
    assert_eq!((&pong, agent.try_receive().unwrap().status()), (b"\r\n", 200));
    let oversized = agent.compose("SUBSCRIBE", "", &"x".repeat(300_000));
    assert_eq!(agent.exchange(oversized).status(), 413);
    assert_eq!(agent.exchange(request.replace("Content-Length: 0\r\n", "")).status(), 400);
    assert!(agent.try_receive().is_none());
}

fn resident_megabytes(server: &Server) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    status
        .split("VmRSS:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap()
        / 1024
}

#[test]
fn a_connection_that_stops_reading_costs_little_and_holds_up_nobody() {
    let server = Server::start();
    let (mut stuck, mut healthy) = (Agent::tcp(server.address), Agent::tcp(server.address));
    (0..1000).for_each(|_| drop(stuck.subscribe("")));
    healthy.subscribe("");
    let document = large_alert("a", 2_000_000);
    server.publish(&document);
    assert!(healthy.alert() == document);

    // Its requests stop being read too, in place of their responses piling up.
    stuck.socket.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let requests = stuck.compose("OPTIONS", "", "").repeat(1000);
    assert!((0..2000).any(|_| stuck.socket.write_all(requests.as_bytes()).is_err()));
    assert!(resident_megabytes(&server) < 250, "{} MB", resident_megabytes(&server));
}

#[test]
fn only_a_trusted_proxy_is_dialled_again_and_nothing_in_flight_is_lost() {
    for trusted in ["trusted_proxies = ['127.0.0.1']", ""] {
        let (server, listener) =
            (Server::start_with(trusted, ""), TcpListener::bind("127.0.0.1:0").unwrap());
        let (mut proxy, port) = (Agent::tcp(server.address), listener.local_addr().unwrap().port());
        (0..20).for_each(|_| {
            drop(
                proxy.subscribe(&format!(
                    "Record-Route: <sip:edge.example:{port};transport=tcp;lr>"
                )),
            )
        });
        let document = alert("a", SQUARE);
        server.publish(&document);
        assert!(!proxy.try_receive().unwrap().body().is_empty());
        drop(proxy);

        let listener = socket2::Socket::from(listener);
        listener
            .set_read_timeout(Some(Duration::from_secs(if trusted.is_empty() { 2 } else { 20 })))
            .unwrap();
        let dialled = listener.accept().map(|(socket, _)| Agent::over(socket));
        assert_eq!(dialled.is_ok(), !trusted.is_empty());
        if let Ok(mut proxy) = dialled {
            // An answer that went down with the link earns an empty NOTIFY first.
            let alerts = std::iter::repeat_with(|| proxy.notify())
                .filter(|notify| !notify.body().is_empty());
            let calls: std::collections::HashSet<_> =
                alerts.take(20).map(|notify| notify.header(Name::CallId).to_owned()).collect();
            assert_eq!(calls.len(), 20);
        }
    }
}

#[test]
pub fn a_large_alert_goes_over_tcp_to_a_udp_subscriber_that_listens() {
    let server = Server::start();
    let address = SocketAddr::from(([127, 0, 0, 1], crate::harness::free_port()));
    let (socket, listener) =
        (UdpSocket::bind(address).unwrap(), TcpListener::bind(address).unwrap());
    socket.connect(server.address).unwrap();
    let (mut listening, mut deaf) = (Agent::over(socket.into()), Agent::udp(server.address));
    listening.subscribe("");
    deaf.subscribe("");
    let document = large_alert("a", 200_000);
    server.publish(&document);
    let short = deaf.alert();
    assert!(short.contains("capcast:shortened") && short.contains("Take shelter."));
    let notify = Agent::over(listener.accept().unwrap().0.into()).notify();
    assert!(
        notify.header(Name::Via).starts_with("SIP/2.0/TCP") && notify.body() == document.as_bytes()
    );
}
