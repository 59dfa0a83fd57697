//! Proves that a cluster behind anycast reaches its whole crowd, at no more than the allowed pace,
//! while one part after another fails. `CAPCAST_CROWD` sets the crowd's size.

mod site;

use std::process::Command;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::{Duration, Instant};

use capcast_client::{Publication, Publisher};
use capcast_loadgen::{Access, Makeup, PACING, Package, Session, scenario};
use nix::sys::signal::Signal;
use site::{ANYCAST, Site, shell};

use crate::harness::{Keys, PASSWORD, eventually, has_program, is_available};

const INSIDE: &str = "CAPCAST_INSIDE_NAMESPACES";
const DRILLS: &str = "sip:drills@alerts.example";
/// By the kernel's times of arrival. A node on a busy machine may wait for a core between reading
/// its clock and sending.
const LEAST_GAP: Duration = Duration::from_millis(4500);
const PATIENCE: Duration = Duration::from_secs(60);

#[test]
#[ignore = "it takes minutes, and needs the machine to itself"]
fn nobody_is_missed_or_hurried_whatever_fails() {
    if std::env::var_os(INSIDE).is_some() {
        return Trial::begin().run();
    }
    // All that is started in these ends with them, and can reach nothing outside.
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args([
            "--user",
            "--map-root-user",
            "--net",
            "--mount",
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
        ]);
        command
    };
    let has_all =
        ["unshare", "ip", "bird", "curl", "nats-server", "openssl"].into_iter().all(has_program);
    if has_all
        && is_available("a user namespace", unshare().arg("true").status().unwrap().success())
    {
        let arguments = ["anycast::", "--ignored", "--nocapture", "--quiet"];
        assert!(
            unshare()
                .arg(std::env::current_exe().unwrap())
                .args(arguments)
                .env(INSIDE, "1")
                .status()
                .unwrap()
                .success()
        );
    }
}

struct Trial {
    site: Mutex<Site>,
    crowd: Session,
    size: u64,
    /// Alerts that have been reported on.
    reported: usize,
    has_failed: bool,
}

fn publisher(host: &str) -> Publisher {
    Publisher {
        server: format!("tcp:{host}:5060").parse().unwrap(),
        uri: DRILLS.into(),
        name: "met".into(),
        password: PASSWORD.into(),
    }
}

fn unicast(node: usize) -> String {
    format!("10.1.{node}.2")
}

impl Trial {
    fn begin() -> Self {
        let size = std::env::var("CAPCAST_CROWD").map_or(6000, |size| size.parse().unwrap());
        let site = Site::build(Keys::new().unwrap());
        let makeup = Makeup {
            first_address: [198, 18, 0, 1].into(),
            checks_order: true,
            ..Makeup::new(size, Access::Udp)
        };
        let mut crowd =
            Session::open(&publisher(ANYCAST).server, Package::Alerts(DRILLS.into()), makeup)
                .unwrap();
        crowd.subscribe().unwrap();
        println!(
            "\n{size} subscribers on UDP, held {:?}\n",
            [1, 2, 3].map(|node| site.metric(node, "capcast_subscriptions"))
        );
        println!(
            "| What happens | Alerts | Missed | Duplicates | Longest delay | Shortest gap |\n|---|---|---|---|---|---|"
        );
        Self { site: site.into(), crowd, size: size.into(), reported: 0, has_failed: false }
    }

