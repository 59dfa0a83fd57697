//! Proves that nothing acknowledged is lost in a crash, a stop or a reload. It also covers a store
//! that is full, damaged or in use by another engine.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use capcast_client::Publication;
use capcast_protocol::filter::Interest;
use capcast_protocol::location::{Location, Position};
use capcast_protocol::mime;
use capcast_protocol::service::Services;
use capcast_protocol::sip::{CSeq, Message, Name, Status, Writer};
use nix::sys::signal::Signal;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::{
    Agent, BINARY, PASSWORD, Process, SQUARE, Server, alert, free_port, is_available, refusal,
};

/// Many subscribers behind one UDP proxy.
struct Crowd {
    socket: UdpSocket,
    acknowledged: BTreeSet<String>,
    /// For each Call-ID: the alerts that came, and the highest CSeq with its branch.
    heard: BTreeMap<String, (BTreeSet<String>, u32, String)>,
}

impl Crowd {
    fn subscribe(&self, server: SocketAddr, call: &str) {
        let own = self.socket.local_addr().unwrap();
        let request = format!(
            "SUBSCRIBE sip:alerts@alerts.example SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{call}\r\n\
             From: <sip:a@b.example>;tag=t\r\nTo: <sip:alerts@alerts.example>\r\nCall-ID: {call}\r\nCSeq: 1 SUBSCRIBE\r\n\
             Contact: <sip:a@{own}>\r\nEvent: common-alerting-protocol\r\nAccept: */*, multipart/mixed\r\nContent-Length: 0\r\n\r\n"
        );
        self.socket.send_to(request.as_bytes(), server).unwrap();
    }

    fn listen(&mut self, duration: Duration) {
        let (until, mut buffer) = (Instant::now() + duration, vec![0; 1 << 16]);
        while Instant::now() < until {
            let Ok((length, server)) = self.socket.recv_from(&mut buffer) else { continue };
            let message = Message::parse(&buffer[..length]).unwrap();
            let call = message.get(Name::CallId).unwrap().to_owned();
            if let Some(status) = message.status() {
                self.acknowledged.extend(status.is_success().then_some(call));
                continue;
            }
            let (alerts, highest, its_branch) = self.heard.entry(call).or_default();
            let (cseq, branch) = (CSeq::of(&message).unwrap().number, message.branch().unwrap());
            assert!(
                cseq > *highest || branch == its_branch,
                "CSeq went back from {highest} to {cseq}"
            );
            (*highest, *its_branch) = (cseq, branch.to_owned());
            let names = str::from_utf8(message.body()).unwrap().split("<identifier>").skip(1);
            alerts.extend(names.map(|rest| rest.split('<').next().unwrap().to_owned()));
            let mut answer = Vec::new();
            Writer::response(&mut answer, Status::OK, &message, server, "t").finish(b"");
            self.socket.send_to(&answer, server).unwrap();
        }
    }
}

