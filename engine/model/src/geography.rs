//! Converts places as the protocols write them into shapes that the index can match.
//!
//! The protocol crate and the indexer do not know each other, and this is where they meet.

use std::sync::Arc;

use capcast_indexer::gazetteer::{CivicElement, Gazetteer, Region};
use capcast_indexer::{Area, AreaBuilder, Place, Point, TooLarge};
use capcast_protocol::location::{CIVIC_ELEMENTS, Location, Position};

/// The elements of a civic address, and their values.
pub type Civic = [(&'static str, String)];

pub fn position(point: Point) -> Position {
    let longitude = point.longitude();
    let turns = if longitude.abs() > 180.0 { (longitude / 360.0).round() } else { 0.0 };
    Position { latitude: point.latitude(), longitude: longitude - 360.0 * turns }
}

pub fn point(position: Position) -> Point {
    Point::new(position.latitude, position.longitude)
}

pub fn ring(positions: &[Position]) -> Vec<Point> {
    positions.iter().copied().map(point).collect()
}

pub fn civic_element(name: &str) -> Option<CivicElement> {
    CIVIC_ELEMENTS
        .iter()
        .position(|known| known.eq_ignore_ascii_case(name))
        .map(|at| at as CivicElement)
}

/// A civic address has no shape of its own, and is nowhere; see [`region`].
pub fn shape(location: &Location) -> Result<Place, TooLarge> {
    match *location {
        Location::Point(position) => Ok(Place::point(point(position))),
        Location::Circle { centre, radius } => Place::circle(point(centre), radius),
        _ => draw(location).map(Place::area),
    }
}

/// The ground that a location stands for, if that is known.
pub fn area(location: &Location, gazetteer: &Gazetteer) -> Option<Area> {
    let Location::Civic(fields) = location else { return draw(location).ok() };
    let mut area = AreaBuilder::default();
    area.area(region(fields, gazetteer)?.area());
    Some(area.build())
}

fn draw(location: &Location) -> Result<Area, TooLarge> {
    let mut area = AreaBuilder::default();
    match *location {
        Location::Point(position) => area.circle(point(position), 0.0)?,
        Location::Circle { centre, radius } => area.circle(point(centre), radius)?,
        Location::Polygon { ref exterior, ref interiors } => area
            .polygon(&ring(exterior), &interiors.iter().map(|hole| ring(hole)).collect::<Vec<_>>()),
        Location::Ellipse { centre, semi_major, semi_minor, orientation } => {
            area.ellipse(point(centre), semi_major, semi_minor, orientation)?
        }
        Location::ArcBand { centre, inner_radius, outer_radius, start, opening } => {
            area.arc_band(point(centre), inner_radius, outer_radius, start, opening)?
        }
        Location::Civic(_) => {}
    }
    Ok(area.build())
}

pub fn region(fields: &Civic, gazetteer: &Gazetteer) -> Option<Arc<Region>> {
    let address: Vec<_> =
        fields.iter().filter_map(|(name, value)| Some((civic_element(name)?, &**value))).collect();
    gazetteer.locate(&address)
}
