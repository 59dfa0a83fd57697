//! Proves that the engine works with SIPp and Kamailio, which share no code with capcast.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use crate::harness::{
    Agent, Kamailio, PASSWORD, Process, SQUARE, Server, alert, free_port, has_program,
};

const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/end_to_end/peers");
const TRUSTED: &str = "trusted_proxies = ['127.0.0.1']";

fn sipp(server: &Server, scenario: &str, transport: &str) -> Process {
    let mut command = Command::new("sipp");
    command.arg(server.address.to_string()).arg("-sf").arg(format!("{PEERS}/{scenario}.xml"));
    command.args([
        "-t",
        transport,
        "-i",
        "127.0.0.1",
        "-p",
        &free_port().to_string(),
        "-bind_local",
        "-ci",
        "127.0.0.1",
    ]);
    command.args([
        "-m",
        "1",
        "-nostdin",
        "-timeout",
        "25s",
        "-timeout_error",
        "-au",
        "met",
        "-ap",
        PASSWORD,
    ]);
    Process::start(command.args(["-max_socket", "16"]).current_dir(&server.folder))
}

#[test]
fn sipp_subscribes_and_publishes_with_digest() {
    if !has_program("sipp") {
        return;
    }
    for transport in ["u1", "t1"] {
        // SIPp reads only the first challenge, and knows only MD5.
        let server = Server::start_with("digest_algorithms = ['MD5', 'SHA-256']", "");
        let mut subscriber = sipp(&server, "subscriber", transport);
        subscriber.expect("confirmed", 1);
        server.file("alert.xml", alert("a", SQUARE));
        sipp(&server, "publisher", transport).ends_with(0);
        subscriber.ends_with(0);
    }
}

fn kamailio(address: SocketAddr, engines: &[&Server]) -> Kamailio {
    let proxy = Kamailio::start_at(address, engines, None, &[]);
    let mut agent = Agent::tcp(address);
    let stray = agent.compose("SUBSCRIBE", &format!("Route: <sip:{address};lr>"), "");
    let stray = stray.replace("alerts.example>", "alerts.example>;tag=1").replacen(
        "alerts.example",
        "127.0.0.9",
        1,
    );
    assert_eq!(agent.exchange(stray).status(), 403, "it must not be an open relay");
    proxy
}

fn watch_through(proxy: SocketAddr, server: &Server) -> Process {
    server.watch(&[
        "--server",
        &format!("udp:{proxy}"),
        "--domain",
        "alerts.example",
        "--at",
        "50,8",
        "--expires",
        "4",
    ])
}

#[test]
fn a_subscriber_behind_kamailio_gets_its_alerts_even_after_kamailio_restarts() {
    if !has_program("kamailio") {
        return;
    }
    let (mut server, address) =
        (Server::start_with(TRUSTED, ""), SocketAddr::from(([127, 0, 0, 1], free_port())));
    let proxy = kamailio(address, &[&server]);
    let mut watch = watch_through(address, &server);
    server.publish(alert("before", SQUARE));
    watch.expect(",before,", 1);
    drop(proxy);
    server.publish(alert("during", SQUARE));
    let _proxy = kamailio(address, &[&server]);
    server.process.expect("link is back", 1);
    assert!(!watch.expect(",during,", 1).contains("warning"));
}

#[test]
fn a_forked_subscription_hears_both_notifiers_and_each_alert_once() {
    if !has_program("kamailio") {
        return;
    }
    let settings = format!("{TRUSTED}\nmin_expires = '2s'");
    let (first, second) = (Server::start_with(&settings, ""), Server::start_with(&settings, ""));
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let _proxy = kamailio(address, &[&first, &second]);
    let mut watch = watch_through(address, &first);
    watch.expect("Subscribed", 2);
    // Both dialogs must be refreshed along their own routes to outlast this.
    std::thread::sleep(Duration::from_secs(6));
    let both = alert("both", SQUARE);
    for (server, own) in [(&first, "first"), (&second, "second")] {
        server.publish(&both);
        server.publish(alert(own, SQUARE));
    }
    watch.expect(",first,", 1);
    let output = watch.expect(",second,", 1);
    assert!(output.matches(",both,").count() == 1 && !output.contains("warning"), "{output}");
}