#[test]
fn nothing_acknowledged_is_lost_however_often_it_is_killed() {
    let kills = std::env::var("CAPCAST_KILLS").map_or(8, |count| count.parse().unwrap());
    let mut server = Server::start_with(
        "trusted_proxies = ['127.0.0.1']",
        "[pacing]\nextreme_skips_wait = true",
    );
    let mut crowd = Crowd {
        socket: UdpSocket::bind("127.0.0.1:0").unwrap(),
        acknowledged: BTreeSet::new(),
        heard: BTreeMap::new(),
    };
    crowd.socket.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
    let (mut random, mut published, mut shards) = (StdRng::seed_from_u64(9), BTreeSet::new(), 3);
    for round in 0..kills {
        let (publisher, name) = (server.publisher("alerts"), format!("storm-{round}"));
        let document = alert(&name, SQUARE).replace("Severe", "Extreme");
        let publishing = std::thread::spawn(move || {
            publisher
                .publish(Publication { document: document.as_bytes(), ..Publication::default() })
                .is_ok()
        });
        for number in 0..random.random_range(1..40) {
            crowd.subscribe(server.address, &format!("{round}-{number}"));
            crowd.listen(Duration::from_micros(random.random_range(0..1500)));
        }
        // The last round waits, so that there is something to lose even on a slow machine.
        while round + 1 == kills
            && !(publishing.is_finished() && crowd.acknowledged.contains(&format!("{round}-0")))
        {
            crowd.subscribe(server.address, &format!("{round}-0"));
            crowd.listen(Duration::from_millis(50));
        }
        server.process.kill();
        published.extend(publishing.join().unwrap().then_some(name));
        let others = random.random_range(1..5);
        server.edit_settings(
            &format!("shards = {}", std::mem::replace(&mut shards, others)),
            &format!("shards = {others}"),
        );
        server.restart();
    }
    let deadline = Instant::now() + Duration::from_secs(120);
    let lacks = |crowd: &Crowd, call: &String| {
        crowd.heard.get(call).is_none_or(|(alerts, ..)| !alerts.is_superset(&published))
    };
    while let Some(call) = crowd.acknowledged.iter().find(|call| lacks(&crowd, call)) {
        assert!(
            Instant::now() < deadline,
            "{call} has only {:?} of {published:?}",
            crowd.heard.get(call)
        );
        crowd.listen(Duration::from_millis(200));
    }
    println!(
        "{} subscriptions and {} alerts outlasted {kills} kills",
        crowd.acknowledged.len(),
        published.len()
    );
    assert!(!published.is_empty());
}

#[test]
pub fn a_stop_repeats_nothing_and_keeps_entity_tags_and_cancellations() {
    let mut server = Server::start_with("", "[pacing]\nextreme_skips_wait = true");
    let [kept, withdrawn, cancelled, last] = ["kept", "withdrawn", "cancelled", "last"]
        .map(|name| alert(name, SQUARE).replace("Severe", "Extreme"));
    let tag = server.publish(&withdrawn).entity_tag;
    server.publish(&cancelled);
    server.file("cancelled.xml", &cancelled);
    server.command(&["cancel", "cancelled.xml"]).ends_with(0);
    let mut agent = Agent::udp(server.address);
    agent.subscribe("");
    assert_eq!(agent.alert(), withdrawn);
    server.publish(&kept);
    server.process.signal(Signal::SIGTERM);
    assert_eq!(agent.alert(), kept);
    server.process.ends_with(0);

    server.restart();
    let ending =
        Publication { entity_tag: tag.as_deref(), expires: Some(0), ..Publication::default() };
    server.publisher("alerts").publish(ending).unwrap();
    server.publish(&cancelled);
    assert_eq!(
        Agent::tcp(server.address).subscribe("Accept: */*, multipart/mixed").body(),
        kept.as_bytes()
    );
    server.publish(&last);
    assert_eq!(agent.alert(), last);
}

#[test]
fn clearing_out_the_store_keeps_everyone_who_has_not_left() {
    let mut server = Server::start_with("trusted_proxies = ['127.0.0.1']", "");
    let mut quiet: Vec<_> = (0..10).map(|_| Agent::udp(server.address)).collect();
    quiet.iter_mut().for_each(|agent| drop(agent.subscribe("")));
    let ring =
        (0..9000).map(|step| Position { latitude: 50.0, longitude: f64::from(step) / 1000.0 });
    let area = Location::Polygon { exterior: ring.collect(), interiors: Vec::new() };
    let filter = Interest { locations: vec![area], services: Services::ALL }.to_xml("1");
    let mut busy = Agent::tcp(server.address);
    let first = busy.compose("SUBSCRIBE", &format!("Content-Type: {}", mime::FILTER), &filter);
    let to = format!("To: {}", busy.exchange(&first).header(Name::To));
    let head = first
        .split("Content-Length")
        .next()
        .unwrap()
        .replace("To: <sip:alerts@alerts.example>", &to);
    let refresh = |cseq: u32, more: &str| {
        format!(
            "{}{more}Content-Length: 0\r\n\r\n",
            head.replace("CSeq: 1", &format!("CSeq: {cseq}"))
        )
    };
    for cseq in 2..300 {
        busy.notify();
        assert_eq!(busy.exchange(refresh(cseq, "")).status(), 200);
    }
    server.process.expect("cleared out of the store", 2);
    busy.notify();
    assert_eq!(busy.exchange(refresh(300, "Expires: 0\r\n")).status(), 200);

    server.edit_settings("shards = 3", "shards = 2");
    server.restart();
    assert_eq!(Agent::tcp(server.address).exchange(refresh(301, "")).status(), 481);
    let storm = alert("storm", SQUARE);
    server.publish(&storm);
    quiet.iter_mut().for_each(|agent| assert_eq!(agent.alert(), storm));
}

