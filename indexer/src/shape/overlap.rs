//! Tells areas that really overlap from areas that only share a border.
//!
//! Neighbours from different files, or simplified one by one, overlap in slivers. Between the
//! United States' counties and forecast zones, slivers hold up to 5% of the smaller region and are
//! on average up to 1.7 km wide. So an overlap counts only if it is larger or wider than that.

use geo::{Area as _, BooleanOps, Centroid, Euclidean, Length, MapCoords, Polygon};

use super::{Area, Part};

// An overlap counts if it exceeds this share of the smaller area, or if a piece is this wide.
const LEAST_SHARE: f64 = 0.05;
const LEAST_WIDTH_METRES: f64 = 2000.0;
const METRES_PER_DEGREE: f64 = 111_200.0;

pub(crate) fn is_more_than_border(a: &Area, b: &Area) -> bool {
    let size = |area: &Area| area.parts().map(|part| polygon(part).unsigned_area()).sum::<f64>();
    let (mut shared, mut enough) = (0.0, None);
    a.any_part(&b.bounds(), |ours| {
        b.any_part(ours.bounds(), |theirs| {
            // One feature may have both a geocode and an address.
            if std::ptr::eq(ours, theirs) {
                return true;
            }
            if !ours.touches(theirs) {
                return false;
            }
            let pieces = polygon(ours).intersection(&polygon(theirs));
            shared += pieces.unsigned_area();
            shared > *enough.get_or_insert_with(|| LEAST_SHARE * size(a).min(size(b)))
                || pieces.iter().any(|piece| mean_width_metres(piece) > LEAST_WIDTH_METRES)
        })
    })
}

fn polygon(part: &Part) -> Polygon {
    let mut rings =
        part.vertex_lists().map(|ring| ring.iter().map(|point| (point.x, point.y)).collect());
    Polygon::new(rings.next().expect("a part has an outline"), rings.collect())
}

fn mean_width_metres(piece: &Polygon) -> f64 {
    let squeeze = piece.centroid().map_or(1.0, |centre| centre.y().to_radians().cos());
    let flat = piece.map_coords(|point| (point.x * squeeze, point.y).into());
    2.0 * flat.unsigned_area() / Euclidean.length(flat.exterior()) * METRES_PER_DEGREE
}
