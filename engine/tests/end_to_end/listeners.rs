//! Proves that listeners go by the kernel's settings, that HTTP clients are told apart and given their
//! time, and that a node with TLS on its admin listener is announced.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use base64::Engine;
use socket2::{Domain, Socket, Type};

use crate::harness::{
    BINARY, DEPLOY, Keys, PASSWORD, Process, SQUARE, Server, alert, free_port, has_program,
    is_available,
};

/// Runs an engine in a network namespace of its own, and gives its log with what `then` prints.
fn in_own_network(before: &str, then: &str) -> Option<String> {
    let has_namespace = Command::new("unshare").args(["-rn", "true"]).status();
    let has_namespace =
        is_available("a network namespace", has_namespace.is_ok_and(|it| it.success()));
    (has_namespace && has_program("ip") && has_program("curl")).then_some(())?;
    let mut server = Server::start();
    server.stop();
    server.edit_settings("127.0.0.1:0", "127.0.0.1:9090");
    let script = format!(
        "set -e; ip link set lo up; {before}; \"$0\" serve -c capcast.toml & trap 'kill $!; wait' EXIT
        get() {{ curl -sf --noproxy '*' --retry 20 --retry-all-errors --retry-delay 1 127.0.0.1:9090/$1; }}
        get readyz; {then}"
    );
    let mut command = Command::new("unshare");
    command.args(["-rn", "bash", "-c", &script, BINARY]).current_dir(&server.folder);
    Some(Process::start(command.env("PORT", server.address.port().to_string())).ends_with(0))
}

#[test]
fn every_backlog_is_as_long_as_somaxconn() {
    let Some(output) = in_own_network("echo 16384 >/proc/sys/net/core/somaxconn", "ss -Hltn")
    else {
        return;
    };
    let listeners = output.lines().filter(|line| line.starts_with("LISTEN"));
    let backlogs: Vec<_> = listeners.map(|line| line.split_whitespace().nth(2).unwrap()).collect();
    assert_eq!(backlogs, ["16384"; 4], "{output}");
}

#[test]
fn a_datagram_that_the_kernel_will_not_send_is_logged_and_counted() {
    let prohibit = "ip rule add pref 2 table local; ip rule del pref 0; ip rule add pref 1 ipproto udp sport $PORT prohibit";
    let keep_alive = r"printf '\x00\x01\x00\x00\x21\x12\xa4\x42transaction!' >/dev/udp/127.0.0.1/$PORT
        for _ in {1..100}; do get metrics | grep '^capcast_udp_send_failures_total 1' && break; sleep 0.1; done";
    let Some(output) = in_own_network(prohibit, keep_alive) else { return };
    let is_logged =
        output.contains("a datagram could not be sent") && output.contains("Permission denied");
    assert!(is_logged && output.contains("failures_total 1"), "{output}");
}

#[test]
fn the_log_says_when_the_kernel_has_cut_the_receive_buffer() {
    let most = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap();
    let (most, server) = (most.trim().parse::<usize>().unwrap(), Server::start());
    let warning = format!("cut the UDP receive buffer to {most} bytes");
    assert_eq!(server.process.output().contains(&warning), most < 8 << 20);
    server.expect_metric(&format!("capcast_udp_answer_window {}", (most / 1024).min(4096)));
}

#[test]
fn ipv4_clients_of_an_ipv6_listener_have_an_allowance_each_and_can_be_trusted() {
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
    // This takes IPv4 as [::] does, but only on loopback.
    let table = format!("[http]\nlisten = '[::ffff:127.0.0.1]:{}'", address.port());
    let _server = Server::start_with("trusted_proxies = ['127.0.2.1']", &table);
    let served = |source: fn(u8) -> [u8; 4]| {
        let ask = |number| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket.bind(&SocketAddr::from((source(number), 0)).into()).unwrap();
            socket.connect(&address.into()).unwrap();
            let mut stream = TcpStream::from(socket);
            stream.write_all(b"GET /feeds/alerts.atom HTTP/1.1\r\nHost: a\r\n\r\n").ok()?;
            stream.read_exact(&mut [0; 12]).ok().map(|()| stream)
        };
        (1..=140).filter_map(ask).collect::<Vec<_>>().len()
    };
    assert_eq!(served(|number| [127, 0, 1, number]), 140);
    assert_eq!(served(|_| [127, 0, 2, 1]), 140);
    assert_eq!(served(|_| [127, 0, 3, 1]), 128);
}

