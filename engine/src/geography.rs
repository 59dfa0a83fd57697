//! From the protocol's places to the indexer's. Neither crate knows the other.

use capcast_indexer::Point;
use capcast_indexer::gazetteer::CivicElement;
use capcast_protocol::location::{CIVIC_ELEMENTS, Position};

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
