//! Proves that phones are reached through AF_XDP, and through sockets wherever that cannot serve.
//!
//! Each test makes network namespaces of its own, which end with it. BPF needs root.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::Duration;

use capcast_loadgen::{Access, Spread};
use jiff::Timestamp;
use nix::sched::{CloneFlags, setns, unshare};

use crate::harness::{
    Agent, Process, SQUARE, Server, XDP_INTERFACE, alert, eventually, has_program, is_available,
    large_alert,
};
use crate::{crowds, durability, edge, phones, publishing, transports};

/// Alerts are published from the engine's own addresses.
const SETTING: &str = "xdp_interface = 'engine'\ntrusted_proxies = ['10.0.0.1', 'fd00::1']";
const FAMILIES: [&str; 2] = ["10.0.0.1", "[fd00::1]"];

fn shell(script: &str) {
    Process::start(Command::new("bash").args(["-ec", script])).ends_with(0);
}

fn enter_new_network() -> File {
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    shell("ip link set lo up");
    File::open("/proc/thread-self/ns/net").unwrap()
}

/// On a thread of its own, since a namespace belongs to the thread.
fn isolated(test: impl FnOnce() + Send + 'static) {
    if has_program("ip") && is_available("root", nix::unistd::geteuid().is_root()) {
        std::thread::spawn(test).join().unwrap();
    }
}

/// A veth pair with three queues. The test is on the engine's side, unless it says otherwise.
struct Cable {
    engine: File,
    phones: File,
}

impl Cable {
    fn lay() -> Self {
        let cable = Self { phones: enter_new_network(), engine: enter_new_network() };
        let (queues, other) = ("numrxqueues 3 numtxqueues 3", cable.phones.as_raw_fd());
        shell(&format!(
            "ip link add engine {queues} type veth peer name phones {queues} netns /proc/{}/fd/{other}
            ip address add 10.0.0.1/24 dev engine; ip address add fd00::1/64 dev engine nodad
            ip link set engine up; ip route add 10.16.0.0/12 via 10.0.0.2",
            std::process::id()
        ));
        cable.at_phones(|| {
            shell(
                "ip address add 10.0.0.2/24 dev phones; ip address add fd00::2/64 dev phones nodad
                echo 1 | tee /proc/sys/net/{ipv4/conf/phones/arp,ipv6/conf/phones/ndisc}_notify
                ip link set phones up; ip route add local 10.16.0.0/12 dev lo",
            )
        });
        cable
    }

    fn at_phones<T>(&self, work: impl FnOnce() -> T) -> T {
        setns(&self.phones, CloneFlags::CLONE_NEWNET).unwrap();
        let outcome = work();
        setns(&self.engine, CloneFlags::CLONE_NEWNET).unwrap();
        outcome
    }

    fn phone(&self, connect: fn(SocketAddr) -> Agent, server: &Server) -> Agent {
        let mut phone = self.at_phones(|| connect(server.address));
        phone.subscribe("");
        phone
    }
}

/// Publishes until an alert reaches the phone at the first try, with so many NOTIFYs by AF_XDP.
#[track_caller]
fn warn(server: &Server, phone: &mut Agent, by_xdp: u64) {
    let counts = || ["xdp_sent", "retransmissions"].map(|name| count(server, name));
    eventually(|| {
        let (before, document) = (counts(), alert(&Timestamp::now().to_string(), SQUARE));
        server.publish(&document);
        while phone.alert() != document {}
        // Until a lost answer would have shown.
        std::thread::sleep(Duration::from_millis(700));
        (counts() == [before[0] + by_xdp, before[1]]).then_some(())
    })
}

fn count(server: &Server, name: &str) -> u64 {
    let (metrics, start) = (server.get("/metrics"), format!("capcast_{name}_total "));
    metrics.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
}

#[test]
fn both_families_go_through_xdp_and_other_traffic_passes() {
    for host in FAMILIES {
        isolated(move || {
            let cable = Cable::lay();
            let mut server = Server::start_on(host, SETTING, "", &[]);
            server.restart();
            server.expect_metric("capcast_xdp_shards_without 0");
            let mut phones = [Agent::udp, Agent::tcp].map(|kind| cable.phone(kind, &server));
            warn(&server, &mut phones[0], 1);
            assert!(count(&server, "xdp_received") > 1);
            assert!(phones[1].alert().contains("Take shelter."));

            let other = UdpSocket::bind(SocketAddr::new(server.address.ip(), 0)).unwrap();
            let response = format!("SIP/2.0 200 OK\r\nSubject: {:60}\r\n\r\n", "not for capcast");
            cable.at_phones(|| Agent::udp(other.local_addr().unwrap())).send(&response);
            other.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
            assert_eq!(other.recv(&mut [0; 200]).unwrap(), response.len());
        });
    }
}

