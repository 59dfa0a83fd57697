//! Proves that the engine routes emergency calls to the right answering point, and escalates a
//! sensor's grave report until it is taken.

use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use capcast_protocol::sip::{Name, Status, Writer};

use crate::harness::{Agent, Process, Received, Server, eventually, free_port, has_program};
use crate::lost::{lost_server, mapping, peer};
use crate::reports::{MULTIPART, SENSOR, SOUND, multipart, place, report, sense};

pub struct AnsweringPoint(TcpListener);

impl AnsweringPoint {
    pub fn new() -> Self {
        Self::at("127.0.0.1:0")
    }

    pub fn at(address: &str) -> Self {
        let listener = socket2::Socket::from(TcpListener::bind(address).unwrap());
        listener.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
        Self(listener.into())
    }

    pub fn uri(&self) -> String {
        format!("sip:psap@{};transport=tcp", self.0.local_addr().unwrap())
    }

    pub fn answer(&self, status: u16) -> Received {
        let (socket, source) = self.0.accept().unwrap();
        let (mut agent, mut response) = (Agent::over(socket.into()), Vec::new());
        let request = agent.try_receive().unwrap();
        let mut writer =
            Writer::response(&mut response, Status(status), &request.message(), source, "p");
        writer.optional(Name::AlertMsgError, (status == 425).then_some("102"));
        writer.finish(b"");
        agent.send(response);
        request
    }
}

pub fn station(service: &str, side: &str, uri: &str) -> String {
    mapping(service, side, &format!("boundary = '{side}.json'\nuris = ['{uri}']"))
}

/// With the defects of RFC 8876's Figure 4.
pub fn call(agent: &mut Agent, method: &str, headers: &str, position: &str) -> String {
    let body = multipart(
        SOUND,
        &[("application/cap+xml", &report("a")), ("application/pidf+xml", &place(position))],
    );
    let request = agent.compose(
        method,
        &format!("{MULTIPART}\nRoute: sip:elsewhere.example\n{headers}"),
        &body,
    );
    let request = request.replacen("sip:alerts@alerts.example", "urn:service:sos", 1).replacen(
        "<sip:alerts@alerts.example>",
        "112",
        1,
    );
    request.replacen("/TCP ", "/TCP sip:", 1)
}

#[test]
fn a_sensor_reaches_a_sipp_answering_point_through_the_proxy_and_a_lost_peer() {
    if !has_program("sipp") {
        return;
    }
    let [port, upper, own] = [(); 3].map(|()| free_port());
    let _upper = lost_server(
        "upper.example",
        upper,
        &[station("sos", "west", &format!("sip:psap@127.0.0.1:{port}"))],
    );
    let server =
        lost_server("own.example", own, &[peer("upper.example", upper, ""), SENSOR.into()]);
    for transport in ["u1", "t1"] {
        let mut command = Command::new("sipp");
        command.args([
            "-sf",
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/end_to_end/peers/answering_point.xml"),
        ]);
        command.args(format!("-t {transport} -i 127.0.0.1 -p {port} -bind_local -ci 127.0.0.1 -m 1 -nostdin -timeout 25s -timeout_error -max_socket 16").split(' '));
        let mut sipp = Process::start(command.current_dir(&server.folder));
        let sockets = format!("/proc/net/{}", if transport == "u1" { "udp" } else { "tcp" });
        eventually(|| {
            std::fs::read_to_string(&sockets)
                .unwrap()
                .contains(&format!("0100007F:{port:04X} 00000000"))
                .then_some(())
        });
        assert!(
            sense(&server, "SMOKE --to sos.fire --at 50.5,8.5")
                .ends_with(0)
                .contains("engines are rolling")
        );
        sipp.ends_with(0);
    }
}

