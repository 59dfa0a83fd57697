//! Drives a crowd over its sockets, one step at a time: subscribing, refreshing, receiving alerts
//! and leaving. The crowd has no thread of its own, so it answers the server only while one of
//! these methods runs. Only a limited number of requests are unanswered at once, and on UDP they
//! are sent again until they get through.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use capcast_client::{Publication, Publisher, Server};
use capcast_protocol::cap::Alert;
use indicatif::HumanCount;

use crate::crowd::{Crowd, Round, Stage};
use crate::dialogs::Dialogs;
use crate::messages::{EXPIRES, RequestWriter};
use crate::people::{OTHER_SERVICE, Person, populate};
use crate::progress::Progress;
use crate::rate_limit::RateLimit;
use crate::sockets::{self, Sockets};
use crate::{AlertReport, Latencies, Makeup, Package, revival, scenario};

/// The server paces each subscriber to one alert in five seconds.
pub const PACING: Duration = Duration::from_millis(5100);

/// Requests that may be unanswered at once: fewer on UDP, where they must fit the server's buffer,
/// and behind a real proxy, which may close connections that wait too long for a worker.
const WIDE_WINDOW: u64 = 4096;
const NARROW_WINDOW: u64 = 128;
const RESEND_AFTER: Duration = Duration::from_millis(500);
/// Behind a real proxy, a request that has led to nothing after so many of those is made anew.
const MOST_WAITS: u32 = 64;
const TURN: Duration = Duration::from_millis(2);
/// In the thick of things the crowd naps between looks at its sockets. If it waited on them, the
/// server would pay for waking it, as it would not over a network.
const POLL_INTERVAL: Duration = Duration::from_micros(200);

pub struct Session {
    pub makeup: Makeup,
    people: Vec<Person>,
    pub(crate) crowd: Crowd,
    sockets: Box<dyn Sockets>,
    /// Requests that may have to be repeated, unless they have had their NOTIFY.
    unanswered: VecDeque<Unanswered>,
    request: Vec<u8>,
    heard_at: Instant,
    entity_tags: Vec<String>,
}

struct Unanswered {
    person: u32,
    due: Instant,
    waits: u32,
}

impl Session {
    pub fn open(server: &Server, package: Package, makeup: Makeup) -> Result<Self> {
        let Makeup { subscribers, access, spread, other_services, seed, .. } = makeup;
        let mut requests = RequestWriter::new(package, access, access.transport(server));
        requests.accepts_gzip = makeup.accepts_gzip;
        requests.dialogs = makeup.is_behind_proxy.then(Dialogs::default);
        let mut crowd = Crowd::new(requests, subscribers);
        crowd.checks_order = makeup.checks_order;
        Ok(Self {
            makeup,
            people: populate(subscribers, (spread, makeup.radius_metres), other_services, seed),
            crowd,
            sockets: sockets::open(server, makeup)?,
            unanswered: VecDeque::new(),
            request: Vec::new(),
            heard_at: Instant::now(),
            entity_tags: Vec::new(),
        })
    }

    /// Puts everyone inside an alert's area. They must not have subscribed yet.
    pub fn move_into(&mut self, alert: &Alert) -> Result<()> {
        revival::move_into(alert, &mut self.people, self.makeup.seed)
    }

    pub fn subscribe(&mut self) -> Result<()> {
        self.move_everyone_to(Stage::Subscribed)
    }

    pub fn refresh(&mut self) -> Result<()> {
        self.crowd.begin_refreshing();
        self.move_everyone_to(Stage::Refreshed)
    }

    /// How many deliveries are still due.
    pub fn outstanding(&self) -> u64 {
        self.crowd.rounds.iter().map(|round| round.due - round.reached).sum()
    }

    /// The least time between two alerts for one person, since this was last called. Only for
    /// an address each over UDP, with `checks_order`.
    pub fn take_shortest_gap(&mut self) -> Option<Duration> {
        self.crowd
            .shortest_gap
            .take()
            .map(|milliseconds| Duration::from_millis(milliseconds.into()))
    }

