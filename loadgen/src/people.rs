//! Decides where the simulated people live and which services they ask for. Everyone is in one
//! fixed rectangle of land, spread evenly, in cities or at a single point. The same seed gives the
//! same crowd, so runs can be compared.

use std::ops::Range;

use capcast_protocol::cap::Category;
use capcast_protocol::location::Position;
use capcast_protocol::service::Services;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// The land in which everyone lives: about 900 by 600 km.
pub const LATITUDES: Range<f64> = 47.0..55.0;
pub const LONGITUDES: Range<f64> = 6.0..15.0;
const CITIES: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Spread {
    /// Evenly over the land
    Even,
    /// In forty cities of very different sizes
    Cities,
    /// All at one point
    Point,
}

#[derive(Clone, Copy)]
pub struct Person {
    pub position: Position,
    /// Of the circle that they ask about. With 0 they give only their position.
    pub radius_metres: u32,
    pub services: Services,
}

/// A service that no alert of the crowd's is for.
pub const OTHER_SERVICE: Category = Category::Transport;

pub fn to_the_metre(degrees: f64) -> f64 {
    (degrees * 1e5).round() / 1e5
}

pub fn populate(
    count: u32,
    (spread, radius_metres): (Spread, u32),
    other_services: f64,
    seed: u64,
) -> Vec<Person> {
    let mut random = StdRng::seed_from_u64(seed);
    let anywhere =
        |random: &mut StdRng| (random.random_range(LATITUDES), random.random_range(LONGITUDES));
    let cities: Vec<_> = (0..CITIES).map(|_| anywhere(&mut random)).collect();
    let person = |_| {
        let (latitude, longitude) = match spread {
            Spread::Even => anywhere(&mut random),
            Spread::Point => {
                (LATITUDES.start.midpoint(LATITUDES.end), LONGITUDES.start.midpoint(LONGITUDES.end))
            }
            Spread::Cities => {
                // The nth city has about 1/n of the first one's people.
                let (latitude, longitude) =
                    cities[(CITIES as f64).powf(random.random()) as usize - 1];
                let mut offset = || (random.random::<f64>() - random.random::<f64>()) * 0.2;
                let within = |value: f64, range: Range<f64>| value.clamp(range.start, range.end);
                (within(latitude + offset(), LATITUDES), within(longitude + offset(), LONGITUDES))
            }
        };
        Person {
            position: Position {
                latitude: to_the_metre(latitude),
                longitude: to_the_metre(longitude),
            },
            radius_metres,
            services: if random.random_bool(other_services) {
                OTHER_SERVICE.into()
            } else {
                Services::ALL
            },
        }
    };
    (0..count).map(person).collect()
}
