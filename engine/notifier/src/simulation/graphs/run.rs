//! Delivers one graph in one order, and checks each NOTIFY against the model as it leaves.

use std::collections::BTreeSet;
use std::sync::Arc;

use capcast_access::Publisher;
use capcast_indexer::{AreaBuilder, Point};
use capcast_model::alert::Channel;
use capcast_model::time::{HOUR, SECOND};
use capcast_protocol::cap::{Alert, MessageType, Severity};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::Order;
use super::model::{Delivery, Kind, Message, Model, Places};
use crate::simulation::{Path, World, filter};

const PLACES: [Places; 3] = [0b001, 0b010, 0b100];

pub struct Run<'a> {
    seed: u64,
    order: &'a Order,
    world: World,
    model: Model<'a>,
    alerts: Vec<Alert>,
    regional: Publisher,
    /// By the numbers of their clients.
    subscribers: Vec<Subscriber>,
    /// What has happened, for the message of a failure.
    story: Vec<String>,
}

#[derive(Default)]
struct Subscriber {
    place: Places,
    visited: Places,
    had: BTreeSet<usize>,
    /// What a crash has left the engine unsure about: it may count as had, and may come again.
    in_doubt: BTreeSet<usize>,
    /// What was in flight when its transaction was cut short.
    may_repeat: BTreeSet<usize>,
    notices_seen: usize,
}

fn longitude(place: Places) -> f64 {
    10.0 + 10.0 * f64::from(place.trailing_zeros())
}

impl<'a> Run<'a> {
    pub fn new(seed: u64, messages: &'a [Message], order: &'a Order) -> Self {
        let mut world = World::new();
        let mut region = AreaBuilder::default();
        let corners = [(-5.0, 5.0), (-5.0, 25.0), (5.0, 25.0), (5.0, 5.0)];
        region.polygon(&corners.map(|(north, east)| Point::new(north, east)), &[]);
        let mut regional = world.publisher.clone();
        regional.login.name = "regional".into();
        regional.guards.jurisdiction = Some(Arc::new(region.build()));
        world.other_publishers.push(regional.clone());

        let mut alerts: Vec<Alert> = Vec::new();
        for (id, message) in messages.iter().enumerate() {
            let mut alert = world.alert(&id.to_string(), 0.0);
            let places = PLACES.into_iter().filter(|place| message.area & place != 0);
            alert.infos = places.map(|place| world.info(longitude(place), HOUR)).collect();
            alert
                .infos
                .iter_mut()
                .for_each(|info| info.severity = Severity::ALL[(id + seed as usize) % 4]);
            alert.key.sent = world.date_in(message.sent * SECOND);
            alert.references =
                message.references.iter().map(|&it| alerts[it].key.clone()).collect();
            alert.message_type = match message.kind {
                Kind::Alert => MessageType::Alert,
                Kind::Update => MessageType::Update,
                Kind::Cancel => MessageType::Cancel,
            };
            alerts.push(alert);
        }
        let (model, subscribers, story) = (Model::new(messages), Vec::new(), Vec::new());
        Self { seed, order, world, model, alerts, regional, subscribers, story }
    }

    /// Gives what a newcomer at each place gets in the end.
    pub fn play(mut self, random: &mut StdRng) -> [BTreeSet<usize>; 3] {
        PLACES.into_iter().for_each(|place| self.join(place, random));
        for &(id, delivery) in self.order {
            self.deliver(id, delivery);
            self.run(*[0, 50, SECOND, 6 * SECOND].choose(random).unwrap());
            self.disturb(random);
        }
        let first_newcomer = self.subscribers.len();
        PLACES.into_iter().for_each(|place| self.join(place, random));
        self.run(55 * SECOND);
        self.restart(random.random_bool(0.5));
        self.run(10 * SECOND);
        (0..self.subscribers.len()).for_each(|client| self.check_nothing_is_missed(client));
        std::array::from_fn(|at| {
            let Subscriber { had, place, .. } = &self.subscribers[first_newcomer + at];
            self.require(
                *had == self.model.in_force_at(*place),
                "a newcomer gets what is in force",
            );
            had.clone()
        })
    }

