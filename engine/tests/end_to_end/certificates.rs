//! Proves who is asked for a certificate, how a TLS connection ends, and that a person is told before
//! a certificate expires.

use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use capcast_trust::tls;
use nix::sys::signal::Signal;

use crate::api::STAFF;
use crate::harness::{Browser, Keys, Process, SQUARE, Server, alert};

/// With a publisher who may log in with the certificate `met`.
fn asking_server(keys: &Keys) -> Server {
    Server::start_with(
        "",
        &format!("client_certificates = ['{}']\n{}", keys.path("met.pem"), keys.table()),
    )
}

/// What OpenSSL says of a connection on which it sends `request`, up to the first response.
fn s_client(server: &Server, address: SocketAddr, options: &str, request: &str) -> String {
    server.file("request", request);
    let script =
        format!("exec openssl s_client -connect {address} -ign_eof -msg {options} <request");
    let mut client =
        Process::start(Command::new("sh").args(["-c", &script]).current_dir(&server.folder));
    client.expect(if request.is_empty() { "Verify return code" } else { "\nSIP/2.0 " }, 1)
}

#[test]
fn a_certificate_is_asked_for_only_where_one_can_be_used() {
    let Some(keys) = Keys::new() else { return };
    keys.issue("met", None);
    let is_asked = |server: &Server, listener, options| {
        s_client(server, server.listener(listener), options, "").contains("CertificateRequest")
    };
    let (plain, asking) = (Server::start_with("", &keys.table()), asking_server(&keys));
    for listener in ["tls", "wss"] {
        assert!(!is_asked(&plain, listener, "") && is_asked(&asking, listener, ""));
    }
    assert!(!is_asked(&asking, "wss", "-alpn http/1.1"));
}

#[test]
fn chromium_opens_a_secure_websocket_although_others_log_in_with_certificates() {
    let Some((keys, browser)) = Keys::new().zip(Browser::start()) else { return };
    keys.issue("met", None);
    let mut server = asking_server(&keys);
    browser.open(&format!("http://{}/healthz", server.logged("admin on http://")));
    browser.evaluate(&format!(
        "window.link = new WebSocket('wss://{}/', 'sip')",
        server.listener("wss")
    ));
    browser.expect("link.readyState == WebSocket.OPEN");
    browser.evaluate("link.onclose = (event) => window.wasClean = event.wasClean");
    server.process.signal(Signal::SIGTERM);
    browser.expect("window.wasClean");
}

#[test]
fn a_phones_odd_certificate_does_not_fail_its_handshake_and_entitles_it_to_nothing() {
    let Some(keys) = Keys::new() else { return };
    keys.openssl("req -new -newkey rsa:2048 -nodes -subj /CN=old -keyout old.key -out old.csr");
    keys.openssl("x509 -req -in old.csr -signkey old.key -out old.pem");
    keys.openssl(
        "req -x509 -newkey rsa:1024 -nodes -subj /CN=short -keyout short.key -out short.pem",
    );
    keys.openssl("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-521 -nodes -subj /CN=rare -keyout rare.key -out rare.pem");
    keys.openssl("req -x509 -newkey rsa:2048 -nodes -subj /CN=odd -keyout odd.key -out odd.pem -addext 1.2.3.4=critical,DER:0500");
    keys.issue("met", None);
    let names = ["old", "short", "rare", "odd", "met"];
    let listed = names.map(|name| keys.path(&format!("{name}.pem")));
    let server =
        Server::start_with("", &format!("client_certificates = {listed:?}\n{}", keys.table()));
    let publish = keys.agent(server.listener("tls"), None).compose(
        "PUBLISH",
        "Content-Type: application/cap+xml",
        &alert("storm", SQUARE),
    );
    for (name, version) in names.into_iter().flat_map(|it| [(it, "-tls1_2"), (it, "-tls1_3")]) {
        let path = keys.path(name);
        let options =
            format!("{version} -cipher DEFAULT:@SECLEVEL=0 -cert {path}.pem -key {path}.key");
        let output = s_client(&server, server.listener("tls"), &options, &publish);
        let status = if name == "met" { "SIP/2.0 200" } else { "SIP/2.0 401" };
        assert!(output.contains(status), "{name} {version}: {output}");
    }
}

#[test]
fn a_connection_ends_with_close_notify_whichever_side_ends_it() {
    let Some(keys) = Keys::new() else { return };
    let mut server = Server::start_with("", &keys.table());
    let [mut leaving, mut garbling, mut staying] = [(); 3].map(|()| {
        let session = tls::connect(&keys.client(None), "127.0.0.1").unwrap();
        let mut stream =
            rustls::StreamOwned::new(session, TcpStream::connect(server.listener("tls")).unwrap());
        std::io::Write::write_all(&mut stream, b"\r\n\r\n").unwrap();
        stream.read_exact(&mut [0; 2]).unwrap();
        stream
    });
    leaving.conn.send_close_notify();
    std::io::Write::write_all(&mut garbling, b"no SIP\r\n\r\n").unwrap();
    // rustls gives an error for a stream that just stops.
    [leaving, garbling].iter_mut().for_each(|it| _ = it.read_to_end(&mut Vec::new()).unwrap());
    server.stop();
    staying.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn a_certificate_that_expires_within_thirty_days_is_a_problem_until_it_is_renewed() {
    let Some(keys) = Keys::new() else { return };
    let issue = |name: &str, days: i32| {
        keys.openssl(&format!("req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out request"));
        std::fs::write(keys.path("extensions"), "basicConstraints=CA:FALSE").unwrap();
        keys.openssl(&format!("x509 -req -in request -signkey {name}.key -extfile extensions -days {days} -out {name}.pem"));
    };
    issue("server", 29);
    issue("signer", -1);
    let signers = format!("signers = ['{}']\n{}{STAFF}", keys.path("signer.pem"), keys.table());
    let mut server = Server::start_with("", &signers);
    let warnings = server.command(&["check-config", "capcast.toml"]).ends_with(0);
    for problem in ["server.pem expires on", "signer.pem expired on"] {
        assert!(warnings.contains(problem), "{warnings}");
        server.expect_problem(problem);
    }
    let metrics = server.get("/metrics");
    let ends = metrics.lines().filter(|line| line.starts_with("capcast_certificate_expiry"));
    let ends = ends.map(|line| line.rsplit(' ').next().unwrap().parse::<i64>().unwrap());
    let days: Vec<_> = ends
        .map(|end| (end + 60 - jiff::Timestamp::now().as_second()).div_euclid(86_400))
        .collect();
    assert_eq!(days, [29, -1]);

    ["server", "signer"].into_iter().for_each(|name| issue(name, 31));
    server.process.signal(Signal::SIGHUP);
    server.expect_no_problems();
}
