//! What one untrusted address may use, counted across all shards.
//!
//! Addresses are hashed, under a secret key, into tables of fixed size. So forged sources cannot
//! make the tables grow, and two addresses that share a cell by chance only share one allowance.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::flow::Flow;
use crate::keys::Key;
use crate::limits;
use crate::time::{SECOND, Time};

const CELLS: usize = 1 << 18;
/// After an address's cells for SIP over streams and over datagrams.
const WEB_CELL: u64 = 2;
const REQUEST_SPACING: u64 = SECOND / limits::ADDRESS_REQUESTS_PER_SECOND;

pub struct Quotas {
    pub subscriptions: Counts,
    pub connections: Counts,
    pub web_connections: Counts,
    pub guesses: Guesses,
    /// The time at which each address will have earned all that it has used.
    requests: Table<AtomicU64>,
}

impl Quotas {
    /// `secret` must be random, or a stranger could choose addresses that share a victim's cells.
    pub fn new(secret: [u8; 16]) -> Self {
        // With a key for each table, two addresses that collide in one do not in the others.
        let [subscriptions, connections, web_connections, guesses, requests] = [0, 1, 2, 3, 4]
            .map(|table| Key::new(&(u128::from_le_bytes(secret) ^ table).to_le_bytes()));
        Self {
            subscriptions: Counts {
                table: Table::new(subscriptions),
                limit: limits::ADDRESS_SUBSCRIPTIONS,
            },
            connections: Counts {
                table: Table::new(connections),
                limit: limits::ADDRESS_CONNECTIONS,
            },
            web_connections: Counts {
                table: Table::new(web_connections),
                limit: limits::ADDRESS_HTTP_CONNECTIONS,
            },
            guesses: Guesses(Table::new(guesses)),
            requests: Table::new(requests),
        }
    }

    /// Counts one request, unless its source is over its rate.
    pub fn admit_request(&self, now: Time, flow: &Flow) -> bool {
        flow.ends().trusted || spend(now, self.request_cell(flow))
    }

    pub fn admit_web_request(&self, now: Time, address: IpAddr) -> bool {
        spend(now, self.requests.cell(address, WEB_CELL))
    }

    pub fn surcharge_web(&self, address: IpAddr, requests: usize) {
        self.requests.cell(address, WEB_CELL).fetch_add(requests as u64 * REQUEST_SPACING, Relaxed);
    }

    /// Counts a request that was admitted as so many more, because of the work that it made.
    pub fn surcharge(&self, flow: &Flow, requests: usize) {
        if requests > 0 && !flow.ends().trusted {
            self.request_cell(flow).fetch_add(requests as u64 * REQUEST_SPACING, Relaxed);
        }
    }

    /// Datagrams count apart, so that forged ones cannot use up the allowance of a connection.
    fn request_cell(&self, flow: &Flow) -> &AtomicU64 {
        self.requests.cell(flow.ends().peer.ip(), flow.is_datagram().into())
    }
}

fn spend(now: Time, earned_at: &AtomicU64) -> bool {
    let allowed_until = now + limits::ADDRESS_REQUEST_BURST * REQUEST_SPACING;
    let one_more =
        |at: u64| Some(at.max(now.0) + REQUEST_SPACING).filter(|&at| at <= allowed_until.0);
    earned_at.fetch_update(Relaxed, Relaxed, one_more).is_ok()
}

pub struct Counts {
    table: Table<AtomicU32>,
    limit: u32,
}

impl Counts {
    /// Counts one more, unless the address has reached the limit.
    pub fn acquire(&self, address: IpAddr) -> bool {
        let one_more = |count| (count < self.limit).then_some(count + 1);
        self.table.cell(address, 0).fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }

    /// Counts one that was admitted in an earlier run.
    pub fn add(&self, address: IpAddr) {
        self.table.cell(address, 0).fetch_add(1, Relaxed);
    }

    pub fn release(&self, address: IpAddr) {
        self.table.cell(address, 0).fetch_sub(1, Relaxed);
    }
}

/// Wrong passwords, for each address and name. So a guesser elsewhere never locks the owner out.
pub struct Guesses(Table<AtomicU64>);

impl Guesses {
    pub fn may_try(&self, now: Time, address: IpAddr, name: &str) -> bool {
        Time(self.cell(address, name).load(Relaxed)) - now < limits::GUESS_BURST * SECOND
    }

    pub fn count_failure(&self, now: Time, address: IpAddr, name: &str) {
        let cell = self.cell(address, name);
        cell.fetch_max(now.0, Relaxed);
        cell.fetch_add(SECOND, Relaxed);
    }

    /// An address has only so many cells, or it could fill the table by making up names.
    fn cell(&self, address: IpAddr, name: &str) -> &AtomicU64 {
        const CELLS_PER_ADDRESS: u64 = 64;
        self.0.cell(address, self.0.key.hash(name.as_bytes()) % CELLS_PER_ADDRESS)
    }
}

struct Table<T> {
    key: Key,
    cells: Box<[T]>,
}

impl<T: Default> Table<T> {
    fn new(key: Key) -> Self {
        Self { key, cells: std::iter::repeat_with(T::default).take(CELLS).collect() }
    }

    fn cell(&self, address: IpAddr, offset: u64) -> &T {
        let hash = match address {
            IpAddr::V4(address) => self.key.hash(&address.octets()),
            IpAddr::V6(address) => self.key.hash(&address.octets()[..8]),
        };
        &self.cells[hash.wrapping_add(offset) as usize % CELLS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::{DatagramFlow, Ends};

    #[test]
    fn an_ipv6_network_shares_one_allowance() {
        let counts = Quotas::new([1; 16]).subscriptions;
        let host = |number: u32| format!("2001:db8::{number:x}").parse().unwrap();
        assert_eq!((0..5000).filter(|&number| counts.acquire(host(number))).count(), 4096);
        counts.release(host(1));
        assert!(counts.acquire(host(9)) && !counts.acquire(host(9)));
    }

    #[test]
    fn a_burst_is_allowed_and_then_a_steady_rate() {
        let (quotas, address) = (Quotas::new([1; 16]), "192.0.2.1:5060".parse().unwrap());
        let admitted = |now, trusted| {
            let ends = Ends { local: address, peer: address, trusted };
            let flow = Flow::Datagram(DatagramFlow { listener: 0, ends });
            (0..5000).filter(|_| quotas.admit_request(Time(now), &flow)).count()
        };
        assert_eq!(
            [admitted(0, false), admitted(1000, false), admitted(1000, true)],
            [4096, 500, 5000]
        );
    }
}