    fn deliver(&mut self, id: usize, delivery: Delivery) {
        self.story.push(format!("{id} comes as {delivery:?}"));
        let alert = &self.alerts[id];
        let is_taken = match delivery {
            Delivery::National => self.world.try_publish(alert).is_ok(),
            Delivery::Regional => self.world.publish_as(&self.regional, alert).is_ok(),
            // A repeat is not held.
            Delivery::Held if self.model.is_accepted(id) => return,
            Delivery::Held => {
                self.world.hold(alert);
                true
            }
        };
        let should_be_taken = self.model.deliver(id, delivery);
        self.require(is_taken == should_be_taken, "it is refused for the jurisdiction alone");
        for (id, alert) in self.alerts.iter().enumerate() {
            let record = self.world.registry.record(Channel::Public, &alert.key);
            let is_retired = record.is_some_and(|record| record.retired_by.is_some());
            if self.model.is_accepted(id) {
                self.require(
                    is_retired == self.model.has_ended(id),
                    &format!("whether {id} has ended"),
                );
            } else if self.model.is_held(id) {
                let is_withdrawn = self.model.is_withdrawn(id);
                self.require(
                    is_retired == is_withdrawn,
                    &format!("whether the hold of {id} has ended"),
                );
            }
        }
    }

    fn disturb(&mut self, random: &mut StdRng) {
        let (client, place) =
            (random.random_range(0..self.subscribers.len()), *PLACES.choose(random).unwrap());
        match random.random_range(0..10) {
            0 => self.restart(false),
            1 => self.restart(true),
            2 | 3 => self.join(place, random),
            4 | 5 => self.refresh(client, place),
            6 => {
                self.world[client].remote_tag = None;
                self.run(0);
                self.allow_repeats(client);
                self.refresh(client, self.subscribers[client].place);
            }
            _ => {}
        }
    }

    fn join(&mut self, place: Places, random: &mut StdRng) {
        let headers = if random.random_bool(0.5) { "" } else { "Accept: application/cap+xml" };
        let client = self.world.join(Path::Proxy, longitude(place), headers);
        self.story.push(format!("client {client} joins at {place:03b}"));
        self.subscribers.push(Subscriber { place, visited: place, ..Subscriber::default() });
        self.run(0);
    }

    fn refresh(&mut self, client: usize, place: Places) {
        // What is due leaves first, for the place that it was matched at.
        self.run(0);
        self.story.push(format!("client {client} refreshes at {place:03b}"));
        self.subscribers[client].visited |= place;
        self.world.subscribe(client, "", &filter(longitude(place)));
        while self.world[client]
            .last_response
            .is_none_or(|(cseq, _)| cseq != self.world[client].cseq)
        {
            self.subscribers[client].place |= place;
            self.run(1);
        }
        self.subscribers[client].place = place;
    }

    fn restart(&mut self, is_crash: bool) {
        self.story.push(if is_crash { "crash" } else { "restart" }.into());
        self.run(0);
        (0..self.subscribers.len()).for_each(|client| self.allow_repeats(client));
        let is_recent = self.world.notifier.storage.next_timeout().is_some();
        for subscriber in self.subscribers.iter_mut().filter(|_| is_crash) {
            let unsure = self.model.accepted().filter(|&id| is_recent || !self.model.has_ended(id));
            let (matching, others): (Vec<_>, Vec<_>) =
                unsure.partition(|&id| self.model.reach(id) & subscriber.place != 0);
            let Subscriber { had, in_doubt, .. } = subscriber;
            in_doubt.extend(had.iter().chain(&matching));
            let follows = |&id: &usize| !self.model.ended_by(id).is_disjoint(in_doubt);
            in_doubt.extend(others.into_iter().filter(follows).collect::<Vec<_>>());
        }
        self.world.restart(is_crash);
    }