#[test]
fn xdp_follows_a_next_hop_that_changes_its_address() {
    for host in FAMILIES {
        isolated(move || {
            let cable = Cable::lay();
            let server = Server::start_on(host, SETTING, "", &[]);
            let mut phone = cable.phone(Agent::udp, &server);
            warn(&server, &mut phone, 1);
            cable.at_phones(|| shell("ip link set phones address 02:00:00:00:00:42"));
            warn(&server, &mut phone, 1);
        });
    }
}

#[test]
fn what_is_over_the_mtu_goes_through_the_socket_in_fragments() {
    isolated(|| {
        let cable = Cable::lay();
        let server = Server::start_on(FAMILIES[0], SETTING, "", &[]);
        let mut phone = cable.phone(Agent::udp, &server);
        for (mtu, by_xdp) in [(600, 0), (1500, 1)] {
            shell(&format!("ip link set engine mtu {mtu}"));
            warn(&server, &mut phone, by_xdp);
        }
        let document = large_alert("a", 3000);
        server.publish(&document);
        assert_eq!(phone.alert(), document);
    });
}

#[test]
fn a_crowd_behind_a_router_is_reached_exactly_once_through_every_queue() {
    isolated(|| {
        let cable = Cable::lay();
        let server =
            Server::start_on(FAMILIES[0], &SETTING.replace("10.0.0.1", "10.0.0.2"), "", &[]);
        let mut plan = crowds::plan(&server, Access::Udp, 5000, Spread::Even);
        (plan.alert_bytes, plan.crowd.first_address) = (0, Ipv4Addr::new(10, 16, 0, 1));
        let report = cable.at_phones(|| capcast_loadgen::run(&plan)).unwrap();
        assert!(report.is_correct() && report.alerts[0].duplicates == 0, "{report}");
        let counts = ["xdp_sent", "xdp_received"].map(|name| count(&server, name));
        assert!(counts.iter().all(|&count| count > report.alerts[0].due * 9 / 10), "{counts:?}");
    });
}

#[test]
fn an_engine_that_cannot_start_xdp_says_why_and_uses_sockets() {
    let server = Server::start_with("xdp_interface = 'nowhere0'", "");
    assert!(server.logged("in place of AF_XDP on nowhere0: ").contains("no such interface"));
    assert!(server.command(&["status"]).ends_with(1).contains("AF_XDP could not be started"));
    let (mut phone, document) = (Agent::udp(server.address), alert("a", SQUARE));
    phone.subscribe("");
    server.publish(&document);
    assert_eq!(phone.alert(), document);
}

/// Runs other modules' tests again, with AF_XDP on a loopback interface of their own.
macro_rules! also_over_xdp {
    ($($module:ident::$test:ident,)*) => {$(
        #[test]
        fn $test() {
            isolated(|| {
                enter_new_network();
                // These frames come with no route, so the kernel takes them for a stranger's.
                shell("echo 1 | tee /proc/sys/net/ipv4/conf/lo/{route_localnet,accept_local}");
                XDP_INTERFACE.set(Some("lo"));
                $module::$test();
            });
        }
    )*};
}

also_over_xdp! {
    crowds::each_kind_of_crowd_is_reached_exactly_once,
    crowds::small_alerts_reach_a_udp_proxy_in_runs_while_newcomers_subscribe,
    crowds::a_flood_of_forged_subscribes_neither_stops_an_alert_nor_grows_without_end,
    durability::a_stop_repeats_nothing_and_keeps_entity_tags_and_cancellations,
    edge::phones_behind_nats_get_alerts_the_way_they_came,
    phones::a_udp_phone_is_sent_to_where_it_listens_unless_it_asks_for_rport,
    publishing::credentials_work_once_and_a_retransmission_gets_the_same_answer,
    transports::an_alert_arrives_over_each_transport_from_the_address_that_was_reached,
    transports::each_faulty_request_gets_its_own_error_and_the_cause,
    transports::a_response_to_a_datagram_is_never_more_than_three_times_its_size,
    transports::a_large_alert_goes_over_tcp_to_a_udp_subscriber_that_listens,
}
