//! Proves that alerts arrive over TLS and WebSocket, and that certificates identify peers and can
//! be replaced without dropping anyone. It also covers STUN keep-alives.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Command;

use capcast_protocol::sip::Name;
use nix::sys::signal::Signal;
use tungstenite::client::ClientRequestBuilder;
use tungstenite::{Message, WebSocket};

use crate::harness::{Agent, Keys, Process, SQUARE, Server, alert, large_alert};

/// One frame for each write, and one whole SIP message in each frame.
struct Frames<S>(WebSocket<S>, std::io::Cursor<bytes::Bytes>);

impl<S: Read + Write> Read for Frames<S> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        if self.1.position() == self.1.get_ref().len() as u64 {
            let frame = self.0.read().unwrap().into_data();
            assert_eq!(capcast_protocol::sip::Message::parse(&frame).unwrap().bytes(), frame);
            self.1 = std::io::Cursor::new(frame);
        }
        self.1.read(buffer)
    }
}

impl<S: Read + Write> Write for Frames<S> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0
            .send(Message::binary(bytes.to_vec()))
            .map(|()| bytes.len())
            .map_err(std::io::Error::other)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn websocket(agent: Agent, name: &'static str) -> Agent {
    let request =
        ClientRequestBuilder::new("ws://alerts.example/".parse().unwrap()).with_sub_protocol("sip");
    agent.wrapped(name, |below| {
        Frames(tungstenite::client(request, below).ok().unwrap().0, Default::default())
    })
}

#[test]
fn large_alerts_arrive_whole_over_tls_and_websockets() {
    let Some(keys) = Keys::new() else { return };
    let server = Server::start_with("", &keys.table());
    let mut agents = [
        (keys.agent(server.listener("tls"), None), "TLS"),
        (websocket(Agent::tcp(server.listener("ws")), "WS"), "WS"),
        (websocket(keys.agent(server.listener("wss"), None), "WSS"), "WSS"),
    ];
    for (agent, name) in &mut agents {
        assert!(agent.subscribe("").header(Name::Via).starts_with(&format!("SIP/2.0/{name} ")));
    }
    let storm = large_alert("storm", 2 << 20);
    server.publish(&storm);
    agents.iter_mut().for_each(|(agent, name)| assert!(agent.alert() == storm, "{name}"));

    let (mut stranger, mut response) =
        (TcpStream::connect(server.listener("ws")).unwrap(), String::new());
    stranger.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
    stranger.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        head.contains(" 400 ") && head.contains(&format!("Content-Length: {}\r\n", body.len())),
        "{response}"
    );
}

/// Sends a few bytes at a time, so that records and their heads come in pieces.
struct Pieces<S>(S);

/// Changes its keys before each message, and asks the engine to do the same.
struct Rekeying<S: Read + Write>(rustls::StreamOwned<rustls::ClientConnection, S>);

impl<S: Read> Read for Pieces<S> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<S: Write> Write for Pieces<S> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        for piece in bytes.chunks(3) {
            self.0.write_all(piece)?;
            std::thread::sleep(std::time::Duration::from_micros(300));
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}

impl<S: Read + Write> Read for Rekeying<S> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<S: Read + Write> Write for Rekeying<S> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if !self.0.conn.is_handshaking() {
            self.0.conn.refresh_traffic_keys().unwrap();
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}

#[test]
fn tls_may_come_in_pieces_and_change_its_keys() {
    let Some(keys) = Keys::new() else { return };
    let server = Server::start_with("", &keys.table());
    let socket = TcpStream::connect(server.listener("tls")).unwrap();
    socket.set_nodelay(true).unwrap();
    let session = capcast_trust::tls::connect(&keys.client(None), "127.0.0.1").unwrap();
    let mut agent = Agent::over(socket.into())
        .wrapped("TLS", |below| Rekeying(rustls::StreamOwned::new(session, Pieces(below))));
    assert_eq!(agent.subscribe("").status(), 0);
    let storm = large_alert("storm", 100_000);
    server.publish(&storm);
    assert!(agent.alert() == storm);
}

#[test]
fn sips_needs_tls_and_stays_on_it() {
    let Some(keys) = Keys::new() else { return };
    let server = Server::start_with("", &keys.table());
    let (mut secure, mut plain) =
        (keys.agent(server.listener("tls"), None), Agent::tcp(server.address));
    let request = secure.compose("SUBSCRIBE", "", "").replace("SUBSCRIBE sip:", "SUBSCRIBE sips:");
    assert_eq!(plain.exchange(&request).status(), 416);
    let response = secure.exchange(&request);
    assert!(response.header(Name::Contact).starts_with("<sips:"));
    let in_dialog = request
        .replace("To: <sip:alerts@alerts.example>", &format!("To: {}", response.header(Name::To)));
    assert_eq!(
        plain.exchange(in_dialog.replace("CSeq: 1", "CSeq: 2").replace("sips:", "sip:")).status(),
        403
    );
}

