//! Proves that the engine starts and stops cleanly, and tells the operator the cause when it cannot
//! start.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::harness::{BINARY, Process, Server, has_program};

const EXAMPLE: &str = include_str!("../../examples/capcast.toml");

fn check_config(text: impl AsRef<[u8]>, code: i32) -> String {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("c.toml"), text).unwrap();
    Process::start(Command::new(BINARY).args(["check-config", "c.toml"]).current_dir(&folder))
        .ends_with(code)
}

#[test]
fn it_reports_its_health_keeps_its_key_private_and_stops_when_asked() {
    let mut server = Server::start();
    assert!(server.get("/healthz").contains(" 200 ") && server.get("/readyz").contains(" 200 "));
    assert!(server.get("/other").contains("application/problem+json"));
    let key = server.folder.path().join("data/dialog.key");
    let (secret, mode) =
        (std::fs::read(&key).unwrap(), key.metadata().unwrap().permissions().mode());
    server.restart();
    assert_eq!((std::fs::read(&key).unwrap(), mode & 0o777), (secret, 0o600));
    server.process.signal(Signal::SIGTERM);
    server.process.ends_with(0);
}

#[test]
fn the_example_is_valid_however_it_was_saved() {
    let utf_16: Vec<u8> =
        format!("\u{feff}{EXAMPLE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let clean = check_config(EXAMPLE, 0);
    assert!(clean.contains("met (*@agency.example)") && !clean.contains("warning"));
    assert_eq!(
        [
            check_config(utf_16, 0),
            check_config(format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n")), 0)
        ],
        [&*clean; 2]
    );
}

#[test]
fn each_mistake_in_the_configuration_is_named() {
    for (old, new, expected) in [
        (
            "trusted_proxies",
            "trusted_proxys",
            "line 9: unknown field `trusted_proxys`, expected one of `domain`",
        ),
        ("udp:127", "sctp:127", "is not a listener like"),
        ("udp:127", "tcp:127", "has tcp:127.0.0.1:5060 twice"),
        ("[\"127.0.0.1\"]", "[\"edge.example\"]", "is not an address or a network"),
        ("[http]", "min_expires = \"60\"\n[http]", "is not a duration like"),
        ("[http]", "min_expires = \"2h\"\n[http]", "at most 1h"),
        ("alerts.example", "alerts example", "sip.domain must be"),
        ("data_dir", "shards = 0\ndata_dir", "shards must be from 1"),
        ("own\"", "own", "line 19"),
        ("password =", "password_file =", "cannot read"),
        ("\"*@agency.example\"", "", "has no senders"),
        (
            "[http]",
            "[[gazetteer]]\nfile = 'x'\ncivic = { county = '{n}' }\n[http]",
            "\"county\" is not one of country, A1",
        ),
    ] {
        let output = check_config(EXAMPLE.replace(old, new), 1);
        assert!(
            output.contains(expected)
                && (new.contains("file") || !output.contains("long password")),
            "{output}"
        );
    }
}

#[test]
fn a_second_engine_does_not_share_a_running_ones_port() {
    let server = Server::start();
    let output = server.command(&["serve", "--config", "capcast.toml"]).ends_with(1);
    assert!(
        output.contains(&format!("cannot listen on udp:{}", server.address))
            && output.contains("choose another port"),
        "{output}"
    );
}

#[test]
fn blocked_io_uring_gets_its_remedy() {
    if has_program("strace") {
        // What Docker's default seccomp profile does.
        let blocked =
            ["-f", "-o", "/dev/null", "-e", "inject=io_uring_setup:error=EPERM", BINARY, "demo"];
        assert!(
            Process::start(Command::new("strace").args(blocked)).ends_with(1).contains("seccomp")
        );
    }
}

/// The demo under a memlock limit, as a user without privileges.
fn unprivileged_demo(memlock: u32, code: i32) -> String {
    let folder = TempDir::new().unwrap();
    std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o755)).unwrap();
    let binary = folder.path().join("capcast");
    // By another process, so that no child of ours inherits the file while it is open for writing.
    Process::start(Command::new("cp").arg(Path::new(BINARY)).arg(&binary)).ends_with(0);
    let mut command = Command::new("prlimit");
    command.arg(format!("--memlock={memlock}"));
    if nix::unistd::geteuid().is_root() {
        command.args(["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]);
    }
    Process::start(command.arg(binary).args(["demo", "-n", "100"])).ends_with(code)
}

#[test]
fn it_needs_no_privileges_but_some_locked_memory() {
    if has_program("prlimit") && has_program("setpriv") {
        assert!(unprivileged_demo(8 << 20, 0).contains("nobody else got it"));
        assert!(unprivileged_demo(64 << 10, 1).contains("memlock limit is 64 KiB"));
    }
}
