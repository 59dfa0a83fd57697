//! Builds a provider's site in network namespaces: a router, three nodes behind one address that
//! BIRD announces to it, and three NATS servers. The crowd lives in the namespace that this runs
//! in.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{BINARY, DEPLOY, Keys, PASSWORD, Page, Process, eventually};

pub const ANYCAST: &str = "192.0.2.1";
const NUMBERS: [usize; 3] = [1, 2, 3];

pub struct Site {
    /// In the order in which they are to stop.
    pub nodes: Vec<Process>,
    pub nats: Vec<Process>,
    _routing: Vec<Process>,
    folder: TempDir,
    keys: Keys,
}

pub fn shell(script: &str) -> String {
    Process::start(Command::new("bash").args(["-ec", script])).ends_with(0)
}

fn inside(namespace: &str, program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("ip");
    command.args(["netns", "exec", namespace]).arg(program.as_ref());
    command
}

impl Site {
    pub fn build(keys: Keys) -> Self {
        shell(
            r#"mount -t tmpfs none /run; ip link set lo up
            ip netns add router; ip -n router link set lo up
            ip netns exec router sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.{all,default}.rp_filter=0
            plug() { # namespace, the link's name, its network
                ip -n router link add "$2" type veth peer name uplink netns "$1"
                ip -n router address add "$3.1/30" dev "$2"; ip -n router link set "$2" up
                ip -n "$1" address add "$3.2/30" dev uplink; ip -n "$1" link set uplink up; ip -n "$1" link set lo up
                ip -n "$1" route add default via "$3.1"
            }
            ip netns attach crowd $$; plug crowd crowd 10.0.0
            ip route add local 198.18.0.0/15 dev lo; ip -n router route add 198.18.0.0/15 via 10.0.0.2
            for n in 1 2 3; do
                ip netns add node$n; plug node$n node$n 10.1.$n; ip -n node$n address add 192.0.2.1/32 dev lo
                ip netns add nats$n; plug nats$n nats$n 10.2.$n
            done"#,
        );
        let mut site = Self {
            nodes: Vec::new(),
            nats: Vec::new(),
            _routing: Vec::new(),
            folder: TempDir::new().unwrap(),
            keys,
        };
        NUMBERS.iter().for_each(|n| {
            site.keys.issue_for(&format!("nats{n}"), Some("ca"), &format!("10.2.{n}.2"))
        });
        site.nats = NUMBERS.map(|number| site.start_nats(number)).into();
        site.nodes = NUMBERS.map(|number| site.start_node(number)).into();
        site._routing = NUMBERS
            .iter()
            .flat_map(|&number| site.start_announcing(number))
            .chain([site.start_router()])
            .collect();
        site.await_routes(3);
        site
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) -> String {
        let path = self.folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap())
            .and_then(|()| std::fs::write(&path, text))
            .unwrap();
        path.display().to_string()
    }

    pub fn start_nats(&self, number: usize) -> Process {
        let name = format!("nats{number}");
        let values = [
            ("NAME", name.clone()),
            ("HOST", format!("10.2.{number}.2")),
            ("STORE", self.folder.path().join(&name).display().to_string()),
            ("PASSWORD", "secret".into()),
            ("ROUTE_PASSWORD", "other".into()),
            ("CERTIFICATE", self.keys.path(&format!("{name}.pem"))),
            ("KEY", self.keys.path(&format!("{name}.key"))),
            ("CA", self.keys.path("ca.pem")),
        ];
        let mut command = inside(&name, "nats-server");
        command.envs(values.map(|(key, value)| (format!("NATS_{key}"), format!("'{value}'"))));
        command.envs(
            NUMBERS.map(|n| {
                (format!("NATS_PEER_{n}"), format!("'nats://route:other@10.2.{n}.2:6222'"))
            }),
        );
        Process::start(command.args(["-c", &format!("{DEPLOY}/nats/nats.conf")]))
    }

    pub fn start_node(&self, number: usize) -> Process {
        let settings = format!(
            "shards = 1\nadmin.listen = '0.0.0.0:9090'\n\
            sip = {{ domain = 'alerts.example', listen = ['udp:0.0.0.0:5060', 'tcp:0.0.0.0:5060'], trusted_proxies = ['10.0.0.2'] }}\n\
            publisher = [{{ name = 'met', password = '{PASSWORD}', senders = ['*'] }}]\n\
            [cluster]\nnode = 'node{number}'\nservers = {:?}\nuser = 'capcast'\npassword = 'secret'\ncertificates = ['{}']",
            NUMBERS.map(|n| format!("tls://10.2.{n}.2:4222")),
            self.keys.path("ca.pem")
        );
        let path = self.write(&format!("node{number}/capcast.toml"), settings);
        Process::start(inside(&format!("node{number}"), BINARY).args(["serve", "--config", &path]))
    }

    /// With the files that are shipped.
    fn start_announcing(&self, number: usize) -> [Process; 2] {
        let (name, read) = (format!("node{number}"), |file| {
            std::fs::read_to_string(format!("{DEPLOY}/anycast/{file}")).unwrap()
        });
        self.write(
            &format!("{name}/site.conf"),
            read("site.conf").replace("10.1.1.", &format!("10.1.{number}.")),
        );
        let (settings, socket) = (
            self.write(&format!("{name}/bird.conf"), read("bird.conf")),
            format!("/run/{name}.ctl"),
        );
        let mut announce = inside(&name, format!("{DEPLOY}/anycast/capcast-announce"));
        [
            Process::start(announce.env("BIRD_SOCKET", &socket).env("HOLD_DOWN", "1")),
            Process::start(inside(&name, "bird").args(["-f", "-c", &settings, "-s", &socket])),
        ]
    }

    fn start_router(&self) -> Process {
        let session = |n| {
            format!(
                "protocol bgp node{n} {{ local 10.1.{n}.1 as 65000; neighbor 10.1.{n}.2 as 65001; connect delay time 1; error wait time 1, 2; ipv4 {{ import all; export none; }}; }}\n"
            )
        };
        let settings = "router id 10.0.0.1;\nprotocol device {}\nprotocol kernel { merge paths on; ipv4 { export all; }; }\n".to_owned() + &NUMBERS.map(session).concat();
        Process::start(inside("router", "bird").args([
            "-f",
            "-c",
            &self.write("router.conf", settings),
            "-s",
            "/run/router.ctl",
        ]))
    }

    pub fn routes(&self) -> usize {
        shell(&format!("ip -n router route show {ANYCAST}")).matches("via").count()
    }

    #[track_caller]
    pub fn await_routes(&self, count: usize) {
        eventually(|| (self.routes() == count).then_some(()));
    }

    /// 0 for one that has not been given a value yet.
    pub fn metric(&self, number: usize, name: &str) -> u64 {
        let page = Page::fetch(&format!("10.1.{number}.2:9090"), "GET /metrics", "", b"");
        page.text()
            .lines()
            .find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
            .unwrap_or(0)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.nodes.iter_mut().chain(&mut self.nats).for_each(Process::kill);
        self.nodes
            .iter()
            .filter(|_| std::thread::panicking())
            .for_each(|node| eprintln!("{}", node.output()));
    }
}