#[test]
fn a_call_goes_by_its_location_only_where_that_is_allowed_and_otherwise_by_default() {
    let [west, east, default] = [(); 3].map(|()| AnsweringPoint::new());
    let rules =
        format!("[emergency]\ndefault_route = '{}'\nunverified_per_minute = 6\n", default.uri());
    let server = lost_server(
        "a.example",
        0,
        &[station("sos", "west", &west.uri()), station("sos", "east", &east.uri()), rules],
    );
    let mut agent = Agent::tcp(server.address);
    let forged = "P-Asserted-Identity: <sip:mayor@city.example>\nCapcast-Sender: verified\nMax-Forwards: 9\nX-Kept: a\rP-Asserted-Identity: x";
    for (headers, position, point, status) in [
        (forged, "50.5 8.5", &west, 200),
        ("Geolocation-Routing: yes", "50.5 9.5", &east, 425),
        ("Geolocation-Routing: no", "50.5 8.5", &default, 200),
        ("", "0 0", &default, 200),
        ("", "north", &default, 486),
    ] {
        let request = call(&mut agent, "MESSAGE", headers, position);
        agent.send(&request);
        let (forwarded, response) = (point.answer(status), agent.try_receive().unwrap());
        assert!(request.as_bytes().ends_with(forwarded.body()) && !forwarded.body().is_empty());
        let values = |name| forwarded.message().all(name).collect::<Vec<_>>().join("|");
        assert_eq!(
            [Name::Sender, Name::PAssertedIdentity, Name::Route].map(values),
            ["unverified", "", &format!("<{};lr>", point.uri())]
        );
        assert_eq!(values(Name::MaxForwards), if headers == forged { "8" } else { "70" });
        assert_eq!(
            String::from_utf8_lossy(&forwarded.0).contains("X-Kept: a P-"),
            headers == forged
        );
        assert_eq!((response.status(), response.message().list(Name::Via).count()), (status, 1));
        assert_eq!(response.header(Name::AlertMsgError) == "102", status == 425);
    }

    // One that is unavailable gives way to the default; and then this address has had its share.
    let request = call(&mut agent, "MESSAGE", "", "50.5 8.5");
    agent.send(&request);
    west.answer(503);
    default.answer(200);
    assert_eq!(
        [agent.try_receive().unwrap().status(), agent.exchange(request).status()],
        [200, 200]
    );
    let request = call(&mut agent, "MESSAGE", "", "50.5 8.5");
    assert!(agent.exchange(request).message().retry_after().is_some());
}

#[test]
fn strangers_are_challenged_unless_allowed_and_an_invite_is_redirected() {
    let (own, dead) = (free_port(), format!("sip:psap@127.0.0.1:{}", free_port()));
    let server = lost_server("a.example", own, &[station("sos", "west", &dead), SENSOR.into()]);
    let mut agent = Agent::over(
        UdpSocket::bind("127.0.0.1:0")
            .and_then(|socket| socket.connect(server.address).map(|()| socket))
            .unwrap()
            .into(),
    );
    let mut exchange = |method, headers, position| {
        let request = call(&mut agent, method, headers, position);
        agent.exchange(request)
    };
    assert!(exchange("MESSAGE", "", "50.5 8.5").header(Name::ProxyAuthenticate).contains("Digest"));
    let moved = exchange("INVITE", "", "50.5 8.5");
    assert_eq!((moved.status(), moved.header(Name::Contact)), (302, &*format!("<{dead}>")));
    for (headers, position, expected) in [
        ("Geolocation-Routing: no", "50.5 8.5", (424, "202")),
        ("", "north", (424, "100")),
        ("", "0 0", (404, "")),
        ("Proxy-Require: x", "0 0", (420, "")),
    ] {
        let response = exchange("INVITE", headers, position);
        assert_eq!(
            (response.status(), response.header(Name::GeolocationError).split(';').next().unwrap()),
            expected
        );
    }
    assert!(sense(&server, "SMOKE --to sos --at 50.5,8.5").ends_with(1).contains("504"));
}

#[test]
fn a_route_that_leads_back_is_a_loop() {
    let mut server = Server::start_with("", "[emergency]\nunverified_per_minute = 9\n");
    server.edit_settings(
        "[emergency]",
        &format!("[emergency]\ndefault_route = 'sip:{}'", server.address),
    );
    server.restart();
    let mut agent = Agent::tcp(server.address);
    for (headers, status) in [("", 482), ("Max-Forwards: 0", 483)] {
        let request = call(&mut agent, "MESSAGE", headers, "1 1");
        assert_eq!(agent.exchange(request).status(), status);
    }
}

#[test]
fn a_grave_report_is_escalated_until_it_is_taken_and_so_is_its_cancel() {
    let west = AnsweringPoint::new();
    let rules = "[reports]\nescalate_from = 'Severe'\n".into();
    let server =
        lost_server("a.example", 0, &[station("sos", "west", &west.uri()), SENSOR.into(), rules]);
    for arguments in [
        "SLIGHT --severity Minor",
        "DRILL --severity Extreme --test",
        "GRAVE --severity Severe --incident one",
    ] {
        sense(&server, &format!("{arguments} --at 50.5,8.5")).ends_with(0);
    }
    sense(&server, "--incident one --cancel").ends_with(0);
    for (status, text) in [(500, "GRAVE"), (200, "GRAVE"), (200, ">Cancel<")] {
        let request = String::from_utf8(west.answer(status).0).unwrap();
        assert!(
            request.starts_with("MESSAGE urn:service:sos ")
                && request.contains(text)
                && request.contains("50.5 8.5"),
            "{request}"
        );
    }
    eventually(|| (server.audit().matches("escalated").count() == 2).then_some(()));
}
