//! One proxy's limiter by itself, against crowds that are too large to give real dialogs.
//!
//! The sender here has only what bears on pacing: a queue, retransmissions, and retries.

use std::collections::{BTreeMap, VecDeque};

use capcast_model::alert::Rank;
use capcast_model::time::{MINUTE, SECOND, Time};
use capcast_protocol::sip::Status;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::proxy::{Handling, Proxy};
use crate::next_hops::proxy::{Outcome, Proxies, ProxyName, ProxyShare};

const MEGABYTE: usize = 1 << 20;
/// What the sender itself can do, in each millisecond.
const MOST_SENT: usize = 100;

struct Sender {
    now: Time,
    share: ProxyShare,
    is_udp: bool,
    random: StdRng,
}

#[derive(Clone, Default)]
struct Phone {
    /// Of the NOTIFY in flight.
    sent_at: Option<Time>,
    transmissions: u32,
    failures: u32,
    has_it: bool,
    is_done: bool,
}

impl Sender {
    fn new(is_udp: bool) -> Self {
        let address = ([192, 0, 2, 1], 5060).into();
        let proxy =
            Proxies::default().get(ProxyName { address, is_listening: true, is_trusted: true });
        let (now, random) = (Time(MINUTE), StdRng::seed_from_u64(1));
        Self { now, share: ProxyShare::new(proxy, is_udp, false, usize::MAX), is_udp, random }
    }

    /// Gives the milliseconds until the last living phone has an alert of this size.
    fn fan_out(
        &mut self,
        proxy: &mut Proxy,
        (count, size): (usize, usize),
        is_dead: fn(usize) -> bool,
    ) -> u64 {
        self.now = self.now + 50 * SECOND;
        let (start, mut phones) = (self.now, vec![Phone::default(); count]);
        let mut queue: VecDeque<_> = (0..count).collect();
        let mut left = (0..count).filter(|&number| !is_dead(number)).count();
        // An answer, or with none the time to send again.
        let mut events: BTreeMap<Time, Vec<(usize, Option<Status>)>> = BTreeMap::new();
        while left > 0 {
            self.now = self.now + 1;
            let (now, due) = (self.now, events.remove(&self.now).unwrap_or_default());
            assert!(now - start < 5 * MINUTE, "{left} were not reached");
            for (number, status) in due {
                match status {
                    None => queue.push_back(number),
                    Some(status) => {
                        let retry_at = self.take_answer(&mut phones[number], status);
                        retry_at.inspect(|&at| events.entry(at).or_default().push((number, None)));
                    }
                }
            }
            self.share.report(now);
            for _ in 0..MOST_SENT {
                let Some(number) = self.next(&mut queue) else { break };
                let (phone, is_dead) = (&mut phones[number], is_dead(number));
                if phone.is_done {
                    continue;
                }
                let mut after =
                    |delay, status| events.entry(now + delay).or_default().push((number, status));
                self.send(phone, size).inspect(|&interval| after(interval, None));
                match proxy.take(now, (size, None), is_dead) {
                    Handling::Passed(delay) if !is_dead => {
                        left -= usize::from(!std::mem::replace(&mut phone.has_it, true));
                        after(2 + delay, Some(Status::OK));
                    }
                    Handling::Answered(status) => after(2, Some(status)),
                    _ => {}
                }
            }
        }
        self.now - start
    }

    fn next(&mut self, queue: &mut VecDeque<usize>) -> Option<usize> {
        if queue.is_empty()
            || !(self.share.has_credit() || self.share.renew(self.now, Rank::LEAST_ALERT))
        {
            return None;
        }
        if self.share.is_failing() {
            queue.swap(0, self.random.random_range(0..queue.len()));
        }
        queue.pop_front()
    }

    /// Gives the time until the retransmission.
    fn send(&mut self, phone: &mut Phone, size: usize) -> Option<u64> {
        match phone.sent_at {
            Some(_) => _ = self.share.repeated(self.now, size),
            None => {
                self.share.sent(self.now, size, phone.failures > 0);
                (phone.sent_at, phone.transmissions) = (Some(self.now), 0);
            }
        }
        phone.transmissions += 1;
        self.is_udp.then_some(250 << phone.transmissions.min(4))
    }

