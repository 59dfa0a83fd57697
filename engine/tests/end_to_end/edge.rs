//! Proves that alerts reach phones on UDP, TCP and TLS behind Kamailio, with the configuration that
//! capcast ships, even when the proxy runs short of memory.

use std::net::{SocketAddr, UdpSocket};

use capcast_loadgen::{Makeup, Package, Session, scenario};
use capcast_protocol::sip::{Name, Transport};

use crate::harness::{
    Agent, Kamailio, Keys, Received, SQUARE, Server, alert, eventually, has_program, large_alert,
};

/// An address for documentation, like one behind a NAT in that nothing can be sent to it.
const HIDDEN: &str = "192.0.2.7:5060";

fn engine() -> Option<Server> {
    has_program("kamailio").then(|| Server::start_with("trusted_proxies = ['127.0.0.1']", ""))
}

fn keys() -> Option<Keys> {
    Kamailio::has_tls().then(Keys::new)?
}

/// The crowd subscribes, gets an alert of 6 kB, and unsubscribes along its route. A phone for which
/// the proxy refuses it again and again gets the shorter copy, which must stay rare.
fn warn_a_crowd(server: &Server, proxy: &capcast_client::Server, phones: u32) {
    let publisher = server.publisher("drills");
    let makeup = Makeup { rate: Some(1000), ..Makeup::behind(proxy, phones) };
    let mut crowd = Session::open(proxy, Package::Alerts(publisher.uri.clone()), makeup).unwrap();
    crowd.subscribe().unwrap();
    crowd.publish(&publisher, &[scenario::storm("load@agency.example", 1.0)], 6000).unwrap();
    let report = crowd.reports().remove(0);
    assert_eq!((report.reached, report.duplicates), (phones.into(), 0));
    assert!(report.shorter < report.reached / 100, "{} got the shorter copy", report.shorter);
    crowd.leave(&publisher).unwrap();
}

#[test]
fn crowds_on_udp_and_tcp_are_reached_within_the_default_memory() {
    let Some(server) = engine() else { return };
    let proxy = Kamailio::start(&server, None, &[]);
    for (transport, phones) in [(Transport::Udp, 300), (Transport::Tcp, 1200)] {
        warn_a_crowd(&server, &capcast_client::Server::at(transport, proxy.address), phones);
    }
}

#[test]
fn a_burst_that_the_proxys_memory_cannot_hold_reaches_everyone() {
    let Some(server) = engine() else { return };
    let proxy = Kamailio::start(&server, None, &["RESERVE=40"]);
    warn_a_crowd(&server, &capcast_client::Server::at(Transport::Udp, proxy.address), 3000);
    assert!(!server.get("/metrics").contains("capcast_notifies_total{outcome=\"failed\"} 0\n"));
}

#[test]
fn an_alert_that_breaks_the_link_arrives_as_the_shorter_copy_and_holds_up_no_other() {
    let Some(server) = engine() else { return };
    let proxy = Kamailio::start(&server, None, &["LINK_READ_BUFFER=16384"]);
    let mut phone = Agent::tcp(proxy.address);
    subscribe_hidden(&mut phone, "");
    server.publish(large_alert("siren", 30_000));
    let (short, storm) = (phone.alert(), large_alert("storm", 10_000));
    assert!(short.contains("capcast:shortened") && short.contains("Take shelter."));
    server.publish(&storm);
    assert!(phone.alert() == storm);
    server.expect_metric(&format!(
        r#"capcast_proxy_learnt_limit_bytes{{proxy="{}"}} 16000"#,
        proxy.address
    ));
}

#[test]
fn a_crowd_on_tls_is_reached_within_the_default_memory() {
    let Some((server, keys)) = engine().and_then(|server| Some((server, keys()?))) else { return };
    let proxy = Kamailio::start(&server, Some(&keys), &[]);
    let mut secure = capcast_client::Server::at(Transport::Tls, proxy.tls_address);
    secure.tls = Some(keys.client(None));
    warn_a_crowd(&server, &secure, 300);
}