    /// Publishes drills of `alerts` all at once, and waits for them.
    pub fn publish(&mut self, publisher: &Publisher, alerts: &[Alert], bytes: usize) -> Result<()> {
        let documents: Vec<_> = alerts.iter().map(|alert| self.expect(alert, bytes)).collect();
        let prepare = |document| publisher.prepare(Publication { document, ..Default::default() });
        let pending =
            documents.iter().map(|document| prepare(document)).collect::<Result<Vec<_>, _>>();
        let mut pending = pending.context("cannot publish")?;
        self.start_clock();
        pending
            .iter_mut()
            .try_for_each(|request| request.send().map(drop))
            .context("cannot publish")?;
        let receipts = std::thread::scope(|scope| {
            let finishing =
                scope.spawn(|| pending.into_iter().map(|request| request.finish()).collect());
            while !finishing.is_finished() {
                self.turn_of_fan_out()?;
            }
            let receipts: Result<Vec<_>, _> = finishing.join().expect("publishing does not panic");
            receipts.context("cannot publish")
        })?;
        self.entity_tags.extend(receipts.into_iter().filter_map(|receipt| receipt.entity_tag));
        self.await_alerts()
    }

    /// Makes a drill of `alert` for the caller to publish, and works out who should get it.
    pub fn expect(&mut self, alert: &Alert, bytes: usize) -> Vec<u8> {
        let mut alert = alert.clone();
        // Drills are named by the millisecond, and several may be made in one.
        alert.key.identifier += &self.crowd.rounds.len().to_string();
        let document = scenario::document(&alert, bytes);
        let due = scenario::who_is_due(&alert, &self.people);
        self.crowd.rounds.push(Round::new(document.clone(), due));
        document
    }

    /// Latencies count from now, for the alerts that have been expected since the last call.
    pub fn start_clock(&mut self) {
        let now = Instant::now();
        self.crowd.rounds.iter_mut().for_each(|round| _ = round.started.get_or_insert(now));
        self.crowd.newcomers.start(now);
    }

    /// Waits until all who are due have their alerts or no more come, and for any newcomers.
    pub fn await_alerts(&mut self) -> Result<()> {
        let total = |crowd: &Crowd, count: fn(&Round) -> u64| crowd.rounds.iter().map(count).sum();
        let due = total(&self.crowd, |round| round.due);
        let mut progress = Progress::new("warning", due);
        loop {
            let reached = total(&self.crowd, |round| round.reached);
            if reached == due || progress.note(reached) >= self.makeup.patience {
                return self.await_stage(Stage::Subscribed, self.people.len() as u32);
            }
            self.turn_of_fan_out()?;
        }
    }

    pub fn listen_for(&mut self, time: Duration) -> Result<()> {
        let started = Instant::now();
        while started.elapsed() < time {
            self.turn()?;
        }
        Ok(())
    }

    /// Reads and answers until nothing has come for a moment.
    pub fn answer_all(&mut self) -> Result<()> {
        self.turn()?;
        while self.heard_at.elapsed() < TURN {
            self.turn()?;
        }
        Ok(())
    }