    /// Gives the time of the next try.
    fn take_answer(&mut self, phone: &mut Phone, status: Status) -> Option<Time> {
        self.share.answered(
            self.now,
            phone.sent_at.take()?,
            Outcome::of(status)?,
            phone.failures > 0,
        );
        phone.is_done = status.is_success();
        phone.failures += u32::from(!phone.is_done);
        (!phone.is_done)
            .then(|| self.now + (500 << phone.failures.min(8)).clamp(5 * SECOND, 45 * SECOND))
    }
}

const NOBODY: fn(usize) -> bool = |_| false;

#[test]
fn a_proxy_that_copes_is_not_slowed_and_distant_phones_only_at_first() {
    for is_udp in [false, true] {
        for (round_trip, first, later) in [(0, 1020, 1020), (200, 3000, 1300), (900, 8000, 6000)] {
            let (mut sender, mut proxy) = (Sender::new(is_udp), Proxy::default());
            proxy.round_trip = round_trip;
            let took = [(); 2].map(|()| sender.fan_out(&mut proxy, (100_000, 1400), NOBODY));
            assert!(took[0] < first && took[1] < later, "{is_udp}, {round_trip} ms away: {took:?}");
        }
    }
}

#[test]
fn dead_phones_do_not_close_the_window_on_the_living() {
    let patterns: [fn(usize) -> bool; 3] = [|n| n % 3 == 0, |n| n % 10 > 0, |n| n < 25_000];
    for (is_udp, answer) in [(false, None), (true, None), (false, Some(477)), (false, Some(500))] {
        for (pattern, is_dead) in patterns.into_iter().enumerate() {
            let mut proxy = Proxy::default();
            proxy.for_dead_phones = answer;
            let took = Sender::new(is_udp).fan_out(&mut proxy, (50_000, 1400), is_dead);
            assert!(took < 7 * SECOND, "{is_udp}, {answer:?}, pattern {pattern}: {took} ms");
        }
    }
}

#[test]
fn a_proxy_that_is_short_of_memory_is_kept_nearly_full_and_overrun_only_once() {
    for (round_trip, is_dead, least) in
        [(0, NOBODY, 30), (300, NOBODY, 32), (0, |n| n % 5 == 0, 52)]
    {
        let (mut sender, mut proxy) = (Sender::new(false), Proxy::default());
        (proxy.memory, proxy.service_time, proxy.round_trip) = (60 * MEGABYTE, 300, round_trip);
        for most_refusals in [1500, 300] {
            let took = sender.fan_out(&mut proxy, (6000, 30_000), is_dead);
            let refusals = std::mem::take(&mut proxy.refusals);
            let is_good = took < least * SECOND * 3 / 2 && refusals < most_refusals;
            assert!(is_good, "{round_trip} ms away: {took} ms, {refusals} refusals");
        }
    }
}

#[test]
fn a_proxy_whose_answers_slow_down_is_kept_busy_and_its_queue_bounded() {
    let mut proxy = Proxy::default();
    proxy.service_time = 4000;
    let (took, wait) =
        (Sender::new(false).fan_out(&mut proxy, (10_000, 1400), NOBODY), proxy.longest_wait);
    assert!(took < 42 * SECOND && wait < 6 * SECOND, "{took} ms, with a queue of {wait} ms");
}

#[test]
fn a_udp_proxy_that_drops_what_it_cannot_take_is_kept_busy_and_loses_little() {
    for round_trip in [0, 150] {
        let mut proxy = Proxy::default();
        (proxy.service_time, proxy.queue, proxy.round_trip) = (100, 200, round_trip);
        let (took, losses) =
            (Sender::new(true).fan_out(&mut proxy, (100_000, 1400), NOBODY), proxy.losses);
        assert!(
            took < 17 * SECOND && losses < 25_000,
            "{round_trip} ms away: {took} ms, {losses} lost"
        );
    }
}