#[test]
fn a_proxy_is_dialled_again_after_a_crash() {
    let mut server = Server::start_with("trusted_proxies = ['127.0.0.1']", "");
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut link = Agent::tcp(server.address);
    link.subscribe(&format!(
        "Record-Route: <sip:{};transport=tcp;lr>",
        proxy.local_addr().unwrap()
    ));
    server.restart();
    let storm = alert("storm", SQUARE);
    server.publish(&storm);
    assert_eq!(Agent::over(proxy.accept().unwrap().0.into()).alert(), storm);
}

fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                [(path.clone(), std::fs::read(path).unwrap())].into()
            }
        })
        .collect()
}

fn fails_to_serve(server: &Server) -> String {
    Process::start(
        Command::new(BINARY).args(["serve", "-c", "capcast.toml"]).current_dir(&server.folder),
    )
    .ends_with(1)
}

#[test]
fn a_store_that_is_taken_newer_or_damaged_is_refused_and_left_alone() {
    let mut server = Server::start();
    ["first", "second"].into_iter().for_each(|name| drop(server.publish(alert(name, SQUARE))));
    server.edit_settings(&server.address.to_string(), &format!("127.0.0.1:{}", free_port()));
    assert!(fails_to_serve(&server).contains("another engine is using"));
    server.process.kill();

    let store = server.folder.path().join("data/store");
    let sound = files(&store);
    let needle = |bytes: &[u8]| memchr::memmem::find(bytes, b"<identifier>first");
    let (journal, bytes) = sound.iter().find(|(_, bytes)| needle(bytes).is_some()).unwrap();
    let mut flipped = bytes.clone();
    flipped[needle(bytes).unwrap()] ^= 1;
    for (path, content, complaint) in [
        (&store.join("format"), b"2\n".to_vec(), "use a newer one"),
        (&store.join("marks"), Vec::new(), "is damaged"),
        (journal, flipped, "is damaged"),
        (journal, bytes[..needle(bytes).unwrap()].to_vec(), "is damaged"),
    ] {
        std::fs::write(path, content).unwrap();
        let (before, output) = (files(&store), fails_to_serve(&server));
        assert!(output.contains(complaint) && files(&store) == before, "{output}");
        std::fs::write(path, &sound[path]).unwrap();
    }
    server.restart();
}

#[test]
fn a_store_that_may_not_be_read_is_not_called_damaged() {
    let mut server = Server::start();
    server.stop();
    // Root may read anything, but not in a user namespace that has no owner of the files.
    let serve = || {
        let mut command = Command::new("unshare");
        command.args(["--user", BINARY, "serve", "-c", "capcast.toml"]);
        Process::start(command.current_dir(&server.folder)).ends_with(1)
    };
    let has_namespace = Command::new("unshare").args(["--user", "true"]).status();
    if !is_available("a user namespace", has_namespace.is_ok_and(|status| status.success())) {
        return;
    }
    for name in ["", "format", "marks", "db", "db/0.jnl", "db/keyspaces/0/tables/0"] {
        let path = server.folder.path().join("data/store").join(name);
        let before = path.metadata().unwrap().permissions();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o000)).unwrap();
        let output = serve();
        assert!(output.contains("may not use") && !output.contains("damaged"), "{name}: {output}");
        std::fs::set_permissions(&path, before).unwrap();
    }
    server.restart();
}

