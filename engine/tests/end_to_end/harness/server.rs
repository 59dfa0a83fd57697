//! Starts an engine as an operator would, from the binary and a configuration file. A test can then
//! restart it, publish to it, and read its log and metrics.

use std::cell::Cell;
use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use capcast_client::{Error, Publication, Publisher, Receipt};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Page, Process, free_port};

pub const BINARY: &str = env!("CARGO_BIN_EXE_capcast");
pub const PASSWORD: &str = "correct horse";

thread_local! {
    /// For every engine that this thread starts.
    pub static XDP_INTERFACE: Cell<Option<&'static str>> = const { Cell::new(None) };
}

pub struct Server {
    pub process: Process,
    pub folder: TempDir,
    /// For both UDP and TCP.
    pub address: SocketAddr,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with("", "")
    }

    /// `sip` adds lines to that table. `more` adds lines to the publisher's, or whole tables.
    pub fn start_with(sip: &str, more: &str) -> Self {
        Self::start_on("127.0.0.1", sip, more, &[])
    }

    pub fn start_on(host: &str, sip: &str, more: &str, files: &[(&str, &[u8])]) -> Self {
        let (folder, address) = (TempDir::new().unwrap(), format!("{host}:{}", free_port()));
        let secure = |kind| format!(", '{kind}:{host}:{}'", free_port());
        let secure = if more.contains("[tls]") {
            ["tls", "ws", "wss"].map(secure).concat()
        } else {
            String::new()
        };
        let xdp = XDP_INTERFACE.get().map(|name| format!("xdp_interface = '{name}'\n"));
        let sip = xdp.unwrap_or_default() + sip;
        let settings = format!(
            "shards = 3\nadmin.listen = '127.0.0.1:0'\n\
             [sip]\ndomain = 'alerts.example'\nlisten = ['udp:{address}', 'tcp:{address}'{secure}]\n{sip}\n\
             [[publisher]]\nname = 'met'\npassword = '{PASSWORD}'\nsenders = ['*@agency.example']\n{more}\n"
        );
        for (name, content) in files.iter().chain(&[("capcast.toml", settings.as_bytes())]) {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        Self { process: serve(&folder), folder, address: address.parse().unwrap() }
    }

    /// Kills it, and starts it again at once on the same ports.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = serve(&self.folder);
    }

    /// Stops it the orderly way.
    pub fn stop(&mut self) {
        self.process.signal(Signal::SIGTERM);
        self.process.ends_with(0);
    }

    pub fn edit_settings(&self, from: &str, to: &str) {
        let text = std::fs::read_to_string(self.folder.path().join("capcast.toml")).unwrap();
        assert!(text.contains(from));
        self.file("capcast.toml", text.replace(from, to));
    }

    /// The address of the listener with this transport.
    pub fn listener(&self, transport: &str) -> SocketAddr {
        self.logged(&format!("SIP on {transport}:")).parse().unwrap()
    }

    /// The rest of the log's line with this text.
    pub fn logged(&self, text: &str) -> String {
        self.process.output().split(text).nth(1).unwrap().lines().next().unwrap().to_owned()
    }

    pub fn audit(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("data/audit.log")).unwrap()
    }

    /// The id of the first, second and so on of the alerts in the audit record.
    #[track_caller]
    pub fn alert_id(&self, nth: usize) -> String {
        super::eventually(|| {
            let (audit, mut seen) = (
                std::fs::read_to_string(self.folder.path().join("data/audit.log")).ok()?,
                HashSet::new(),
            );
            audit
                .split(r#""id":""#)
                .skip(1)
                .map(|rest| rest[..32].to_owned())
                .filter(|id| seen.insert(id.clone()))
                .nth(nth - 1)
        })
    }

    /// Starts it again after it has been stopped or killed, and does not wait for it.
    pub fn start_again(&mut self) {
        self.process = launch(&self.folder);
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Starts one of capcast's client commands in the server's folder, pointed at the server.
    pub fn command(&self, arguments: &[&str]) -> Process {
        let mut command = Command::new(BINARY);
        command
            .args(arguments)
            .current_dir(&self.folder)
            .env("CAPCAST_SERVER", self.address.to_string());
        if arguments[0] == "status" {
            command.env("CAPCAST_ADMIN", self.logged("admin on "));
        }
        Process::start(command.env("CAPCAST_USER", "met").env("CAPCAST_PASSWORD", PASSWORD))
    }

    /// A `capcast watch` that has been confirmed.
    pub fn watch(&self, arguments: &[&str]) -> Process {
        let mut watch = self.command(&[&["watch"], arguments].concat());
        watch.expect("Subscribed", 1);
        watch
    }

    pub fn publisher(&self, user: &str) -> Publisher {
        let (server, uri) =
            (self.address.to_string().parse().unwrap(), format!("sip:{user}@alerts.example"));
        Publisher { server, uri, name: "met".into(), password: PASSWORD.into() }
    }

    pub fn try_publish(&self, document: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.publisher("alerts")
            .publish(Publication { document: document.as_ref(), ..Publication::default() })
    }

    #[track_caller]
    pub fn publish(&self, document: impl AsRef<[u8]>) -> Receipt {
        self.try_publish(document).unwrap()
    }

    /// Waits for this line among the metrics.
    #[track_caller]
    pub fn expect_metric(&self, line: &str) {
        super::eventually(|| self.get("/metrics").lines().any(|given| given == line).then_some(()));
    }

    pub fn public(&self, method_and_path: &str, headers: &str, body: &[u8]) -> Page {
        Page::fetch(&self.logged("public HTTP on http://"), method_and_path, headers, body)
    }

    /// The whole response of the admin listener.
    pub fn get(&self, path: &str) -> String {
        self.request(&format!("GET {path}"), "")
    }

    pub fn request(&self, method_and_path: &str, headers: &str) -> String {
        let (mut stream, mut response) =
            (TcpStream::connect(self.logged("admin on http://")).unwrap(), String::new());
        write!(stream, "{method_and_path} HTTP/1.0\r\n{headers}\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }
}

fn launch(folder: &TempDir) -> Process {
    Process::start(
        Command::new(BINARY).args(["serve", "--config"]).arg(folder.path().join("capcast.toml")),
    )
}

fn serve(folder: &TempDir) -> Process {
    let mut process = launch(folder);
    process.expect(" ready ", 1);
    if let Some(name) = XDP_INTERFACE.get() {
        process.expect(&format!("AF_XDP on {name}, in copy mode"), 1);
    }
    process
}
