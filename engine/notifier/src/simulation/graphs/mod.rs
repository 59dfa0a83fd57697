//! Holds the registry and the notifier to a plain model, on random graphs of Updates and Cancels.
//!
//! The graphs have splits, merges, gaps, repeats, holds, partial Cancels and two publishers. Each is
//! delivered in every order if it is small, and in many if it is not. Meanwhile the engine restarts
//! and crashes, and subscribers join, move and refresh.

mod model;
mod run;

use model::{Delivery, Kind, Message};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use run::Run;

/// Each message that comes, and how.
type Order = Vec<(usize, Delivery)>;

fn graph(random: &mut StdRng, size: usize) -> (Vec<Message>, Order) {
    let (mut messages, mut order) = (Vec::<Message>::new(), Order::new());
    let has_regional = random.random_bool(0.3);
    for id in 0..size {
        let kinds =
            [Kind::Alert, Kind::Update, Kind::Update, Kind::Update, Kind::Cancel, Kind::Cancel];
        let kind = if id == 0 { Kind::Alert } else { *kinds.choose(random).unwrap() };
        let count = if kind == Kind::Alert { 0 } else { *[1, 1, 1, 2, 3].choose(random).unwrap() };
        let references: Vec<_> = Vec::from_iter(0..id).sample(random, count).copied().collect();
        let has_area = kind != Kind::Cancel || random.random_bool(0.5);
        // Mostly in order, and often in the same second; but what follows a Cancel is later.
        let mut sent = (id as u64 + random.random_range(0..3)) / 2;
        if references.iter().any(|&it| follows_cancel(&messages, it)) {
            sent = messages.iter().map(|it| it.sent + 1).fold(sent, u64::max);
        }
        messages.push(Message {
            kind,
            sent,
            area: if has_area { random.random_range(1..8) } else { 0 },
            references,
        });
        let deliveries: &[_] = match random.random_range(0..12) {
            0 => &[],
            1 => &[Delivery::National; 2],
            2 | 3 if kind != Kind::Cancel => &[Delivery::Held],
            4 if kind != Kind::Cancel => &[Delivery::Held, Delivery::National],
            5 | 6 if has_regional => &[Delivery::Regional, Delivery::National],
            7..10 if has_regional => &[Delivery::Regional],
            _ => &[Delivery::National],
        };
        order.extend(deliveries.iter().map(|&delivery| (id, delivery)));
    }
    (messages, order)
}

fn follows_cancel(messages: &[Message], id: usize) -> bool {
    let Message { kind, references, .. } = &messages[id];
    *kind == Kind::Cancel || references.iter().any(|&it| follows_cancel(messages, it))
}

fn every_order(rest: &Order) -> Vec<Order> {
    let starting_with = |at: usize| {
        let others = [&rest[..at], &rest[at + 1..]].concat();
        every_order(&others).into_iter().map(move |order| [vec![rest[at]], order].concat())
    };
    if rest.is_empty() {
        vec![Order::new()]
    } else {
        (0..rest.len()).flat_map(starting_with).collect()
    }
}

/// `CAPCAST_GRAPHS` multiplies the number of graphs, for a long run.
fn check(sizes: std::ops::RangeInclusive<usize>, graphs: u64) {
    let factor = std::env::var("CAPCAST_GRAPHS").map_or(1, |text| text.parse().unwrap());
    for seed in 0..graphs * factor {
        let random = &mut StdRng::seed_from_u64(seed);
        let size = random.random_range(sizes.clone());
        let (messages, order) = graph(random, size);
        let shuffled = |_| {
            let mut order = order.clone();
            order.shuffle(random);
            order
        };
        let orders = match order.len() {
            0..=5 => every_order(&order),
            _ => (0..12).map(shuffled).chain([order.clone()]).collect(),
        };
        let outcomes: Vec<_> =
            orders.iter().map(|order| Run::new(seed, &messages, order).play(random)).collect();
        // A guard's verdict depends on what is known when it is asked. Nothing else may.
        if order.iter().all(|&(_, delivery)| delivery == Delivery::National) {
            assert!(outcomes.iter().all(|it| *it == outcomes[0]), "seed {seed}: {messages:#?}");
        }
    }
}

#[test]
fn small_graphs_come_out_as_the_model_says_in_every_order() {
    check(2..=4, 60);
}

#[test]
fn larger_graphs_come_out_as_the_model_says() {
    check(5..=9, 80);
}