    /// Reads and answers what arrives in a moment.
    pub fn turn(&mut self) -> Result<()> {
        let is_expecting = self.heard_at.elapsed() < TURN;
        let (timeout, mut heard) = (if is_expecting { Duration::ZERO } else { TURN }, false);
        self.sockets.exchange(timeout, &mut |message, arrival, response| {
            heard = true;
            self.crowd.receive(message, arrival, response);
        })?;
        if heard {
            self.heard_at = Instant::now();
            self.crowd.count_notifies(self.heard_at);
        } else if is_expecting {
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Leaves the server as it was found, so that a later run is not sent this one's alerts.
    pub fn leave(mut self, publisher: &Publisher) -> Result<()> {
        for tag in &self.entity_tags {
            let (entity_tag, expires) = (Some(&**tag), Some(0));
            publisher.publish(Publication { entity_tag, expires, ..Publication::default() })?;
        }
        self.crowd.begin_refreshing();
        self.crowd.is_leaving = true;
        self.move_everyone_to(Stage::Gone)?;
        self.turn()
    }

    pub fn reports(&self) -> Vec<AlertReport> {
        self.crowd.rounds.iter().map(AlertReport::of).collect()
    }

    /// Of all alerts, to those who were allowed them.
    pub fn deliveries(&self) -> u64 {
        self.crowd.rounds.iter().map(|round| round.reached + round.borderline).sum()
    }

    pub fn retransmissions(&self) -> u64 {
        self.crowd.retransmissions
    }

    pub fn newcomers_waited(&self) -> Option<Latencies> {
        let waits = &self.crowd.newcomers.waits;
        (!waits.is_empty()).then(|| Latencies::of(waits))
    }

    /// The first NOTIFY that brought an alert.
    pub fn specimen(&self) -> &[u8] {
        &self.crowd.specimen
    }

    /// Where the server sees each person's messages come from.
    pub fn sources(&self) -> impl Iterator<Item = SocketAddr> {
        (0..self.people.len() as u32).map(|person| self.sockets.source(person))
    }

    fn turn_of_fan_out(&mut self) -> Result<()> {
        let now = Instant::now();
        for _ in 0..self.crowd.newcomers.due(now, self.makeup.newcomers) {
            let neighbour = self.people[self.people.len() % self.makeup.subscribers as usize];
            self.people.push(Person { services: OTHER_SERVICE.into(), ..neighbour });
            let number = self.crowd.add_newcomer(now);
            self.request(now, number, Stage::Subscribed)?;
        }
        self.repeat_requests(now, Stage::Subscribed)?;
        self.turn()
    }

    fn move_everyone_to(&mut self, goal: Stage) -> Result<()> {
        self.unanswered.clear();
        self.await_stage(goal, 0)
    }

    /// Sends the requests of those from `next` on. One counts as done when its NOTIFY has come.
    fn await_stage(&mut self, goal: Stage, mut next: u32) -> Result<()> {
        let total = self.people.len() as u64;
        let is_narrow = self.makeup.access.is_udp() || self.makeup.is_behind_proxy;
        let window = if is_narrow { NARROW_WINDOW } else { WIDE_WINDOW };
        let mut pace = self.makeup.rate.map(RateLimit::new);
        let mut progress =
            Progress::new(if goal == Stage::Gone { "leaving" } else { "subscribing" }, total);
        loop {
            let (now, done) = (Instant::now(), self.crowd.at_stage[goal as usize]);
            if let Some(refusal) = &self.crowd.refusal {
                let hint = match self.makeup.access.is_proxied() && refusal.starts_with("503") {
                    true => ". Is this machine's address in the server's trusted_proxies?",
                    false => "",
                };
                bail!("a SUBSCRIBE was refused with {refusal}{hint}");
            }
            if done == total {
                self.crowd.settled = total as u32;
                return Ok(());
            }
            if progress.note(done) >= self.makeup.patience {
                let cause = self
                    .crowd
                    .temporary_refusal
                    .map(|last| format!("; the last refusal was {last}"));
                bail!(
                    "the server stopped answering after {} people{}",
                    HumanCount(done),
                    cause.unwrap_or_default()
                );
            }
            self.repeat_requests(now, goal)?;
            let wanted = (done + window).clamp(next.into(), total) as u32 - next;
            let last = next + pace.as_mut().map_or(wanted, |pace| pace.take(now, wanted));
            (next..last).try_for_each(|number| self.request(now, number, goal))?;
            next = last;
            self.turn()?;
        }
    }

    fn repeat_requests(&mut self, now: Instant, goal: Stage) -> Result<()> {
        while let Some(Unanswered { person, waits, .. }) =
            self.unanswered.pop_front_if(|request| request.due <= now)
        {
            if self.crowd.stage(person) >= goal {
                continue;
            }
            let dialog = self.crowd.requests.dialogs.as_mut().map(|all| all.of(person));
            if let Some(dialog) = dialog.filter(|dialog| dialog.is_refused || waits >= MOST_WAITS) {
                dialog.retry();
                self.request(now, person, goal)?;
                continue;
            }
            self.unanswered.push_back(Unanswered {
                person,
                due: now + RESEND_AFTER,
                waits: waits + 1,
            });
            if self.makeup.access.is_udp() {
                self.send(person, goal)?;
            }
        }
        Ok(())
    }

    fn request(&mut self, now: Instant, person: u32, goal: Stage) -> Result<()> {
        if self.makeup.access.is_udp() || self.makeup.is_behind_proxy {
            self.unanswered.push_back(Unanswered { person, due: now + RESEND_AFTER, waits: 0 });
        }
        self.send(person, goal)
    }

    fn send(&mut self, number: u32, goal: Stage) -> Result<()> {
        let (crowd, source, out) = (&self.crowd, self.sockets.source(number), &mut self.request);
        out.clear();
        match goal {
            Stage::Gone => {
                crowd.requests.refresh(out, number, source, (crowd.remote_tag(number), 0))
            }
            Stage::Refreshed => {
                crowd.requests.refresh(out, number, source, (crowd.remote_tag(number), EXPIRES))
            }
            _ => crowd.requests.subscribe(out, number, source, &self.people[number as usize]),
        }
        self.sockets.send(number, out)
    }
}
