//! Measures Kamailio's presence server as a notifier. It has no event package for alerts, so the
//! crowd subscribes to `ua-profile`, which passes any XML on. People are spread over many
//! resources, because Kamailio is much faster that way, and the alert is published to each.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use capcast_loadgen::{Makeup, Package, Session};
use capcast_protocol::sip::{BRANCH_COOKIE, Frame, Framer, Name, Writer};

use super::{Sample, fan_out, storm, subscribe};
use crate::machine::Machine;

const EVENT: &str = "ua-profile";
/// It is ten times slower with everyone on one resource.
const PEOPLE_PER_RESOURCE: u32 = 100;
/// PUBLISHes under way at once. More would overflow its UDP socket with answers.
const WINDOW: u32 = 8;
/// It frees a transaction a second after its end.
const SETTLE: Duration = Duration::from_millis(1500);

pub fn measure(
    machine: &Machine,
    config: Option<&Path>,
    crowd: Makeup,
    bytes: usize,
) -> Result<Sample> {
    let (folder, address) = (machine.folder()?, machine.server_address()?);
    let own = folder.path().join("kamailio.cfg");
    std::fs::write(&own, include_str!("../../kamailio.cfg"))?;
    let mut command = Command::new("kamailio");
    command.args(["-DD", "-E", "-m", "4000", "-M", "512", "-x", "tlsf", "-Y"]).arg(folder.path());
    command.arg("-f").arg(config.map_or(Ok(own), std::path::absolute)?);
    command.args(["-l", &format!("udp:{address}"), "-l", &format!("tcp:{address}")]);
    let mut process =
        machine.start(&mut command, &[machine.server_core], &folder.path().join("log"))?;
    process.await_port(address)?;
    // Its workers are forked after the port opens.
    std::thread::sleep(SETTLE);

    let resources = crowd.subscribers.div_ceil(PEOPLE_PER_RESOURCE);
    let package = Package::Other { event: EVENT, host: address.to_string(), resources };
    let server = address.to_string().parse().map_err(anyhow::Error::msg)?;
    let mut session = Session::open(&server, package, crowd)?;
    let subscribing = Some(subscribe(&process, &mut session, SETTLE)?);
    let publish = |session: &mut Session| publish(session, address, resources, bytes);
    Ok(Sample { subscribing, ..fan_out((&process, SETTLE), &mut session, publish)? })
}

fn publish(session: &mut Session, address: SocketAddr, resources: u32, bytes: usize) -> Result<()> {
    let (document, mut stream) = (session.expect(&storm(), bytes), TcpStream::connect(address)?);
    stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true))?;
    let (mut framer, mut buffer, mut accepted, mut next) = (Framer::default(), [0; 8192], 0, 0);
    session.start_clock();
    let mut advanced_at = Instant::now();
    while accepted < resources {
        let done = accepted.min(session.deliveries() as u32 / PEOPLE_PER_RESOURCE + WINDOW);
        while next < resources.min(done + WINDOW) {
            stream.write_all(&request(next, (stream.local_addr()?, address), &document))?;
            (next, advanced_at) = (next + 1, Instant::now());
        }
        session.turn()?;
        let length = match stream.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            read => read?,
        };
        framer.feed(&buffer[..length], |frame| {
            let Frame::Message(response) = frame else { return };
            accepted += u32::from(response.status().is_some_and(|status| status.is_success()));
        })?;
        ensure!(
            advanced_at.elapsed() < session.makeup.patience,
            "Kamailio took only {accepted} PUBLISHes"
        );
    }
    session.await_alerts()
}

fn request(resource: u32, (own, server): (SocketAddr, SocketAddr), document: &[u8]) -> Vec<u8> {
    let (mut bytes, uri) = (Vec::new(), ("sip:r", resource, "@", server));
    let mut writer = Writer::request(&mut bytes, "PUBLISH", uri);
    writer
        .header(Name::Via, ("SIP/2.0/TCP ", own, ";branch=", BRANCH_COOKIE, resource))
        .header(Name::MaxForwards, "70")
        .header(Name::From, ("<", uri, ">;tag=1"))
        .header(Name::To, ("<", uri, ">"))
        .header(Name::CallId, ("publish-", resource))
        .header(Name::CSeq, "1 PUBLISH")
        .header(Name::Event, EVENT)
        .header(Name::Expires, "3600")
        .header(Name::ContentType, "text/xml");
    writer.finish(document);
    bytes
}
