//! Seeded runs with loss, duplication, reordering, changing flows, dropping links and restarts.
//!
//! Each run makes random moves, lets everything come to rest, and then checks what every subscriber
//! was sent. A failing run prints its seed, from which it can be repeated.

use std::sync::Arc;

use capcast_model::time::{HOUR, MINUTE, SECOND, Time};
use capcast_protocol::cap::{Alert, Severity};
use capcast_protocol::sip::Status;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Path, World, filter};

const CLIENTS: usize = 40;
const PLACES: [f64; 3] = [10.0, 30.0, 50.0];

struct Published {
    alert: Alert,
    /// `None` for a Cancel.
    place: Option<f64>,
    chain: usize,
    retired_at: Option<Time>,
}

struct Chaos {
    world: World,
    places: Vec<f64>,
    /// When each client's unconfirmed SUBSCRIBE was made, and whether the client is confirmed.
    requests: Vec<Option<Time>>,
    /// When each client's SUBSCRIBEs were first sent.
    asked_at: Vec<Vec<Time>>,
    published: Vec<Published>,
    restarts: usize,
}

impl Chaos {
    fn new(seed: u64, takes_shortcuts: bool) -> Self {
        let mut world = World::with(seed, |settings| settings.takes_shortcuts = takes_shortcuts);
        (world.network.loss, world.network.duplication, world.network.jitter) = (0.2, 0.1, 700);
        let places =
            (0..CLIENTS).map(|_| *PLACES.choose(&mut world.network.random).unwrap()).collect();
        (0..CLIENTS).for_each(|n| {
            _ = world.add_client([Path::Udp, Path::Udp, Path::Tcp, Path::Proxy][n % 4])
        });
        world.clients.iter_mut().for_each(|client| client.repeats_answers = true);
        let mut chaos = Self {
            world,
            places,
            requests: vec![None; CLIENTS],
            asked_at: vec![Vec::new(); CLIENTS],
            published: Vec::new(),
            restarts: 0,
        };
        (0..CLIENTS).for_each(|client| chaos.subscribe(client));
        chaos
    }

    fn subscribe(&mut self, client: usize) {
        let accept = if client.is_multiple_of(3) { "Accept: */*, multipart/mixed" } else { "" };
        self.world.subscribe(client, accept, &filter(self.places[client]));
        self.requests[client] = Some(self.world.now);
        self.asked_at[client].push(self.world.now);
    }

