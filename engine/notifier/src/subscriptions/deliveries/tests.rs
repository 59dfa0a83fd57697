//! Checks that deliveries say the same as a plain map, in whichever form they are kept.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const MATCHES: (Rank, Reason) = (Rank::LEAST_ALERT, Reason::Matches);

fn confirm(deliveries: &mut Deliveries, alert: AlertId) {
    deliveries.send(alert);
    deliveries.shift(State::InFlight, State::Acknowledged);
}

#[test]
fn neighbours_share_what_they_have_had_and_retired_alerts_drop_out() {
    let (mut sets, mut both) = (AcknowledgedSets::default(), <[Deliveries; 2]>::default());
    for alert in 1..100 {
        for deliveries in &mut both {
            assert!(deliveries.owe(alert, MATCHES, Some(&mut sets), |old| old + 9 > alert));
            confirm(deliveries, alert);
        }
    }
    assert!(std::ptr::eq(both[0].shared(), both[1].shared()));
    assert!(both[0].acknowledged().eq(91..100));
}

#[test]
fn every_live_alert_is_remembered_through_any_steps() {
    for seed in 0..300 {
        let (mut random, mut sets) = (StdRng::seed_from_u64(seed), AcknowledgedSets::default());
        let mut crowd: [(Deliveries, BTreeMap<AlertId, State>); 3] = Default::default();
        let (live, patience) = (random.random_range(2..60), random.random_range(0.5..1.0));
        for newest in live..live + 120 {
            let is_live = |alert| alert + live > newest;
            for (deliveries, model) in &mut crowd {
                let alert = newest - random.random_range(0..live) * random.random_range(0..2);
                let is_new = !model.contains_key(&alert);
                match random.random_range(0..10) {
                    0 => {
                        deliveries.restore(alert);
                        model.insert(alert, State::Acknowledged);
                    }
                    1 => {
                        deliveries.remove(alert);
                        model.remove(&alert);
                    }
                    _ => {
                        assert_eq!(
                            deliveries.owe(alert, MATCHES, Some(&mut sets), is_live),
                            is_new
                        );
                        model.entry(alert).or_insert(State::Owed);
                    }
                }
                if random.random_bool(patience) {
                    let open: Vec<_> = deliveries.open().collect();
                    open.into_iter().for_each(|entry| confirm(deliveries, entry.alert()));
                    model.values_mut().for_each(|state| *state = State::Acknowledged);
                }
                for alert in (0..=newest).filter(|&alert| is_live(alert)) {
                    let state = deliveries.get(alert).map(Entry::state);
                    assert_eq!(state, model.get(&alert).copied(), "seed {seed}, alert {alert}");
                }
            }
        }
    }
}
