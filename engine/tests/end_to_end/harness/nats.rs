//! Starts a NATS server on loopback, and cluster nodes that share it. A node's connection to it can
//! be cut, to make a partition.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tempfile::TempDir;

use super::{Process, Server, free_port, has_program};

const OPERATOR: &str = "[[operator]]\nname = 'duty'\npassword = 'on call'\nroles = ['approver']\n";

pub struct Nats {
    pub process: Process,
    pub folder: TempDir,
    port: u16,
}

impl Nats {
    pub fn start() -> Option<Self> {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        has_program("nats-server").then(|| Self { process: Self::run(&folder, port), folder, port })
    }

    fn run(folder: &TempDir, port: u16) -> Process {
        let arguments = format!("-js -a 127.0.0.1 -p {port} --user capcast --pass secret -sd");
        Process::start(Command::new("nats-server").args(arguments.split(' ')).arg(folder.path()))
    }

    pub fn resume(&mut self) {
        self.process = Self::run(&self.folder, self.port);
    }

    /// `more` adds lines to the publisher's table, or whole tables.
    pub fn node(&self, name: &str, sip: &str, more: &str) -> Server {
        node_at(self.port, name, sip, more)
    }

    /// A node whose way to NATS can be cut.
    pub fn distant_node(&self, name: &str) -> (Server, Cable) {
        let cable = Cable::to(self.port);
        (node_at(cable.port, name, "", ""), cable)
    }

    pub fn pair(&self, sip: &str, more: &str) -> [Server; 2] {
        let nodes = ["a", "b"].map(|name| self.node(name, sip, more));
        nodes
            .iter()
            .for_each(|node| node.expect_metric(r#"capcast_cluster_nodes{state="serving"} 2"#));
        nodes
    }
}

fn node_at(port: u16, name: &str, sip: &str, more: &str) -> Server {
    let table = format!(
        "[cluster]\nnode = '{name}'\nservers = ['nats://127.0.0.1:{port}']\nreplicas = 1\ndrain = '0s'\nuser = 'capcast'\npassword = 'secret'"
    );
    Server::start_with(sip, &format!("{more}\n{OPERATOR}{table}"))
}

/// Passes connections on to a port, unless it is cut.
pub struct Cable {
    port: u16,
    is_cut: Arc<AtomicBool>,
}

impl Cable {
    fn to(far_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cable = Self { port: listener.local_addr().unwrap().port(), is_cut: Arc::default() };
        let is_cut = Arc::clone(&cable.is_cut);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", far_port)) else { continue };
                for (from, to) in
                    [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)]
                {
                    let is_cut = Arc::clone(&is_cut);
                    std::thread::spawn(move || carry(from, to, &is_cut));
                }
            }
        });
        cable
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Relaxed);
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, is_cut: &AtomicBool) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer)
        && !is_cut.load(Relaxed)
        && to.write_all(&buffer[..length]).is_ok()
    {}
    let _ = to.shutdown(Shutdown::Both);
}
