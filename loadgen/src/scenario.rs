//! The alert, and who should get it. This shares no geometry with the engine.

use capcast_protocol::cap::{Alert, AlertKey, Area, Category, Certainty, Info, Severity, Urgency};
use capcast_protocol::location::Position;
use geo::{Distance, Euclidean, Intersects, Point, Polygon};
use jiff::{SignedDuration, Timestamp};

use crate::people::{LATITUDES, LONGITUDES, Person};

/// The engine may reach people this far outside an area: 30 m, where a degree is longest.
const TOLERANCE_DEGREES: f64 = 30.0 / 111_700.0;

/// A storm warning for this share of the land, from its western edge.
pub fn storm(sender: &str, coverage: f64) -> Alert {
    let now = Timestamp::now();
    let (west, east) =
        (LONGITUDES.start, LONGITUDES.start + (LONGITUDES.end - LONGITUDES.start) * coverage);
    let (south, north) = (LATITUDES.start, LATITUDES.end);
    let ring = [(south, west), (south, east), (north, east), (north, west), (south, west)]
        .map(|(latitude, longitude)| Position { latitude, longitude });
    let info = Info {
        urgency: Urgency::Immediate,
        severity: Severity::Severe,
        certainty: Certainty::Likely,
        expires: Some((now + SignedDuration::from_mins(15)).into()),
        areas: vec![Area {
            description: "Test area".into(),
            polygons: vec![ring.into()],
            ..Area::default()
        }],
        ..Info::new(Category::Met, "Load test")
    };
    let key = AlertKey { sender: sender.to_owned(), identifier: "load".into(), sent: now.into() };
    Alert { infos: vec![info], ..Alert::new(key) }
}

/// A fresh drill of `alert`, padded to `bytes` if it is smaller.
pub(crate) fn document(alert: &Alert, bytes: usize) -> Vec<u8> {
    let mut drill = alert.drill(Timestamp::now());
    if drill.to_xml().len() < bytes && !drill.infos.is_empty() {
        drill.infos[0].description.push('.');
        let missing = bytes.saturating_sub(drill.to_xml().len());
        drill.infos[0].description.extend("This is a load test. ".chars().cycle().take(missing));
    }
    drill.to_xml().into_bytes()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Due {
    No,
    /// Just outside.
    Either,
    Yes,
}

pub(crate) fn who_is_due(alert: &Alert, people: &[Person]) -> Vec<Due> {
    let mut due = vec![Due::No; people.len()];
    for info in &alert.infos {
        for ring in info.areas.iter().flat_map(|area| &area.polygons) {
            let polygon = Polygon::new(
                ring.iter().map(|corner| (corner.longitude, corner.latitude)).collect(),
                vec![],
            );
            let wants =
                |(person, _): &(&Person, _)| person.services.bits() & info.services().bits() != 0;
            for (person, due) in people.iter().zip(&mut due).filter(wants) {
                let point = Point::new(person.position.longitude, person.position.latitude);
                if polygon.intersects(&point) {
                    *due = Due::Yes;
                } else if Euclidean.distance(&polygon, &point) <= TOLERANCE_DEGREES {
                    *due = Due::Either.max(*due);
                }
            }
        }
    }
    due
}

#[cfg(test)]
mod tests {
    use capcast_protocol::service::Services;

    use super::*;

    #[test]
    fn an_alert_has_exactly_the_size_asked_for() {
        assert_eq!([800, 6000].map(|bytes| document(&storm("a@b", 0.5), bytes).len()), [800, 6000]);
    }

    #[test]
    fn place_and_service_decide_who_is_due() {
        let people = [
            (10.5, Services::ALL),
            (10.5002, Services::ALL),
            (10.501, Services::ALL),
            (7.0, Category::Fire.into()),
        ]
        .map(|(longitude, services)| Person {
            position: Position { latitude: 50.0, longitude },
            services,
        });
        assert_eq!(
            who_is_due(&storm("a@b", 0.5), &people),
            [Due::Yes, Due::Either, Due::No, Due::No]
        );
    }
}
