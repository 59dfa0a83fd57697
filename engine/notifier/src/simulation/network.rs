//! A simulated network.
//!
//! It delays everything a little. It may also lose, repeat and reorder datagrams, as a seed
//! decides, while messages on a connection stay in order.

use std::collections::BTreeMap;

use capcast_model::flow::Flow;
use capcast_model::time::Time;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone)]
pub struct Packet {
    pub to_server: bool,
    pub flow: Flow,
    pub bytes: Vec<u8>,
}

pub struct Network {
    pub random: StdRng,
    pub loss: f64,
    pub duplication: f64,
    /// The most milliseconds by which a datagram is late.
    pub jitter: u64,
    /// Larger datagrams are lost.
    pub largest_datagram: usize,
    pub in_transit: BTreeMap<(Time, u64), Packet>,
    serial: u64,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        let (random, in_transit) = (StdRng::seed_from_u64(seed), BTreeMap::new());
        Self {
            random,
            loss: 0.0,
            duplication: 0.0,
            jitter: 0,
            largest_datagram: usize::MAX,
            in_transit,
            serial: 0,
        }
    }

    pub fn send(&mut self, now: Time, packet: Packet) {
        let is_datagram = packet.flow.is_datagram();
        let copies = match is_datagram {
            true if packet.bytes.len() > self.largest_datagram
                || self.random.random_bool(self.loss) =>
            {
                0
            }
            true if self.random.random_bool(self.duplication) => 2,
            _ => 1,
        };
        for _ in 0..copies {
            let delay = 1 + if is_datagram { self.random.random_range(0..=self.jitter) } else { 0 };
            self.serial += 1;
            self.in_transit.insert((now + delay, self.serial), packet.clone());
        }
    }

    pub fn next_arrival(&self) -> Option<Time> {
        self.in_transit.keys().next().map(|(at, _)| *at)
    }

    pub fn pop(&mut self, now: Time) -> Option<Packet> {
        self.in_transit
            .first_entry()
            .filter(|entry| entry.key().0 <= now)
            .map(|entry| entry.remove())
    }
}