/// Subscribes with [`HIDDEN`] as the phone's own address, and gives the request and its 200.
fn subscribe_hidden(phone: &mut Agent, headers: &str) -> (String, Received) {
    let request = phone.compose("SUBSCRIBE", headers, "");
    let address = phone.address();
    let request = [" ", "@"].iter().fold(request, |request, before| {
        request.replace(&format!("{before}{address}"), &format!("{before}{HIDDEN}"))
    });
    let response = accepted(phone, &request);
    (request, response)
}

/// The 200 to a SUBSCRIBE. The NOTIFY that follows is answered, and may overtake it at the proxy.
fn accepted(phone: &mut Agent, request: &str) -> Received {
    phone.send(request);
    let mut both = [(); 2].map(|()| phone.try_receive().unwrap());
    both.sort_by_key(Received::status);
    let [notify, response] = both;
    assert_eq!((notify.status(), response.status()), (0, 200));
    acknowledge(phone, &notify);
    response
}

fn acknowledge(phone: &mut Agent, notify: &Received) {
    let mut answer = Vec::new();
    capcast_loadgen::acknowledge(&mut answer, &notify.message());
    phone.send(answer);
}

#[test]
pub fn phones_behind_nats_get_alerts_the_way_they_came() {
    let Some((server, keys)) = engine().and_then(|server| Some((server, keys()?))) else { return };
    let proxy = Kamailio::start(&server, Some(&keys), &[]);
    let mut phones =
        [Agent::udp(proxy.address), Agent::tcp(proxy.address), keys.agent(proxy.tls_address, None)];
    phones.iter_mut().for_each(|phone| drop(subscribe_hidden(phone, "")));
    let storm = alert("storm", SQUARE);
    server.publish(&storm);
    phones.iter_mut().for_each(|phone| assert_eq!(phone.alert(), storm));
}

#[test]
fn an_alert_far_larger_than_a_phones_read_buffer_arrives_whole() {
    let Some((server, keys)) = engine().and_then(|server| Some((server, keys()?))) else { return };
    let proxy = Kamailio::start(&server, Some(&keys), &[]);
    let mut phones = [Agent::tcp(proxy.address), keys.agent(proxy.tls_address, None)];
    phones.iter_mut().for_each(|phone| drop(subscribe_hidden(phone, "")));
    let siren = large_alert("siren", 200_000);
    server.publish(&siren);
    phones.iter_mut().for_each(|phone| assert!(phone.alert() == siren));
}

#[test]
fn a_phone_that_returns_on_another_connection_gets_what_it_missed() {
    let Some(server) = engine() else { return };
    let proxy = Kamailio::start(&server, None, &[]);
    let (request, response) = subscribe_hidden(&mut Agent::tcp(proxy.address), "");
    let storm = alert("storm", SQUARE);
    server.publish(&storm);
    let target = response.header(Name::Contact).split(['<', '>']).nth(1).unwrap();
    let dialog = format!(
        "To: {}\r\nRoute: {}",
        response.header(Name::To),
        response.header(Name::RecordRoute)
    );
    let refresh = request
        .replacen("sip:alerts@alerts.example", target, 1)
        .replace("To: <sip:alerts@alerts.example>", &dialog)
        .replace("CSeq: 1", "CSeq: 2")
        .replace("z9hG4bK", "z9hG4bK-again");
    let mut phone = Agent::tcp(proxy.address);
    phone.send(refresh);
    let has_alert = |message: &Received| !message.body().is_empty();
    let notify = std::iter::repeat_with(|| {
        let message = phone.try_receive().unwrap();
        match message.status() {
            0 => acknowledge(&mut phone, &message),
            status => assert_eq!(status, 200),
        }
        message
    })
    .find(has_alert);
    assert_eq!(notify.unwrap().body(), storm.as_bytes());
}

#[test]
fn a_udp_phone_that_listens_on_another_port_is_reached_there() {
    let Some(server) = engine() else { return };
    let proxy = Kamailio::start(&server, None, &[]);
    let (mut sender, mut listener) = (Agent::udp(proxy.address), Agent::udp(proxy.address));
    sender.send(listener.compose("SUBSCRIBE", "", ""));
    let mut statuses = [(); 2].map(|()| listener.try_receive().unwrap().status());
    statuses.sort();
    assert_eq!(statuses, [0, 200]);
}