#[test]
fn the_commands_speak_tls_and_a_certificate_stands_for_a_password() {
    let Some(keys) = Keys::new() else { return };
    ["met", "stranger"].into_iter().for_each(|name| keys.issue(name, None));
    let server = Server::start_with(
        "",
        &format!("client_certificates = ['{}']\n{}", keys.path("met.pem"), keys.table()),
    );
    let (address, authority) = (format!("tls:{}", server.listener("tls")), keys.path("ca.pem"));
    let mut watch = server.watch(&["-s", &address, "--ca", &authority]);
    server.file("a.xml", alert("storm", SQUARE));
    let publish = |name: &str, authority: &str| {
        let (certificate, key) =
            (keys.path(&format!("{name}.pem")), keys.path(&format!("{name}.key")));
        server.command(&[
            "publish",
            "a.xml",
            "-s",
            &address,
            "--ca",
            authority,
            "--cert",
            &certificate,
            "--key",
            &key,
            "-u",
            "nobody",
        ])
    };
    assert!(publish("stranger", &authority).ends_with(1).contains("refused"));
    assert!(publish("met", &keys.path("stranger.pem")).ends_with(1).contains("certificate"));
    publish("met", &authority).ends_with(0);
    watch.expect(",storm,", 1);
}

#[test]
fn a_proxy_with_a_certificate_is_trusted_and_dialled_again_over_tls() {
    let Some(keys) = Keys::new() else { return };
    keys.issue("proxy", None);
    let tables = format!(
        "identities = ['sip:met@agency.example']\n{}proxy_certificates = ['{}']",
        keys.table(),
        keys.path("proxy.pem")
    );
    let mut server = Server::start_with("", &tables);
    let storm = alert("storm", SQUARE);
    let vouch = |server: &Server, own| {
        let mut agent = keys.agent(server.listener("tls"), own);
        let request = agent.compose(
            "PUBLISH",
            "P-Asserted-Identity: <sip:met@agency.example>\nContent-Type: application/cap+xml",
            &storm,
        );
        agent.status_of(request)
    };
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut link = keys.agent(server.listener("tls"), Some("proxy"));
    link.subscribe(&format!("Record-Route: <sips:{};lr>", proxy.local_addr().unwrap()));
    server.restart();
    assert_eq!(
        [None, Some("server"), Some("proxy")].map(|own| vouch(&server, own)),
        [401, 401, 200]
    );
    let session = rustls::ServerConnection::new(
        capcast_trust::tls::server(&keys.credential("proxy"), true).unwrap(),
    )
    .unwrap();
    let mut dialled = Agent::over(proxy.accept().unwrap().0.into())
        .wrapped("TLS", |below| rustls::StreamOwned::new(session, below));
    assert_eq!(dialled.alert(), storm);
}

#[test]
fn openssl_sees_a_new_certificate_after_a_reload_and_nobody_is_dropped() {
    let Some(keys) = Keys::new() else { return };
    let mut server = Server::start_with("", &keys.table());
    server.edit_settings("admin.listen", "admin.tls = true\nadmin.listen");
    server.restart();
    let mut subscriber = keys.agent(server.listener("tls"), None);
    subscriber.subscribe("");
    keys.issue("renewed", Some("ca"));
    [".pem", ".key"].into_iter().for_each(|kind| {
        server.edit_settings(&format!("/server{kind}"), &format!("/renewed{kind}"))
    });
    server.process.signal(Signal::SIGHUP);
    server.process.expect(" reloaded\n", 1);
    for address in [server.listener("tls").to_string(), server.logged("admin on https://")] {
        let arguments = [
            "s_client",
            "-verify_return_error",
            "-CAfile",
            &keys.path("ca.pem"),
            "-connect",
            &address,
        ];
        let output = Process::start(Command::new("openssl").args(arguments)).ends_with(0);
        assert!(output.replace(' ', "").contains("subject=CN=renewed"), "{output}");
    }
    let storm = alert("storm", SQUARE);
    server.publish(&storm);
    assert_eq!(subscriber.alert(), storm);
}

#[test]
fn openssl_gets_the_quickest_key_exchange_that_it_offers_and_resumes_after_a_crowd() {
    let Some(keys) = Keys::new() else { return };
    let server = Server::start_with("", &keys.table());
    let (address, session) = (server.listener("tls"), keys.path("session.pem"));
    let connect = |options: &str| {
        // The engine hangs up on this line, by when it has sent its ticket.
        let script = format!(
            "printf 'x\\r\\n\\r\\n' | openssl s_client -ign_eof -connect {address} {options}"
        );
        let mut client = Process::start(Command::new("sh").args(["-c", &script]));
        client.ends_with(0)
    };
    assert!(connect("-groups P-384").contains("secp384r1"));
    for version in ["-tls1_2", "-tls1_3"] {
        let first = connect(&format!("{version} -sess_out {session}"));
        let is_quick = ["Key: X25519", "Key: ECDH, prime256v1"].iter().any(|it| first.contains(it));
        assert!(first.contains("New, TLS") && is_quick, "{first}");
        (0..300).for_each(|_| assert_eq!(keys.agent(address, None).subscribe("").status(), 0));
        let again = connect(&format!("{version} -sess_in {session}"));
        assert!(again.contains("Reused, TLS"), "{again}");
    }
}

#[test]
fn a_stun_keep_alive_is_told_its_address() {
    let (server, socket) = (Server::start(), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    socket.send_to(b"\x00\x01\x00\x00\x21\x12\xa4\x42transaction!", server.address).unwrap();
    let mut response = [0; 64];
    let (length, port) =
        (socket.recv(&mut response).unwrap(), socket.local_addr().unwrap().port() ^ 0x2112);
    let expected = [
        b"\x01\x01\x00\x0c\x21\x12\xa4\x42transaction!\x00\x20\x00\x08\x00\x01",
        &port.to_be_bytes()[..],
        b"\x5e\x12\xa4\x43",
    ];
    assert_eq!(response[..length], expected.concat());
}