    /// Lets time pass. Like real ones, clients repeat a SUBSCRIBE until its NOTIFY comes.
    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 500 {
            self.world.run(500);
            for client in 0..CLIENTS {
                let Some(since) = self.requests[client] else { continue };
                let this = &self.world[client];
                let is_accepted = this.last_response == Some((this.cseq, Status::OK));
                if is_accepted
                    && this
                        .notices
                        .values()
                        .any(|notice| notice.has_arrived && notice.at() >= since)
                {
                    self.requests[client] = None;
                } else {
                    self.world.send(client, this.last_request.clone());
                }
            }
        }
    }

    fn act(&mut self) {
        let random = &mut self.world.network.random;
        let (choice, client, place) = (
            random.random_range(0..10),
            random.random_range(0..CLIENTS),
            *PLACES.choose(random).unwrap(),
        );
        let active: Vec<_> = (0..self.published.len())
            .filter(|&n| {
                self.published[n].retired_at.is_none() && self.published[n].place.is_some()
            })
            .collect();
        match (choice, active.choose(random).copied()) {
            (0..3, Some(old)) => self.publish((choice > 0).then_some(place), Some(old)),
            (0..5, _) => self.publish(Some(place), None),
            (5, _) => {
                let proxy = Arc::clone(&self.world.proxy);
                self.world.step();
                self.world.cut(&proxy);
                self.run(2 * SECOND);
                self.world.restore(&proxy);
            }
            _ if self.requests[client].is_some() => {}
            _ => {
                if choice > 7 {
                    self.world[client].flow = self.world.new_flow(self.world[client].path);
                }
                self.subscribe(client);
            }
        }
    }

    /// Subscribers whose own connection broke notice that, and refresh over a new one.
    fn restart(&mut self) {
        let (pause, is_crash) =
            (self.world.network.random.random_range(0..200), self.world.network.random.random());
        self.world.run(pause);
        self.world.restart(is_crash);
        self.restarts += 1;
        for client in 0..CLIENTS {
            if self.world[client].path == Path::Tcp {
                self.world[client].flow = self.world.new_flow(Path::Tcp);
                self.subscribe(client);
            }
        }
    }

    fn publish(&mut self, place: Option<f64>, old: Option<usize>) {
        let (name, world) = (self.published.len().to_string(), &mut self.world);
        let mut alert = match (place, old.map(|old| &self.published[old].alert)) {
            (Some(place), None) => world.alert(&name, place),
            (Some(place), Some(old)) => world.update(&name, place, &[old]),
            (None, old) => world.cancel(&name, old.as_slice()),
        };
        alert.infos.iter_mut().for_each(|info| {
            info.severity = *Severity::ALL.choose(&mut world.network.random).unwrap()
        });
        world.publish(&alert);
        let chain = old.map_or(self.published.len(), |old| self.published[old].chain);
        old.inspect(|&old| self.published[old].retired_at = Some(world.now));
        self.published.push(Published { alert, place, chain, retired_at: None });
    }

    fn check(&self, client: usize) {
        let (notices, mut chains) = (&self.world[client].notices, Vec::new());
        assert!(
            self.restarts > 0 || notices.keys().copied().eq(1..=notices.len() as u32),
            "CSeq rises by one"
        );
        assert!(notices.values().is_sorted_by_key(|notice| notice.at()), "CSeq went backwards");
        let (mut last_alerts, mut exemptions) = (None, self.asked_at[client].len());
        for notice in notices.values().filter(|notice| !notice.alerts.is_empty()) {
            if last_alerts.replace(notice.at()).is_some_and(|last| notice.at() - last < 5 * SECOND)
            {
                let has_asked = self.asked_at[client]
                    .iter()
                    .any(|&at| at <= notice.at() && notice.at() - at < 40 * SECOND);
                assert!(has_asked && exemptions > 0, "client {client} was not paced");
                exemptions -= 1;
            }
            for published in
                notice.alerts.iter().map(|name| &self.published[name.parse::<usize>().unwrap()])
            {
                assert!(
                    published.retired_at.is_none_or(|at| notice.at() <= at),
                    "client {client} got a retired alert"
                );
                // After a crash, all who might have been sent a message of a chain get the next.
                let might_have = |earlier: &Published| {
                    earlier.chain == published.chain && earlier.place == Some(self.places[client])
                };
                let is_due = published.place == Some(self.places[client])
                    || chains.contains(&published.chain)
                    || (self.restarts > 0 && self.published.iter().any(might_have));
                assert!(is_due, "client {client} got a wrong alert");
                chains.push(published.chain);
            }
        }
        let arrived: Vec<_> = notices
            .values()
            .filter(|notice| notice.has_arrived)
            .flat_map(|notice| &notice.alerts)
            .collect();
        for published in self.published.iter().filter(|published| published.retired_at.is_none()) {
            let is_due =
                published.place == Some(self.places[client]) || chains.contains(&published.chain);
            let copies =
                arrived.iter().filter(|name| ***name == published.alert.key.identifier).count();
            assert_eq!(
                copies > 0,
                is_due,
                "client {client} missed {}",
                published.alert.key.identifier
            );
            assert!(
                copies <= self.asked_at[client].len() + self.restarts,
                "client {client} got duplicates without cause"
            );
        }
    }
}

/// Gives what the server sent, and when.
fn play(seed: u64, restart_chance: f64, takes_shortcuts: bool) -> Vec<(Time, Vec<u8>)> {
    println!("seed {seed}");
    let mut chaos = Chaos::new(seed, takes_shortcuts);
    chaos.world.disk.latency = 30;
    for _ in 0..60 {
        chaos.act();
        if chaos.world.network.random.random_bool(restart_chance) {
            chaos.restart();
        }
        let pause = chaos.world.network.random.random_range(0..4 * SECOND);
        chaos.run(pause);
    }
    chaos.run(6 * MINUTE);
    (0..CLIENTS).for_each(|client| chaos.check(client));
    (0..2).for_each(|_| chaos.world.run(30 * HOUR));
    assert!(chaos.world.holds_nothing());
    let left: Vec<_> = chaos.world.disk.entries.keys().map(|key| key[0] as char).collect();
    assert_eq!(left, ['l', 'n'], "only the time of the last NOTIFY and the counters stay on disk");
    chaos.world.transcript
}

#[test]
fn everyone_gets_what_is_theirs_and_nothing_else() {
    (0..30).for_each(|seed| drop(play(seed, 0.0, true)));
}

#[test]
fn crashes_and_restarts_change_none_of_that() {
    (0..30).for_each(|seed| drop(play(seed, 0.15, true)));
}

#[test]
fn the_shortcuts_send_what_the_general_steps_would() {
    for seed in 0..15 {
        let [general, short] =
            [false, true].map(|takes_shortcuts| play(seed, 0.0, takes_shortcuts));
        let difference = general.iter().zip(&short).find(|(general, short)| general != short);
        let text =
            |(at, bytes): &(Time, Vec<u8>)| format!("{at:?} {}", String::from_utf8_lossy(bytes));
        assert_eq!(difference.map(|(general, short)| [general, short].map(text)), None);
        assert_eq!(general.len(), short.len());
    }
}