#[test]
fn a_full_disk_refuses_newcomers_delivers_alerts_and_catches_up() {
    let mut server = Server::start_with("", "[pacing]\nextreme_skips_wait = true");
    server.stop();
    let in_own_mounts = |script: &str| {
        let mut command = Command::new("unshare");
        command
            .args([
                "-rm",
                "sh",
                "-c",
                &format!("mount -t tmpfs -o size=128m none data && {script}"),
                BINARY,
            ])
            .current_dir(&server.folder);
        command
    };
    if !is_available(
        "a mount namespace",
        in_own_mounts("true").status().is_ok_and(|status| status.success()),
    ) {
        return;
    }
    server.process = Process::start(&mut in_own_mounts("exec \"$0\" serve -c capcast.toml"));
    server.process.expect(" ready ", 1);
    let mut subscriber = Agent::tcp(server.address);
    subscriber.subscribe("");

    let mut refresher = Agent::tcp(server.address);
    let first = refresher.compose("SUBSCRIBE", "", "");
    let to = format!("To: {}", refresher.exchange(&first).header(Name::To));
    refresher.notify();

    let filler = format!("/proc/{}/cwd/data/filler", server.process.id());
    assert!(std::fs::write(&filler, vec![0; 128 << 20]).is_err());
    let response = refresher.exchange(
        first.replace("To: <sip:alerts@alerts.example>", &to).replace("CSeq: 1", "CSeq: 2"),
    );
    assert!(response.status() == 200 && response.header(Name::Warning).contains("not stored"));
    let mut newcomer = Agent::tcp(server.address);
    let request = newcomer.compose("SUBSCRIBE", "", "");
    let response = newcomer.exchange(request);
    assert!(response.status() == 503 && !response.header(Name::RetryAfter).is_empty());
    let storm = alert("storm", SQUARE);
    assert!(server.publish(&storm).warnings[0].contains("not stored"));
    assert_eq!(subscriber.alert(), storm);

    std::fs::remove_file(filler).unwrap();
    server.process.expect("has caught up", 1);
    assert_eq!(newcomer.subscribe("").body(), storm.as_bytes());
}

#[test]
fn a_reload_changes_publishers_and_boundaries_and_a_bad_file_changes_nothing() {
    let county = |west: u32| {
        let ring = format!("[[{west},49],[{0},49],[{0},50],[{west},50],[{west},49]]", west + 1);
        format!(
            r#"{{"type":"FeatureCollection","features":[{{"type":"Feature","properties":{{"n":"Vale"}},"geometry":{{"type":"Polygon","coordinates":[{ring}]}}}}]}}"#
        )
    };
    let table = "[[gazetteer]]\nfile = 'counties.json'\ncivic = { country = 'DE', A1 = '{n}' }";
    let mut server =
        Server::start_on("127.0.0.1", "", table, &[("counties.json", county(20).as_bytes())]);
    let mut watch = server.watch(&["--civic", "country=DE,A1=Vale"]);
    server.file("counties.json", county(7));
    server.edit_settings("'*@agency.example'", "'*@agency.example' nonsense");
    server.process.signal(Signal::SIGHUP);
    assert!(!server.process.expect("old settings stay", 1).contains(PASSWORD));
    server.publish(alert("before", SQUARE));

    server.edit_settings("'*@agency.example' nonsense", "'*@other.example'");
    server.process.signal(Signal::SIGHUP);
    server.process.expect(" reloaded\n", 1);
    assert_eq!(refusal(server.try_publish(alert("foreign", SQUARE))).0, 403);
    server.publish(alert("after", SQUARE).replace("agency.example", "other.example"));
    let output = watch.expect(",after,", 1);
    assert!(!output.contains("warning") && output.matches("Subscribed").count() == 1, "{output}");
}

#[test]
fn an_alert_that_could_not_be_read_back_is_not_taken() {
    let server = Server::start_with("", "time_zone = '+01:00'");
    let swelling = alert("storm", SQUARE).replace("Take shelter.", &">".repeat(2 << 20));
    assert_eq!(refusal(server.try_publish(swelling)).0, 425);
}
