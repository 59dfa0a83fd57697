//! An area as GeoJSON, for maps.
//!
//! An outline with too many vertices for a browser is thinned here. That affects only the picture,
//! since subscribers are matched against the whole.

use std::sync::Arc;

use capcast_indexer::{Area, AreaBuilder, Point, Target};
use capcast_model::limits;
use serde::Serialize;
use utoipa::ToSchema;

/// A GeoJSON MultiPolygon. Longitudes run on past ±180 where a polygon crosses there.
#[derive(Serialize, ToSchema)]
pub struct Shape {
    #[serde(rename = "type")]
    kind: &'static str,
    coordinates: Vec<Vec<Vec<[f64; 2]>>>,
}

impl Shape {
    /// Leaves out each vertex that is less than `tolerance` degrees from the last one kept.
    pub fn new(area: &Area, tolerance: f64) -> Self {
        let ring = |points: &[Point]| {
            let mut kept = points.to_vec();
            kept.dedup_by(|next, last| distance(*next, *last) < tolerance);
            kept.extend(points.last().filter(|&end| kept.last() != Some(end)));
            // GeoJSON wants four positions even of a ring that has collapsed.
            let padded = kept.iter().chain(kept.last().into_iter().cycle()).take(kept.len().max(4));
            padded.map(|point| [point.longitude(), point.latitude()].map(rounded)).collect()
        };
        Self {
            kind: "MultiPolygon",
            coordinates: area.polygons().map(|rings| rings.map(ring).collect()).collect(),
        }
    }

    /// All of an alert's areas, for a map.
    pub fn of_targets(targets: &[Arc<Target>]) -> Self {
        let mut union = AreaBuilder::default();
        targets.iter().for_each(|target| union.area(target.area()));
        let union = union.build();
        let mut shape = Self::new(&union, Self::tolerance([&union]));
        // Each language of an alert repeats its area.
        shape.coordinates.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        shape.coordinates.dedup();
        shape
    }

    /// What makes these areas light enough for one map.
    pub fn tolerance<'a>(areas: impl IntoIterator<Item = &'a Area>) -> f64 {
        let edges = areas
            .into_iter()
            .flat_map(|area| area.polygons().flatten())
            .flat_map(|ring| ring.windows(2));
        let (count, length) = edges.fold((0, 0.0), |(count, length), edge| {
            (count + 1, length + distance(edge[0], edge[1]))
        });
        if count > limits::MAP_VERTICES { length / limits::MAP_VERTICES as f64 } else { 0.0 }
    }
}

fn distance(from: Point, to: Point) -> f64 {
    (from.latitude() - to.latitude()).hypot(from.longitude() - to.longitude())
}

pub(super) fn rounded(degrees: f64) -> f64 {
    (degrees * 1e7).round() / 1e7
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vast_outline_is_thinned_and_keeps_its_long_edges() {
        let coast = (0..400_000).map(|step| {
            Point::new(50.0 + f64::from(step % 2) * 1e-6, 8.0 + f64::from(step) * 1e-5)
        });
        let mut area = AreaBuilder::default();
        area.polygon(&coast.chain([Point::new(53.0, 10.0)]).collect::<Vec<_>>(), &[]);
        let Shape { coordinates, .. } = Shape::of_targets(&[Target::drawn(area.build()).into()]);
        let ring = &coordinates[0][0];
        assert!((1000..=limits::MAP_VERTICES).contains(&ring.len()), "{}", ring.len());
        assert!(ring.contains(&[10.0, 53.0]) && ring.first() == ring.last());
    }
}
