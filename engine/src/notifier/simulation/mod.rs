//! The notifier and the registry, as in production, on a virtual clock and a simulated network.

mod chains;
mod chaos;
mod client;
mod crowds;
mod delivery;
mod dialogs;
mod disk;
mod large;
mod network;
mod pacing;
mod restarts;
mod world;

use capcast_protocol::cap::{
    Alert, AlertKey, Area, Category, Info, MessageType, Severity, Urgency,
};
use capcast_protocol::filter::Interest;
use capcast_protocol::location::{Location, Position};
use capcast_protocol::service::Services;
use client::Path;
use world::World;

use crate::clock::HOUR;

// Places are degrees east on the equator.
const HERE: f64 = 10.0;
const ELSEWHERE: f64 = 50.0;

fn filter(longitude: f64) -> String {
    Interest {
        locations: vec![Location::Point(Position { latitude: 0.0, longitude })],
        services: Services::ALL,
    }
    .to_xml("1")
}

/// A filter set with just these `filter` elements.
fn filter_set(filters: &str) -> String {
    format!("<filter-set xmlns='urn:ietf:params:xml:ns:simple-filter'>{filters}</filter-set>")
}

impl World {
    /// A severe storm warning for an hour, within a degree of `longitude`.
    fn alert(&self, name: &str, longitude: f64) -> Alert {
        let key = AlertKey {
            sender: "met@agency.example".into(),
            identifier: name.into(),
            sent: self.date_in(0),
        };
        Alert { infos: vec![self.info(longitude, HOUR)], ..Alert::new(key) }
    }

    fn info(&self, longitude: f64, lasts: u64) -> Info {
        let ring = [(-1.0, -1.0), (-1.0, 1.0), (1.0, 1.0), (1.0, -1.0), (-1.0, -1.0)]
            .map(|(latitude, east)| Position { latitude, longitude: longitude + east });
        Info {
            severity: Severity::Severe,
            urgency: Urgency::Immediate,
            expires: Some(self.date_in(lasts)),
            areas: vec![Area { polygons: vec![ring.into()], ..Area::default() }],
            ..Info::new(Category::Met, "Storm")
        }
    }

    fn update(&self, name: &str, longitude: f64, of: &[&Alert]) -> Alert {
        let references = of.iter().map(|alert| alert.key.clone()).collect();
        Alert { message_type: MessageType::Update, references, ..self.alert(name, longitude) }
    }

    fn cancel(&self, name: &str, of: &[&Alert]) -> Alert {
        Alert { message_type: MessageType::Cancel, infos: Vec::new(), ..self.update(name, 0.0, of) }
    }

    /// Publishes a new alert for [`HERE`].
    fn warn(&mut self, name: &str, severity: Severity) -> Alert {
        let mut alert = self.alert(name, HERE);
        alert.infos[0].severity = severity;
        self.publish(&alert);
        alert
    }

    /// A subscriber at `longitude` who has had time to be confirmed.
    fn join(&mut self, path: Path, longitude: f64, headers: &str) -> usize {
        let client = self.add_client(path);
        assert_eq!(self.exchange(client, headers, &filter(longitude)), 200);
        client
    }
}
