//! Proves that Prometheus accepts the metrics, and that the shipped rules and dashboard work with
//! them. It also covers JSON logs and telling systemd that the engine is ready.

use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use simd_json::prelude::*;

use crate::harness::{BINARY, DEPLOY, Process, SQUARE, Server, alert, has_program, subscribers};

fn promtool(arguments: &str) {
    Process::start(
        Command::new("sh").args(["-c", &format!("promtool {arguments}")]).current_dir(DEPLOY),
    )
    .ends_with(0);
}

fn read(file: &str) -> String {
    std::fs::read_to_string(format!("{DEPLOY}/{file}")).unwrap()
}

#[test]
fn each_outcome_is_counted_in_a_form_that_prometheus_takes() {
    let server = Server::start();
    let [mut subscriber] = subscribers(&server);
    server.publish(alert("storm", SQUARE));
    server.try_publish("<alert").unwrap_err();
    subscriber.alert();
    for line in [
        "capcast_subscriptions 1",
        r#"capcast_notifies_total{outcome="confirmed"} 1"#,
        "capcast_delivery_seconds_count 1",
        r#"capcast_decisions_total{event="refused"} 1"#,
        r#"capcast_sip_responses_total{method="SUBSCRIBE",status="200"} 1"#,
        r#"capcast_alerts{state="active"} 1"#,
        r#"capcast_queue_length{queue="store"} 0"#,
    ] {
        server.expect_metric(line);
    }
    if has_program("promtool") {
        let page = server.file("metrics", server.get("/metrics").split_once("\r\n\r\n").unwrap().1);
        promtool(&format!("check metrics < {}", page.display()));
    }
}

#[test]
fn the_rules_fire_when_they_should_and_the_dashboards_queries_are_valid() {
    if !has_program("promtool") {
        return;
    }
    promtool("test rules ../tests/end_to_end/peers/rules-test.yml");
    let dashboard =
        simd_json::to_owned_value(&mut read("grafana/capcast.json").into_bytes()).unwrap();
    let targets = dashboard
        .get_array("panels")
        .unwrap()
        .iter()
        .flat_map(|panel| panel.get_array("targets").unwrap());
    let rule = |target: &simd_json::OwnedValue| simd_json::json!({ "record": "panel", "expr": target.get_str("expr").unwrap().replace("$__rate_interval", "1m") });
    let rules = simd_json::json!({ "groups": [{ "name": "panels", "rules": targets.map(rule).collect::<Vec<_>>() }] });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, rules.encode()).unwrap();
    promtool(&format!("check rules {}", file.path().display()));
}

#[test]
fn the_rules_and_the_dashboard_name_only_metrics_that_exist() {
    let declared = include_str!("../../monitoring/src/metrics.rs");
    let text = read("prometheus/rules.yml") + &read("grafana/capcast.json");
    for rest in text.split("capcast_").skip(1) {
        let name = rest.split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap();
        let name = name.trim_end_matches("_total").trim_end_matches("_bucket");
        assert!(declared.contains(&format!("    {name}: ")), "{name}");
    }
}

#[test]
fn systemd_hears_of_readiness_and_the_log_can_be_json() {
    let mut server = Server::start();
    server.stop();
    let path = server.folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let heard = || {
        let mut buffer = [0; 100];
        systemd.recv(&mut buffer).map(|length| buffer[..length].trim_ascii().to_vec()).unwrap()
    };
    let mut command = Command::new(BINARY);
    command.args(["serve", "--config", "capcast.toml", "--log-format", "json"]);
    server.process = Process::start(command.current_dir(&server.folder).env("NOTIFY_SOCKET", path));
    assert_eq!(heard(), b"READY=1");
    server.publish(alert("\"storm\"", SQUARE));
    server.process.signal(Signal::SIGTERM);
    assert_eq!(heard(), b"STOPPING=1");
    let log = server.process.ends_with(0);
    let lines: Vec<_> = log
        .lines()
        .map(|line| simd_json::to_owned_value(&mut line.as_bytes().to_vec()).unwrap())
        .collect();
    let accepted = lines.iter().find(|line| line["message"] == "accepted").unwrap();
    assert!(accepted.get_str("alert").unwrap().contains(",\"storm\","), "{log}");
}