/// Its head and its body.
fn publication(name: &str) -> [String; 2] {
    let login = base64::engine::general_purpose::STANDARD.encode(format!("met:{PASSWORD}"));
    let body = alert(name, SQUARE);
    let head = format!(
        "POST /api/v1/alerts HTTP/1.1\r\nHost: a\r\nAuthorization: Basic {login}\r\n\
         Content-Type: application/cap+xml\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head, body]
}

#[test]
fn a_request_gets_its_time_however_old_its_connection_is_and_a_dawdler_is_dropped() {
    let server = Server::start();
    let [mut kept, mut idle, mut dawdling] =
        [(); 3].map(|()| TcpStream::connect(server.logged("admin on http://")).unwrap());
    dawdling.write_all(b"GET /healthz HTTP/1.1\r\n").unwrap();
    std::thread::sleep(Duration::from_secs(26));
    dawdling.write_all(b"Host: a\r\n").unwrap();

    let ([head, storm], mut status) = (publication("storm"), [0; 12]);
    kept.write_all(head.as_bytes()).unwrap();
    for stream in [&mut idle, &mut dawdling] {
        stream.set_read_timeout(Some(Duration::from_secs(15))).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    kept.write_all(storm.as_bytes()).unwrap();
    kept.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
}

#[test]
fn a_client_that_has_finished_sending_is_answered_and_an_endless_head_is_not_kept() {
    let server = Server::start();
    let status = |request: String| {
        let (mut stream, mut line) =
            (TcpStream::connect(server.logged("admin on http://")).unwrap(), [0; 12]);
        stream.write_all(request.as_bytes()).unwrap();
        let _ = stream.shutdown(std::net::Shutdown::Write);
        stream.read_exact(&mut line).unwrap();
        String::from_utf8_lossy(&line[9..]).into_owned()
    };
    assert_eq!(status(publication("storm").concat()), "200");
    assert_eq!(status(format!("GET /healthz HTTP/1.1\r\nA: {}", "a".repeat(64 << 10))), "431");
}

#[test]
fn a_node_is_announced_with_tls_on_its_admin_listener_and_the_script_says_why_if_it_is_not() {
    let Some(keys) = Keys::new().filter(|_| has_program("bird") && has_program("curl")) else {
        return;
    };
    let mut server = Server::start_with("", &keys.table());
    server.edit_settings("admin.listen", "admin.tls = true\nadmin.listen");
    server.restart();
    let socket = server.folder.path().join("bird.ctl");
    let mut command = Command::new(format!("{DEPLOY}/anycast/capcast-announce"));
    command.env("READY_URL", format!("http://{}/readyz", server.logged("admin on https://")));
    let mut announce = Process::start(command.env("BIRD_SOCKET", &socket).env("HOLD_DOWN", "0"));
    announce.expect("BIRD does not answer", 1);

    // With no kernel protocol, BIRD changes no route of this machine.
    let settings = "router id 192.0.2.1; protocol static anycast { disabled; ipv4; route 192.0.2.1/32 blackhole; }";
    let mut bird = Command::new("bird");
    bird.arg("-f").arg("-c").arg(server.file("bird.conf", settings)).arg("-s").arg(&socket);
    let _bird = Process::start(&mut bird);
    announce.expect("anycast: enabled", 1);
    server.stop();
    announce.expect("is not ready: curl: (7)", 1);
    announce.expect("anycast: disabled", 1);
}
