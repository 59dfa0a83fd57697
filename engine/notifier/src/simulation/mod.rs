//! The notifier and the registry, as in production, on a virtual clock and a simulated network.
//!
//! Hours pass in milliseconds, and chance comes from a seed. `world` drives the notifier, with
//! `network`, `disk`, `proxy` and `client` around it. The other files are tests, and this one has
//! the alerts and subscribers that they share.

mod busy_day;
mod chains;
mod chaos;
mod client;
mod crowds;
mod delivery;
mod dialogs;
mod disk;
mod graphs;
mod large;
mod limiter;
mod network;
mod overload;
mod owed;
mod pacing;
mod proxy;
mod restarts;
mod size_limits;
mod world;

use capcast_model::time::{HOUR, MINUTE};
use capcast_protocol::cap::{
    Alert, AlertKey, Area, Category, Info, MessageType, Resource, Severity, Urgency,
};
use capcast_protocol::filter::Interest;
use capcast_protocol::location::{Location, Position};
use capcast_protocol::service::Services;
use client::Path;
use rand::RngExt;
use world::World;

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

    /// Publishes a severe alert for [`HERE`] with a recording of this size, which gzip can shrink
    /// only if it is silent.
    fn warn_with_sound(&mut self, name: &str, bytes: usize, is_silent: bool) {
        let mut sample =
            || if is_silent { 'A' } else { self.network.random.random_range('A'..='Z') };
        let embedded = (0..bytes).map(|_| sample()).collect();
        let mut alert = self.alert(name, HERE);
        alert.infos[0].resources.push(Resource {
            description: "Siren".into(),
            mime_type: "audio/mpeg".into(),
            uri: "".into(),
            embedded,
        });
        self.publish(&alert);
    }

    /// So many subscribers at [`HERE`].
    fn crowd(&mut self, path: Path, count: usize) -> Vec<usize> {
        (0..count).map(|_| self.join(path, HERE, "")).collect()
    }

    /// The milliseconds until all these have had an alert whose name starts so.
    #[track_caller]
    fn time_to_reach(&mut self, clients: &[usize], name: &str) -> u64 {
        let start = self.now;
        for &client in clients {
            while !self[client].alerts().split(' ').any(|had| had.starts_with(name)) {
                assert!(self.now - start < 10 * MINUTE, "client {client} was not reached");
                self.run(20);
            }
        }
        self.now - start
    }

    /// A subscriber at `longitude` who has had time to be confirmed.
    fn join(&mut self, path: Path, longitude: f64, headers: &str) -> usize {
        let client = self.add_client(path);
        assert_eq!(self.exchange(client, headers, &filter(longitude)), 200);
        client
    }
}
