//! Starts Kamailio in front of an engine, with the configuration that capcast ships and with its
//! default memory.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use super::{Agent, DEPLOY, Keys, Process, Server, eventually, free_port, is_available};

pub struct Kamailio {
    pub process: Process,
    /// For both UDP and TCP.
    pub address: SocketAddr,
    /// It listens there only if it was given keys.
    pub tls_address: SocketAddr,
}

impl Kamailio {
    /// Whether its TLS module is installed, which Debian packages apart.
    pub fn has_tls() -> bool {
        let script = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&script, "loadmodule \"tls.so\"\nrequest_route { exit; }\n").unwrap();
        let check = Command::new("kamailio").args(["-c", "-f"]).arg(script.path()).output();
        is_available("Kamailio's TLS module", check.is_ok_and(|output| output.status.success()))
    }

    pub fn start(engine: &Server, keys: Option<&Keys>, defines: &[&str]) -> Self {
        Self::start_at(SocketAddr::from(([127, 0, 0, 1], free_port())), &[engine], keys, defines)
    }

    /// A second engine is the one that it forks to.
    pub fn start_at(
        address: SocketAddr,
        engines: &[&Server],
        keys: Option<&Keys>,
        defines: &[&str],
    ) -> Self {
        let (mut command, tls_address) =
            (Command::new("kamailio"), SocketAddr::new(address.ip(), free_port()));
        command.args(["-DD", "-E", "-A", "NODES=127.0.0.1/32", "-f"]);
        command
            .arg(format!("{DEPLOY}/kamailio/kamailio.cfg"))
            .arg("-Y")
            .arg(engines[0].folder.path());
        command.args(["-l", &format!("udp:{address}"), "-l", &format!("tcp:{address}")]);
        command.args(defines.iter().flat_map(|define| ["-A", define]));
        for (name, engine) in ["ENGINE", "FORK"].into_iter().zip(engines) {
            command.arg("-A").arg(format!("{name}=\"sip:{};transport=tcp\"", engine.address));
        }
        if let Some(keys) = keys {
            command.arg("-l").arg(format!("tls:{tls_address}"));
            command.arg("-A").arg(format!("TLS_CERTIFICATE=\"{}\"", keys.path("server.pem")));
            command.arg("-A").arg(format!("TLS_KEY=\"{}\"", keys.path("server.key")));
        }
        capcast_loadgen::process::raise_file_limit().unwrap();
        let mut process = Process::start(&mut command);
        let stream = eventually(|| {
            assert!(!process.has_ended(), "{}", process.output());
            TcpStream::connect(address).ok()
        });
        let mut agent = Agent::over(stream.into());
        let options = agent.compose("OPTIONS", "", "");
        assert_eq!(agent.exchange(options).status(), 200);
        Self { process, address, tls_address }
    }
}
