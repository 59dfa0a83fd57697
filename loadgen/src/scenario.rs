//! Makes the alerts for a run, and works out who should get them. It uses none of the engine's
//! matching code, so a fault there shows up as people missed or wrongly reached. Those within 30 m
//! outside an area may be reached or not, as the engine's tolerance allows. So may those whose circle
//! reaches it or misses it by a hundredth of its radius, since distances here are reckoned flat.

use std::ops::Range;

use capcast_protocol::cap::{Alert, AlertKey, Area, Category, Certainty, Info, Severity, Urgency};
use capcast_protocol::location::Position;
use geo::{BoundingRect, Coord, Distance, Euclidean, Intersects, Line, Point, Polygon, Rect};
use jiff::{SignedDuration, Timestamp};

use crate::people::{LATITUDES, LONGITUDES, Person, to_the_metre};

/// The engine may reach people this far outside an area.
const TOLERANCE_METRES: f64 = 30.0;
const RADIUS_DOUBT: f64 = 0.01;
const METRES_PER_DEGREE: f64 = 111_200.0;

/// A storm warning for this share of the land, from its western edge.
pub fn storm(sender: &str, coverage: f64) -> Alert {
    storm_over(sender, 0.0..coverage, 0.0..1.0)
}

/// A storm warning between these shares of the land, from west to east and from south to north.
pub fn storm_over(sender: &str, eastwards: Range<f64>, northwards: Range<f64>) -> Alert {
    let now = Timestamp::now();
    let within = |land: Range<f64>, shares: Range<f64>| {
        let degrees = |share: f64| land.start + (land.end - land.start) * share;
        [shares.start, shares.end].map(|share| to_the_metre(degrees(share)))
    };
    let ([west, east], [south, north]) =
        (within(LONGITUDES, eastwards), within(LATITUDES, northwards));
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

/// A ragged outline, like a coast, about this many degrees around the middle of the land.
pub fn coastline(vertices: u32, degrees: f64) -> impl Iterator<Item = Position> {
    (0..vertices).map(move |number| {
        let angle = std::f64::consts::TAU * f64::from(number) / f64::from(vertices);
        let radius = degrees * (1.0 + 0.15 * (7.0 * angle).sin() + 0.02 * (211.0 * angle).sin());
        Position { latitude: 51.0 + radius * angle.sin(), longitude: 10.0 + radius * angle.cos() }
    })
}

/// A storm warning of a little under this size that is mostly outline, as large real alerts are.
pub fn coastal_storm(sender: &str, bytes: usize) -> Alert {
    const VERTEX_BYTES: usize = "51.12345,10.12345 ".len();
    let mut alert = storm(sender, 1.0);
    let vertices = bytes.saturating_sub(document(&alert, 0).len()) / VERTEX_BYTES;
    let rounded = |Position { latitude, longitude }| Position {
        latitude: to_the_metre(latitude),
        longitude: to_the_metre(longitude),
    };
    let mut ring: Vec<_> = coastline(vertices.max(3) as u32, 3.0).map(rounded).collect();
    ring.push(ring[0]);
    alert.infos[0].areas[0].polygons = vec![ring];
    alert
}

/// A fresh drill of `alert`, padded to `bytes` if it is smaller.
pub fn document(alert: &Alert, bytes: usize) -> Vec<u8> {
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

pub(crate) fn polygon(ring: &[Position]) -> Polygon {
    Polygon::new(ring.iter().map(|corner| (corner.longitude, corner.latitude)).collect(), vec![])
}

pub(crate) fn who_is_due(alert: &Alert, people: &[Person]) -> Vec<Due> {
    let mut due = vec![Due::No; people.len()];
    for info in &alert.infos {
        for ring in info.areas.iter().flat_map(|area| &area.polygons) {
            let (polygon, services) = (polygon(ring), info.services().bits());
            let Some(bounds) = polygon.bounding_rect() else { continue };
            for (person, due) in people.iter().zip(&mut due) {
                if *due != Due::Yes && person.services.bits() & services != 0 {
                    *due = due_for(person, &polygon, bounds).max(*due);
                }
            }
        }
    }
    due
}

fn due_for(person: &Person, polygon: &Polygon, bounds: Rect) -> Due {
    let Position { latitude, longitude } = person.position;
    let radius = f64::from(person.radius_metres);
    let furthest = radius * (1.0 + RADIUS_DOUBT) + TOLERANCE_METRES;
    let (low, high) = (bounds.min(), bounds.max());
    let rise = furthest / METRES_PER_DEGREE;
    if !(low.y - rise..=high.y + rise).contains(&latitude) {
        return Due::No;
    }
    let squeeze = latitude.to_radians().cos();
    if !(low.x - rise / squeeze..=high.x + rise / squeeze).contains(&longitude) {
        return Due::No;
    }
    if polygon.intersects(&Point::new(longitude, latitude)) {
        return Due::Yes;
    }
    let flat = |at: Coord| {
        Coord { x: (at.x - longitude) * squeeze, y: at.y - latitude } * METRES_PER_DEGREE
    };
    let edges = polygon.exterior().lines().map(|edge| Line::new(flat(edge.start), flat(edge.end)));
    match edges.map(|edge| Euclidean.distance(&edge, Coord::zero())).fold(f64::MAX, f64::min) {
        distance if distance < radius * (1.0 - RADIUS_DOUBT) => Due::Yes,
        distance if distance <= furthest => Due::Either,
        _ => Due::No,
    }
}

#[cfg(test)]
mod tests {
    use capcast_protocol::service::Services;

    use super::*;

    #[test]
    fn an_alert_has_exactly_the_size_asked_for() {
        assert_eq!([800, 6000].map(|bytes| document(&storm("a@b", 0.5), bytes).len()), [800, 6000]);
        assert_eq!(document(&coastal_storm("a@b", 100_000), 100_000).len(), 100_000);
    }

    #[test]
    fn place_and_service_decide_who_is_due() {
        let cases = [
            (10.5, 0, Services::ALL, Due::Yes),
            (10.5002, 0, Services::ALL, Due::Either),
            (10.501, 0, Services::ALL, Due::No),
            (7.0, 0, Category::Fire.into(), Due::No),
            (10.568, 5000, Services::ALL, Due::Yes),
            (10.57, 5000, Services::ALL, Due::Either),
            (10.572, 5000, Services::ALL, Due::No),
        ];
        let people = cases.map(|(longitude, radius_metres, services, _)| Person {
            position: Position { latitude: 50.0, longitude },
            radius_metres,
            services,
        });
        assert_eq!(who_is_due(&storm("a@b", 0.5), &people), cases.map(|(.., due)| due));
    }
}
