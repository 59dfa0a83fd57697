//! Proves that an engine with several shards reaches each kind of simulated crowd exactly once, and
//! that untrusted senders cannot fill it with subscriptions.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use capcast_loadgen::{Access, Makeup, Plan, Spread, run, scenario};

use crate::harness::{Keys, Server};

pub fn plan(server: &Server, access: Access, subscribers: u32, spread: Spread) -> Plan {
    Plan {
        publisher: server.publisher("drills"),
        crowd: Makeup {
            proxy_links: 2,
            spread,
            other_services: 0.1,
            ..Makeup::new(subscribers, access)
        },
        alert: scenario::storm("load@agency.example", 0.6),
        alert_bytes: 3000,
        alerts: 1,
        linger: Duration::from_millis(300),
        server_pid: None,
    }
}

#[test]
pub fn each_kind_of_crowd_is_reached_exactly_once() {
    let server = Server::start_with("trusted_proxies = ['127.0.0.1']", "");
    for (access, subscribers, spread) in [
        (Access::Proxy, 20_000, Spread::Cities),
        (Access::Udp, 5000, Spread::Even),
        (Access::UdpProxy, 5000, Spread::Even),
        (Access::Tcp, 500, Spread::Point),
    ] {
        let report = run(&plan(&server, access, subscribers, spread)).unwrap();
        let alert = &report.alerts[0];
        assert!(alert.due > 0 && alert.due < subscribers.into(), "{report}");
        assert!(report.is_correct() && alert.duplicates == 0 && report.foreign == 0, "{report}");
    }
}

#[test]
pub fn small_alerts_reach_a_udp_proxy_in_runs_while_newcomers_subscribe() {
    let server = Server::start_with("trusted_proxies = ['127.0.0.1']", "");
    let mut plan = Plan { alert_bytes: 0, ..plan(&server, Access::UdpProxy, 20_000, Spread::Even) };
    plan.crowd.newcomers = 1000;
    let report = run(&plan).unwrap();
    assert!(
        report.is_correct() && report.alerts[0].duplicates == 0 && report.foreign == 0,
        "{report}"
    );
    assert!(report.newcomers_ms.is_some(), "{report}");
}

#[test]
fn a_server_that_misses_people_fails_the_run() {
    // With its coordinates swapped, the alert is for somewhere else.
    let server = Server::start_with("", "longitude_first = true");
    let mut plan = plan(&server, Access::Udp, 100, Spread::Even);
    plan.crowd.patience = Duration::from_secs(1);
    let report = run(&plan).unwrap();
    assert!(!report.is_correct() && report.alerts[0].missed == report.alerts[0].due);
}

#[test]
fn an_untrusted_address_cannot_hold_a_crowd() {
    let server = Server::start();
    let error = run(&plan(&server, Access::Proxy, 5000, Spread::Even)).unwrap_err().to_string();
    assert!(error.contains("503") && error.contains("trusted_proxies"), "{error}");
}

/// SUBSCRIBEs from 256 loopback addresses that never answer, until `is_enough`. It is told whether
/// the engine has said that it takes no more of them.
fn flood(server: SocketAddr, is_enough: impl Fn(bool) -> bool) {
    let sockets: Vec<_> = (0..=255)
        .map(|host| UdpSocket::bind((Ipv4Addr::new(127, 250, 0, host), 0)).unwrap())
        .collect();
    let (deadline, mut is_capped, mut buffer) =
        (Instant::now() + Duration::from_secs(180), false, [0; 2048]);
    for round in (0..).take_while(|_| Instant::now() < deadline) {
        for socket in &sockets {
            let own = socket.local_addr().unwrap();
            let request = format!(
                "SUBSCRIBE sip:drills@alerts.example SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{round}\r\n\
                 From: <sip:a@b.example>;tag=t\r\nTo: <sip:drills@alerts.example>\r\nCall-ID: {round}-{own}\r\n\
                 CSeq: 1 SUBSCRIBE\r\nContact: <sip:a@{own}>\r\nEvent: common-alerting-protocol\r\nContent-Length: 0\r\n\r\n"
            );
            socket
                .send_to(request.as_bytes(), server)
                .and_then(|_| socket.set_nonblocking(true))
                .unwrap();
        }
        while let Ok(length) = sockets[round % 4].recv(&mut buffer) {
            let text = String::from_utf8_lossy(&buffer[..length]);
            assert!(!text.contains("<alert"), "an alert went to an address that never answered");
            is_capped |= text.starts_with("SIP/2.0 503")
                && text.contains("have not answered")
                && text.contains("Retry-After");
        }
        if is_enough(is_capped) {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("the flood was never capped, or the crowd never finished");
}

#[test]
pub fn a_flood_of_forged_subscribes_neither_stops_an_alert_nor_grows_without_end() {
    let mut server = Server::start_with("trusted_proxies = ['127.0.0.1']", "");
    server.edit_settings("shards = 3", "shards = 1");
    server.restart();
    let mut plan = Plan {
        alert: scenario::storm("load@agency.example", 1.0),
        alert_bytes: 0,
        ..plan(&server, Access::Proxy, 40_000, Spread::Cities)
    };
    plan.crowd.other_services = 0.0;
    let crowd = std::thread::spawn(move || run(&plan).unwrap());
    flood(server.address, |is_capped| is_capped && crowd.is_finished());
    let report = crowd.join().unwrap();
    assert!(report.is_correct() && report.alerts[0].reached == 40_000, "{report}");
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let peak: u64 =
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    println!("{report}peak memory: {peak} kB");
    assert!(peak < 500_000, "{peak} kB");
}

#[test]
fn crowds_are_reached_over_tls() {
    let Some(keys) = Keys::new() else { return };
    for (access, subscribers) in [(Access::Proxy, 5000), (Access::Tcp, 200)] {
        let server = Server::start_with("trusted_proxies = ['127.0.0.1']", &keys.table());
        let mut plan = plan(&server, access, subscribers, Spread::Cities);
        plan.publisher.server = format!("tls:{}", server.listener("tls")).parse().unwrap();
        plan.publisher.server.tls = Some(keys.client(None));
        let report = run(&plan).unwrap();
        assert!(report.is_correct() && report.alerts[0].reached > 0, "{report}");
    }
}
