//! The options that say where someone is, and what they want to hear about.
//!
//! `watch`, `discover` and `report` share them, so a place is written the same way for each.

use capcast_model::geography::civic_element;
use capcast_protocol::filter::Interest;
use capcast_protocol::location::{CIVIC_ELEMENTS, Location, Position};
use capcast_protocol::service::Services;

#[derive(clap::Args)]
#[group(skip)]
pub struct Places {
    /// A place, with an optional radius; may repeat
    #[arg(long, group = "place", value_name = "LAT,LON[,METRES]", value_parser = place, allow_hyphen_values = true)]
    at: Vec<Location>,
    /// A civic address, like country=US,A1=Ohio; may repeat
    #[arg(long, group = "place", value_name = "ELEMENT=VALUE,…", value_parser = civic_address)]
    civic: Vec<Location>,
}

impl Places {
    pub fn locations(self) -> Vec<Location> {
        [self.at, self.civic].concat()
    }

    /// `None` for everything, everywhere.
    pub fn interest(self, services: Vec<Services>) -> Option<Interest> {
        let services =
            if services.is_empty() { Services::ALL } else { services.into_iter().collect() };
        Some(Interest { locations: self.locations(), services })
            .filter(|it| !it.locations.is_empty() || services != Services::ALL)
    }
}

fn place(text: &str) -> Result<Location, String> {
    let numbers: Result<Vec<f64>, _> =
        text.split(',').map(|number| number.trim().parse()).collect();
    let position =
        |latitude, longitude| Position::new(latitude, longitude).map_err(|error| error.to_string());
    match numbers.as_deref() {
        Ok(&[latitude, longitude]) => Ok(Location::Point(position(latitude, longitude)?)),
        Ok(&[latitude, longitude, radius]) => {
            Ok(Location::Circle { centre: position(latitude, longitude)?, radius })
        }
        _ => Err("write it like 52.52,13.40 or, with a radius in metres, 52.52,13.40,5000".into()),
    }
}

fn civic_address(text: &str) -> Result<Location, String> {
    let field = |pair: &str| {
        let (name, value) = pair.split_once('=')?;
        Some((CIVIC_ELEMENTS[usize::from(civic_element(name.trim())?)], value.to_owned()))
    };
    let fields = text.split(',').map(field).collect::<Option<_>>();
    fields.map(Location::Civic).ok_or_else(|| {
        format!("write ELEMENT=VALUE pairs, with the elements {}", CIVIC_ELEMENTS.join(" "))
    })
}