#[test]
fn a_proxy_that_is_full_of_phones_still_opens_its_link() {
    let Some(server) = engine() else { return };
    let mut proxy = Kamailio::start(&server, None, &["CONNECTIONS=3"]);
    let _phones = [(); 5].map(|()| Agent::tcp(proxy.address));
    proxy.process.expect("maximum number of connections exceeded", 1);
    subscribe_hidden(&mut Agent::udp(proxy.address), "");
}

#[test]
fn notifies_are_refused_before_they_can_cost_phones_their_connections() {
    let Some(server) = engine() else { return };
    for (limit, status) in [("RESERVE=64", 500), ("UNANSWERED=0", 500), ("RESERVE=8", 408)] {
        let proxy = Kamailio::start(&server, None, &[limit]);
        let mut node = Agent::tcp(proxy.address);
        // It is for a phone whose connection is gone.
        let notify = within_dialog(
            &mut node,
            "NOTIFY",
            &format!("sip:p@{HIDDEN};edge=127.0.0.9~9~2"),
            proxy.address,
        );
        assert_eq!(node.exchange(notify).status(), status);
    }
}

fn within_dialog(agent: &mut Agent, method: &str, target: &str, proxy: SocketAddr) -> String {
    let request = agent.compose(method, &format!("Route: <sip:{proxy};lr>"), "");
    request
        .replacen("sip:alerts@alerts.example", target, 1)
        .replace("alerts.example>", "alerts.example>;tag=1")
}

#[test]
fn a_stranger_cannot_have_anything_sent_to_a_third_party() {
    let Some(server) = engine() else { return };
    let proxy = Kamailio::start(&server, None, &["WORKERS=1"]);
    let [third_party, own] = ["127.0.0.9:0", "127.0.0.8:0"].map(|at| UdpSocket::bind(at).unwrap());
    own.connect(proxy.address).unwrap();
    let (mut stranger, victim) = (Agent::over(own.into()), third_party.local_addr().unwrap());

    for method in ["SUBSCRIBE", "NOTIFY", "MESSAGE"] {
        let request = within_dialog(&mut stranger, method, &format!("sip:{victim}"), proxy.address);
        assert_eq!(stranger.exchange(request).status(), 403, "{method}");
    }
    let contact = format!("<sip:tester@{}>", stranger.address());
    for forged in [
        format!("<sip:{HIDDEN};edge=127.0.0.9~{}~1>", victim.port()),
        format!("<sip:{victim}?a=b>"),
    ] {
        let request = stranger.compose("SUBSCRIBE", "", "").replace(&contact, &forged);
        assert_eq!(stranger.exchange(request).status(), 403, "{forged}");
    }
    let request = stranger.compose("NOTIFY", "", "");
    let (_, headers) = request.split_once("\r\n").unwrap();
    let headers = headers.replacen(&stranger.address().to_string(), &victim.to_string(), 1);
    stranger.send(format!(
        "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP {};branch=z9hG4bKx\r\n{headers}",
        proxy.address
    ));
    // These are accepted, and their NOTIFYs come back to the stranger.
    let request =
        stranger.compose("SUBSCRIBE", "", "").replace(&contact, &format!("<sip:{victim}>"));
    accepted(&mut stranger, &request);
    subscribe_hidden(&mut stranger, &format!("Record-Route: <sip:{victim};lr>"));

    third_party.set_nonblocking(true).unwrap();
    assert!(third_party.recv(&mut [0; 2048]).is_err());
}

#[test]
fn a_crowd_outwaits_a_proxy_that_cannot_reach_the_engine() {
    let Some(mut server) = engine() else { return };
    let mut proxy = Kamailio::start(&server, None, &[]);
    server.process.kill();
    let first_hop = capcast_client::Server::at(Transport::Tcp, proxy.address);
    let package = Package::Alerts(server.publisher("drills").uri);
    let crowd = std::thread::spawn(move || {
        Session::open(&first_hop, package, Makeup::behind(&first_hop, 20))?.subscribe()
    });
    proxy.process.expect("Connection refused", 1);
    server.restart();
    eventually(|| crowd.is_finished().then_some(()));
    crowd.join().unwrap().unwrap();
}