    fn run(mut self) {
        self.publish(ANYCAST);
        self.conclude("Nothing");

        self.midway(|_| drop(shell("birdc -s /run/router.ctl disable node1")));
        self.publish(ANYCAST);
        self.conclude("A route changes in the middle of a fan-out");
        assert!((2..=3).any(|node| {
            self.site
                .lock()
                .unwrap()
                .metric(node, r#"capcast_cluster_transfers_total{kind="answers_passed_on"}"#)
                > 0
        }));
        self.repair(|_| drop(shell("birdc -s /run/router.ctl enable node1")));

        self.midway(|site| site.nodes[0].kill());
        self.publish(&unicast(2));
        self.conclude("A node is killed in the middle of a fan-out");
        self.repair(|site| site.nodes[0] = site.start_node(1));

        self.midway(|site| {
            let at = leader(site);
            site.nats[at].kill()
        });
        self.publish(ANYCAST);
        self.conclude("The NATS server that leads the alerts' stream is killed");
        self.repair(|site| {
            (0..3).for_each(|at| {
                if site.nats[at].has_ended() {
                    site.nats[at] = site.start_nats(at + 1);
                }
            })
        });

        let rules = |verb| {
            format!(
                "ip -n router rule {verb} from 10.1.1.2 to 10.2.0.0/16 blackhole; ip -n router rule {verb} from 10.2.0.0/16 to 10.1.1.2 blackhole"
            )
        };
        shell(&rules("add"));
        self.meanwhile(|site| {
            eventually(|| {
                (site.metric(2, r#"capcast_cluster_nodes{state="gone"}"#) == 1).then_some(())
            })
        });
        assert!(self.publish(&unicast(2)).is_empty());
        self.crowd.listen_for(PACING * 2).unwrap();
        assert!(self.publish(&unicast(1)).concat().contains("cut off"));
        self.crowd.listen_for(PACING * 2).unwrap();
        shell(&rules("del"));
        self.conclude("A node is cut off from NATS, both sides publish, and it heals 10 s later");
        self.repair(|_| {});

        for node in 1..=3 {
            self.site.lock().unwrap().nodes[node - 1].signal(Signal::SIGTERM);
            self.crowd.listen_for(Duration::from_secs(node as u64 + 1)).unwrap();
            self.publish(&unicast(node % 3 + 1));
            self.meanwhile(|site| {
                site.nodes[node - 1].ends_with(0);
                site.nodes[node - 1] = site.start_node(node);
                site.await_routes(3);
            });
        }
        self.conclude("Each node is restarted in turn");
        self.repair(|_| {});
        assert!(!self.has_failed);
    }

    /// The crowd goes on answering while something is done that takes a while.
    fn meanwhile<T: Send>(&mut self, work: impl FnOnce(&mut Site) -> T + Send) -> T {
        std::thread::scope(|scope| {
            let working = scope.spawn(|| work(&mut self.site.lock().unwrap()));
            while !working.is_finished() {
                self.crowd.turn().unwrap();
            }
            working.join().unwrap()
        })
    }

    /// Gives the warnings.
    fn publish(&mut self, host: &str) -> Vec<String> {
        let document = self.crowd.expect(&scenario::storm("drills@agency.example", 1.0), 0);
        self.crowd.start_clock();
        let receipt = self
            .meanwhile(|_| {
                publisher(host)
                    .publish(Publication { document: &document, ..Publication::default() })
            })
            .unwrap();
        receipt.warnings
    }

    /// Publishes, and has the fault strike when the crowd has had a fifth of the fan-out.
    fn midway(&mut self, fault: impl FnOnce(&mut Site)) {
        let document = self.crowd.expect(&scenario::storm("drills@agency.example", 1.0), 0);
        self.crowd.start_clock();
        publisher(&unicast(2))
            .publish(Publication { document: &document, ..Publication::default() })
            .unwrap();
        while self.crowd.outstanding() > self.size * 4 / 5 {
            self.crowd.turn().unwrap();
        }
        fault(&mut self.site.lock().unwrap());
        self.crowd.listen_for(Duration::from_secs(1)).unwrap();
    }

    fn conclude(&mut self, event: &str) {
        let deadline = Instant::now() + PATIENCE;
        while self.crowd.outstanding() > 0 && Instant::now() < deadline {
            self.crowd.turn().unwrap();
        }
        // Duplicates are paced like anything else.
        self.crowd.listen_for(PACING + Duration::from_secs(1)).unwrap();
        let (reports, gap) =
            (self.crowd.reports().split_off(self.reported), self.crowd.take_shortest_gap());
        let [missed, duplicates] = [
            reports.iter().map(|one| one.missed).sum::<u64>(),
            reports.iter().map(|one| one.duplicates).sum(),
        ];
        let delay = reports.iter().map(|one| one.latency_ms.last / 1000.0).fold(0.0, f64::max);
        let shown = gap.map_or("".into(), |gap| format!("{:.2} s", gap.as_secs_f64()));
        println!(
            "| {event} | {} | {missed} | {duplicates} | {delay:.1} s | {shown} |",
            reports.len()
        );
        self.has_failed |=
            !reports.iter().all(|one| one.is_correct()) || gap.is_some_and(|gap| gap < LEAST_GAP);
        self.reported += reports.len();
    }

    /// Everyone then refreshes, which takes each dialog to where the routes lead now.
    fn repair(&mut self, mend: impl FnOnce(&mut Site) + Send) {
        self.meanwhile(|site| {
            mend(site);
            site.await_routes(3);
            eventually(|| {
                (1..=3)
                    .all(|node| site.metric(node, "capcast_cluster_connected") == 1)
                    .then_some(())
            });
        });
        self.crowd.refresh().unwrap();
        let size = self.size;
        self.meanwhile(|site| {
            eventually(|| {
                ((1..=3).map(|node| site.metric(node, "capcast_subscriptions")).sum::<u64>()
                    == size)
                    .then_some(())
            });
            sleep(Duration::from_secs(1));
        });
    }
}

/// The index of the server that was last elected for the stream of events.
fn leader(site: &Site) -> usize {
    let elected = |at: &usize| {
        site.nats[*at]
            .output()
            .lines()
            .rfind(|line| line.contains("new stream leader") && line.contains("capcast_events"))
            .map(|line| line.split_once(' ').unwrap().1.to_owned())
    };
    (0..3).max_by_key(elected).unwrap()
}
