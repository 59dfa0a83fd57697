//! The load generator's crowds against an engine with several shards.

use std::time::Duration;

use capcast_loadgen::{Access, Plan, Spread, run, scenario};

use crate::harness::Server;

fn plan(server: &Server, access: Access, subscribers: u32, spread: Spread) -> Plan {
    Plan {
        publisher: server.publisher("drills"),
        subscribers,
        access,
        proxy_links: 2,
        spread,
        other_services: 0.1,
        seed: 7,
        alert: scenario::storm("load@agency.example", 0.6),
        alert_bytes: 3000,
        alerts: 1,
        patience: Duration::from_secs(20),
        linger: Duration::from_millis(300),
        server_pid: None,
    }
}

#[test]
fn each_kind_of_crowd_is_reached_exactly_once() {
    let server = Server::start_with("trusted_proxies = ['127.0.0.1']", "");
    for (access, subscribers, spread) in [
        (Access::Proxy, 20_000, Spread::Cities),
        (Access::Udp, 5000, Spread::Even),
        (Access::Tcp, 500, Spread::Point),
    ] {
        let report = run(&plan(&server, access, subscribers, spread)).unwrap();
        let alert = &report.alerts[0];
        assert!(alert.due > 0 && alert.due < subscribers.into(), "{report}");
        assert!(report.is_correct() && alert.duplicates == 0 && report.foreign == 0, "{report}");
    }
}

#[test]
fn a_server_that_misses_people_fails_the_run() {
    // With its coordinates swapped, the alert is for somewhere else.
    let server = Server::start_with("", "longitude_first = true");
    let report = run(&Plan {
        patience: Duration::from_secs(1),
        ..plan(&server, Access::Udp, 100, Spread::Even)
    })
    .unwrap();
    assert!(!report.is_correct() && report.alerts[0].missed == report.alerts[0].due);
}

#[test]
fn an_untrusted_address_cannot_hold_a_crowd() {
    let server = Server::start();
    let error = run(&plan(&server, Access::Proxy, 5000, Spread::Even)).unwrap_err().to_string();
    assert!(error.contains("503") && error.contains("trusted_proxies"), "{error}");
}
