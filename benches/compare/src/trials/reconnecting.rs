//! Measures TLS phones that come back: what a resumed handshake costs, and how much a crowd of
//! handshakes slows an alert to those who are connected.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{Access, Makeup, PACING};
use capcast_protocol::sip::Transport;
use capcast_trust::tls;
use rustls::client::Resumption;
use rustls::{ClientConfig, HandshakeKind, StreamOwned};
use socket2::{Domain, Socket, Type};

use super::SMALL_ALERT_BYTES;
use crate::Options;
use crate::contenders::capcast::Capcast;
use crate::figures::Goal::AtMost;
use crate::figures::{GOAL_COLUMNS, Ratio, heading, median, report};
use crate::machine::Machine;

/// Together they stay below 20,000 open files.
const CONNECTED: u32 = 4000;
const RECONNECTING: u32 = 15_000;
const RESUMING: u32 = 2000;
const AT_ONCE: usize = 200;
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 200, 0, 0);
const HOST: &str = "127.0.0.1";
const PATIENCE: Duration = Duration::from_secs(30);

pub fn run(machine: &Machine, options: &Options) -> Result<()> {
    let runs = (0..options.runs).map(|_| measure(machine)).collect::<Result<Vec<_>>>()?;
    let column = |at: usize| runs.iter().map(move |run| run[at]);
    heading("TLS phones that come back, with 95% intervals", &GOAL_COLUMNS);
    report("A whole handshake and a keep-alive", median(column(0)), "µs");
    AtMost(150.0).judge("The same, resumed", median(column(1)), "µs");
    report("An alert to 4,000 connected phones", median(column(2)), "ms");
    report("Of 15,000 hellos, those still waiting at the PUBLISH", median(column(4)), "");
    AtMost(1.2).judge_ratio("The alert among them, to alone", Ratio::of(column(3), column(2)));
    Ok(())
}

fn measure(machine: &Machine) -> Result<[f64; 5]> {
    let crowd = Makeup::new(CONNECTED, Access::Tcp);
    let mut capcast = Capcast::start(machine, &[machine.server_core], crowd, Transport::Tls)?;
    let client = capcast.publisher.server.tls.clone().context("the crowd has no TLS")?;
    let [whole, resumed] = resume(&capcast, &client)?;
    let alone = capcast.warn_everyone(SMALL_ALERT_BYTES)?.last_ms;
    capcast.session.listen_for(PACING)?;

    // The phones' own arithmetic would take the crowd's core, so that is done first.
    let hello = |_| {
        let mut bytes = Vec::new();
        tls::connect(&client, HOST)?.write_tls(&mut bytes).map(|_| bytes)
    };
    let hellos = (0..RECONNECTING).map(hello).collect::<Result<Vec<_>, _>>()?;
    let greet = |(number, hello): (u32, Vec<u8>)| {
        let mut phone = connect(number, capcast.address)?;
        phone.write_all(&hello).and_then(|()| phone.set_nonblocking(true)).map(|()| phone)
    };
    let phones = (0..).zip(hellos).map(greet).collect::<Result<Vec<_>, _>>()?;
    let waiting = phones.iter().filter(|phone| phone.peek(&mut [0]).is_err()).count();
    let among = capcast.warn_everyone(SMALL_ALERT_BYTES)?.last_ms;
    for phone in phones {
        phone.set_nonblocking(false)?;
        ensure!(phone.peek(&mut [0]).is_ok_and(|read| read == 1), "a hello got no answer");
    }
    Ok([whole, resumed, alone, among, waiting as f64])
}

/// The engine's CPU for each phone's first connection, and for its second.
fn resume(capcast: &Capcast, client: &ClientConfig) -> Result<[f64; 2]> {
    let mut client = client.clone();
    let own = |_| {
        client.resumption = Resumption::in_memory_sessions(32);
        Arc::new(client.clone())
    };
    let (phones, mut open): (Vec<_>, _) = ((0..RESUMING).map(own).collect(), Vec::new());
    let mut round = |kind| {
        let before = capcast.process.cpu_time()?;
        for group in phones.chunks(AT_ONCE) {
            let mut streams = Vec::new();
            for (number, phone) in (open.len() as u32..).zip(group) {
                let (mut session, mut socket) =
                    (tls::connect(phone, HOST)?, connect(number, capcast.address)?);
                session.write_tls(&mut socket)?;
                streams.push(StreamOwned::new(session, socket));
            }
            streams.iter_mut().try_for_each(|stream| stream.write_all(b"\r\n\r\n"))?;
            for mut stream in streams {
                stream.read_exact(&mut [0; 2])?;
                ensure!(stream.conn.handshake_kind() == Some(kind), "a handshake was not {kind:?}");
                open.push(stream.sock);
            }
        }
        Ok(microseconds_each(capcast.process.cpu_time()? - before, RESUMING.into()))
    };
    Ok([round(HandshakeKind::Full)?, round(HandshakeKind::Resumed)?])
}

fn connect(number: u32, server: SocketAddr) -> std::io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    let own = Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + number);
    socket.bind(&SocketAddr::from((own, 0)).into())?;
    socket.set_tcp_nodelay(true).and_then(|()| socket.set_read_timeout(Some(PATIENCE)))?;
    socket.connect(&server.into()).map(|()| socket.into())
}
