//! Proves that the clients find their servers through LoST and a real name server, and that the DNS
//! cannot make them accept another host's certificate.

use std::process::Command;

use crate::harness::{Keys, Process, SQUARE, Server, alert, free_port, has_program};
use crate::lost::{lost_server, mapping, peer};

/// dnsmasq, with these records and no others. Also gives its address.
fn name_server(records: &[String]) -> Option<(Process, String)> {
    let port = free_port();
    let mut command = Command::new("dnsmasq");
    command.args([
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--local=/example/",
    ]);
    command.args(["--listen-address=127.0.0.1", "--bind-interfaces", &format!("--port={port}")]);
    command
        .arg("--host-record=host.example,127.0.0.1")
        .args(records.iter().map(|record| format!("--{record}")));
    let mut process = has_program("dnsmasq").then(|| Process::start(&mut command))?;
    process.expect("started", 1);
    Some((process, format!("127.0.0.1:{port}")))
}

fn provider(service: &str, name: &str, uri: &str) -> String {
    mapping(service, name, &format!("boundary = 'west.json'\nuris = ['{uri}']"))
}

#[test]
fn discover_subscribe_and_receive_from_each_provider_and_each_alert_once() {
    let ([weather, fires], port) = ([(); 2].map(|()| Server::start()), free_port());
    let lost = lost_server(
        "lost.example",
        port,
        &[
            provider("warning.met", "weather", &format!("sip:alerts@{}", weather.address)),
            provider("warning", "fires", &format!("sip:alerts@{};transport=udp", fires.address)),
            provider("warning.met", "down", &format!("sip:alerts@127.0.0.1:{}", free_port())),
            provider("warning.met", "feed", "https://feeds.example/alerts.atom"),
            provider("warning.geo", "unwanted", "sip:alerts@127.0.0.1:9"),
        ],
    );
    let url = format!("http://127.0.0.1:{port}/lost");
    let listed = lost
        .command(&["discover", "--lost", &url, "--at", "50.5,8.5", "--service", "met", "--json"])
        .ends_with(0);
    assert!(
        listed.lines().count() == 3
            && listed.starts_with(r#"{"name":"weather","service":"urn:service:warning.met""#),
        "{listed}"
    );
    assert!(
        lost.command(&["discover", "--lost", &url, "--at", "0,0"])
            .ends_with(1)
            .contains("notFound")
    );

    let mut watch =
        lost.command(&["watch", "--lost", &url, "--at", "50.5,8.5", "--service", "met"]);
    watch.expect("Subscribed", 2);
    let shared = alert("shared", SQUARE);
    for (server, own) in [(&weather, "first"), (&fires, "second")] {
        server.publish(&shared);
        server.publish(alert(own, SQUARE));
    }
    watch.expect(",first,", 1);
    let output = watch.expect(",second,", 1);
    assert_eq!(output.matches(",shared,").count(), 1, "{output}");
    assert!(
        output.contains("no SIP URI") && output.contains("cannot reach") && !output.contains(":9:"),
        "{output}"
    );
}

#[test]
fn lost_names_are_resolved_by_u_naptr_and_redirects_are_followed_but_not_in_circles() {
    let ports @ [first, second] = [(); 2].map(|()| free_port());
    let pointer = |name, order, port| {
        format!("naptr-record={name},{order},10,u,LoST:http,!.*!http://127.0.0.1:{port}/lost!")
    };
    let records = [
        "naptr-record=lost.example,10,10,,LoST:http,,one.example".into(),
        pointer("one.example", 10, free_port()),
        pointer("one.example", 20, first),
        pointer("two.example", 10, second),
    ];
    let Some((_dnsmasq, dns)) = name_server(&records) else { return };
    let one =
        lost_server("one.example", ports[0], &[peer("two.example", second, "redirect = true")]);
    let _two = lost_server(
        "two.example",
        ports[1],
        &[
            provider("warning", "weather", "sip:alerts@alerts.example"),
            peer("one.example", first, "boundary = 'east.json'"),
        ],
    );
    let discover = |name, place, code| {
        one.command(&["discover", "--dns", &dns, "--lost", name, "--at", place]).ends_with(code)
    };
    assert!(discover("lost.example", "50.5,8.5", 0).contains("sip:alerts@alerts.example"));
    assert!(discover("lost.example", "50.5,9.5", 1).contains("loop"));
    assert!(discover("nobody.example", "50.5,8.5", 1).contains("no U-NAPTR record"));
}

#[test]
fn sip_names_are_resolved_by_naptr_then_srv_then_address_and_a_dead_server_is_passed_over() {
    let server = Server::start();
    let (port, dead) = (server.address.port(), free_port());
    let Some((_dnsmasq, dns)) = name_server(&[
        "naptr-record=alerts.example,10,10,s,SIP+D2S,,_sip._sctp.alerts.example".into(),
        "naptr-record=alerts.example,20,10,s,SIP+D2T,,_sip._tcp.pool.example".into(),
        format!("srv-host=_sip._tcp.pool.example,host.example,{dead},1"),
        format!("srv-host=_sip._tcp.pool.example,host.example,{port},2"),
        format!("srv-host=_sip._udp.pool.example,host.example,{port}"),
    ]) else {
        return;
    };
    let names =
        ["alerts.example", "pool.example", "udp:pool.example", &format!("host.example:{port}")];
    server.file("storm.xml", alert("storm", SQUARE));
    for name in names {
        let options = ["--dns", &dns, "--server", name, "--domain", "alerts.example"];
        let mut watch = server.watch(&options);
        server.command(&[&["publish", "storm.xml"], &options[..]].concat()).ends_with(0);
        watch.expect(",storm,", 1);
    }
    let lacking = ["publish", "storm.xml", "--dns", &dns, "--server", "udp:alerts.example"];
    assert!(server.command(&lacking).ends_with(1).contains("no address"));
}

#[test]
fn a_lone_dot_in_an_srv_record_means_no_service_although_the_name_has_an_address() {
    let Some((_dnsmasq, dns)) = name_server(&["srv-host=_sip._tcp.host.example".into()]) else {
        return;
    };
    let hops = |name: &str| {
        let mut server: capcast_client::Server = name.parse().unwrap();
        server.dns = capcast_client::Dns(dns.parse().ok());
        server.hops().map(|hops| hops[0].1.to_string()).map_err(|error| error.to_string())
    };
    for name in ["host.example", "tcp:host.example"] {
        assert!(hops(name).unwrap_err().contains("no such service"));
    }
    assert_eq!(hops("udp:host.example").unwrap(), "127.0.0.1:5060");
}

#[test]
fn the_dns_cannot_pass_off_another_hosts_certificate() {
    let Some(keys) = Keys::new() else { return };
    let server = Server::start_with("", &keys.table());
    let record = format!(
        "srv-host=_sips._tcp.alerts.example,host.example,{}",
        server.listener("tls").port()
    );
    let Some((_dnsmasq, dns)) = name_server(&[record]) else { return };
    server.file("storm.xml", alert("storm", SQUARE));
    let publish = |trusted| {
        server.command(&[
            "publish",
            "storm.xml",
            "--dns",
            &dns,
            "--server",
            "alerts.example",
            "--ca",
            &keys.path(trusted),
        ])
    };
    assert!(publish("ca.pem").ends_with(1).contains("alerts.example\""));
    publish("server.pem").ends_with(0);
}

#[test]
fn lost_is_spoken_over_tls() {
    let (Some(keys), port) = (Keys::new(), free_port()) else { return };
    let tables = format!(
        "{}[http]\nlisten = '127.0.0.1:{port}'\ntls = true\n[lost]\nsource = 'a.example'\n{}",
        keys.table(),
        mapping("warning", "all", "")
    );
    let (server, url) = (Server::start_with("", &tables), format!("https://127.0.0.1:{port}/lost"));
    let discover = |more: &[&str]| {
        server.command(&[&["discover", "--lost", &url, "--at", "1,1"], more].concat())
    };
    for trusted in ["ca.pem", "server.pem"] {
        assert!(discover(&["--ca", &keys.path(trusted)]).ends_with(0).contains("sip:all@"));
    }
    assert!(discover(&[]).ends_with(1).contains("certificate"));
}