    fn allow_repeats(&mut self, client: usize) {
        let notices = self.world[client].notices.values();
        let latest = notices.filter(|it| self.world.now - it.at() < 10).flat_map(|it| &it.alerts);
        self.subscribers[client].may_repeat.extend(latest.map(|it| it.parse::<usize>().unwrap()));
    }

    /// Lets time pass, in which the model stays as it is.
    fn run(&mut self, milliseconds: u64) {
        self.world.run(milliseconds);
        for client in 0..self.subscribers.len() {
            let notices = self.world[client].notices.values();
            let new = notices.skip(self.subscribers[client].notices_seen);
            let sent: Vec<_> =
                new.flat_map(|it| &it.alerts).map(|it| it.parse().unwrap()).collect();
            self.subscribers[client].notices_seen = self.world[client].notices.len();
            for id in sent {
                self.story.push(format!("client {client} is sent {id}"));
                self.check_sent(client, id);
                self.subscribers[client].had.insert(id);
            }
        }
    }

    fn check_sent(&self, client: usize, id: usize) {
        let (Subscriber { place, had, in_doubt, .. }, model) =
            (&self.subscribers[client], &self.model);
        self.require(model.is_accepted(id) && !model.has_ended(id), "only what is live is sent");
        let may_repeat =
            in_doubt.contains(&id) || self.subscribers[client].may_repeat.contains(&id);
        self.require(!had.contains(&id) || may_repeat, "nothing comes twice");
        let ended = model.ended_by(id);
        let mut ended_for_them = had.union(in_doubt).filter(|it| ended.contains(it));
        if model.messages[id].kind == Kind::Cancel {
            // While it moves, a subscriber counts as at both places.
            let is_needed = |&it: &usize| {
                let is_needed_at = |at| {
                    let standing = model.in_force_at(at).into_iter().map(|it| model.ended_by(it));
                    let mut related = standing.filter(|replaced| !replaced.is_disjoint(&ended));
                    related.all(|replaced| !replaced.contains(&it) && model.reach(it) & at != 0)
                };
                PLACES.into_iter().any(|at| at & place != 0 && is_needed_at(at))
            };
            self.require(ended_for_them.any(is_needed), "no all-clear while their warning stands");
        } else {
            let is_for_them = model.reach(id) & place != 0 || ended_for_them.next().is_some();
            self.require(is_for_them, "it is for their place, or ends what they had");
        }
    }

    fn check_nothing_is_missed(&self, client: usize) {
        let (Subscriber { place, visited, had, .. }, model) =
            (&self.subscribers[client], &self.model);
        let has_all = model.in_force_at(*place).is_subset(had);
        self.require(has_all, &format!("client {client} has all that is in force"));
        for &id in had.iter().filter(|&&id| model.has_ended(id)) {
            let knows = had.iter().any(|&later| model.ended_by(later).contains(&id));
            let is_spared = model.reach(id) & visited != *visited && self.has_sibling(id);
            self.require(knows || is_spared, &format!("client {client} hears of the end of {id}"));
        }
    }

    /// Whether a Cancel ends it, and an Update that the Cancel leaves has replaced something else
    /// that it ends. Those for whom that stands get no all-clear for another place.
    fn has_sibling(&self, id: usize) -> bool {
        let model = &self.model;
        let of_kind = |kind| model.accepted().filter(move |&it| model.messages[it].kind == kind);
        let mut ended = of_kind(Kind::Cancel).map(|cancel| model.ended_by(cancel));
        ended.any(|ended| {
            let is_sibling = |it| it != id && !model.ended_by(it).is_disjoint(&ended);
            ended.contains(&id) && of_kind(Kind::Update).any(is_sibling)
        })
    }

    #[track_caller]
    fn require(&self, holds: bool, what: &str) {
        let (seed, story) = (self.seed, &self.story);
        let messages = || self.model.messages.iter().enumerate().map(|it| format!("{it:?}\n"));
        assert!(
            holds,
            "{what}, with seed {seed}\n{}{}",
            messages().collect::<String>(),
            story.join("\n")
        );
    }
}
