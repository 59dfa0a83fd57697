//! What makes a day busy: many minor alerts, very large ones, and newcomers who want them all.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread::JoinHandle;

use anyhow::{Result, ensure};
use capcast_client::{Publication, Publisher};
use capcast_loadgen::{acknowledge, scenario};
use capcast_protocol::cap::{Alert, Severity};
use capcast_protocol::location::Position;
use capcast_protocol::sip::{Frame, Framer};

use crate::contenders::SENDER;

const BATCH: usize = 1000;
const LARGE_VERTICES: u32 = 250_000;

/// They tile the land. Each is a thin strip across its tile, so that every SUBSCRIBE is tested
/// against one, and next to none earns a NOTIFY.
pub fn publish_minor_alerts(publisher: &Publisher, count: u32) -> Result<()> {
    let side = f64::from(count).sqrt().ceil() as u32;
    let share = |at: u32| f64::from(at) / f64::from(side)..f64::from(at + 1) / f64::from(side);
    let minor = |number: u32| {
        let mut alert = scenario::storm_over(SENDER, share(number % side), share(number / side));
        let ring = &mut alert.infos[0].areas[0].polygons[0];
        let beside = Position { longitude: ring[0].longitude + 1e-5, ..ring[0] };
        *ring = vec![ring[0], beside, ring[2], ring[0]];
        let document = String::from_utf8_lossy(&as_minor(alert, number, 1500)).into_owned();
        document.split_once("?>").map_or(&*document, |(_, alert)| alert).to_owned()
    };
    for numbers in Vec::from_iter(0..count).chunks(BATCH) {
        let batch =
            format!("<alerts>{}</alerts>", numbers.iter().copied().map(minor).collect::<String>());
        let receipt =
            publisher.publish(Publication { document: batch.as_bytes(), ..Default::default() })?;
        ensure!(!receipt.warnings.concat().contains("refused"), "{:?}", receipt.warnings);
    }
    Ok(())
}

/// Nearly all outline, and far from the crowd.
pub fn large_minor_alert(number: u32) -> Vec<u8> {
    let mut alert = scenario::storm(SENDER, 1.0);
    let round = |degrees: f64| (degrees * 1e5).round() / 1e5;
    let moved = |at: Position| Position {
        latitude: round(at.latitude),
        longitude: round(at.longitude + 30.0),
    };
    let mut ring: Vec<_> = scenario::coastline(LARGE_VERTICES, 3.0).map(moved).collect();
    ring.push(ring[0]);
    alert.infos[0].areas[0].polygons = vec![ring];
    alert.key.identifier = "large".into();
    as_minor(alert, number, 0)
}

fn as_minor(mut alert: Alert, number: u32, bytes: usize) -> Vec<u8> {
    alert.key.identifier += &format!("-minor-{number}");
    alert.infos[0].severity = Severity::Minor;
    scenario::document(&alert, bytes)
}

/// Subscribers with no filter, on one proxy link.
pub struct Newcomers {
    link: TcpStream,
    requests: String,
    count: u32,
    /// Gives how many have had a NOTIFY.
    answering: JoinHandle<Result<u32>>,
}

impl Newcomers {
    pub fn connect(publisher: &Publisher, count: u32) -> Result<Self> {
        let link = TcpStream::connect(publisher.server.to_string().trim_start_matches("tcp:"))?;
        let (address, uri, reading) = (link.local_addr()?, &publisher.uri, link.try_clone()?);
        let subscribe = |number| {
            format!(
                "SUBSCRIBE {uri} SIP/2.0\r\nVia: SIP/2.0/TCP {address};branch=z9hG4bKnew{number}\r\n\
                 From: <sip:new@client.example>;tag=t\r\nTo: <{uri}>\r\nCall-ID: new-{number}\r\n\
                 CSeq: 1 SUBSCRIBE\r\nContact: <sip:new@{address};transport=tcp>\r\n\
                 Event: common-alerting-protocol\r\nContent-Length: 0\r\n\r\n"
            )
        };
        let answering = std::thread::spawn(move || answer(reading, count));
        Ok(Self { link, requests: (0..count).map(subscribe).collect(), count, answering })
    }

    pub fn subscribe(&mut self) -> Result<()> {
        Ok(self.link.write_all(self.requests.as_bytes())?)
    }

    /// Once each has had a NOTIFY.
    pub fn leave(self) -> Result<()> {
        let notified = self.answering.join().expect("answering does not panic")?;
        ensure!(notified >= self.count, "only {notified} newcomers had a NOTIFY");
        Ok(self.link.shutdown(Shutdown::Both)?)
    }
}

fn answer(mut link: TcpStream, count: u32) -> Result<u32> {
    link.set_read_timeout(Some(std::time::Duration::from_secs(60)))?;
    let (mut framer, mut buffer, mut notified) = (Framer::default(), vec![0; 1 << 18], 0);
    while notified < count
        && let length @ 1.. = link.read(&mut buffer)?
    {
        let mut answers = Vec::new();
        framer.feed(&buffer[..length], |frame| match frame {
            Frame::Message(message) if message.status().is_none() => {
                acknowledge(&mut answers, message);
                notified += 1;
            }
            _ => {}
        })?;
        link.write_all(&answers)?;
    }
    Ok(notified)
}
