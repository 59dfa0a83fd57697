//! Tells areas that really overlap from areas that only share a border, and whether one area lies
//! within another.
//!
//! Neighbours from different files, or simplified one by one, overlap in slivers. Between the
//! United States' counties and forecast zones, slivers hold up to 5% of the smaller region and are
//! on average up to 1.7 km wide. So an overlap counts only if it is larger or wider than that.

use geo::bool_ops::{FillRule, OpType};
use geo::{Area as _, BooleanOps, Centroid, Euclidean, Length, MapCoords, MultiPolygon, Polygon};

use super::{Area, Cover, Part};

// An overlap counts if it exceeds this share of the smaller area, or if a piece is this wide.
const LEAST_SHARE: f64 = 0.05;
const LEAST_WIDTH_METRES: f64 = 2000.0;
const METRES_PER_DEGREE: f64 = 111_200.0;
/// What sticks out of an area may be this wide on average, as when a border is rounded otherwise.
const OVERHANG_METRES: f64 = 30.0;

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
            let pieces = combine(&filled(ours), &filled(theirs), OpType::Intersection);
            shared += pieces.unsigned_area();
            shared > *enough.get_or_insert_with(|| LEAST_SHARE * size(a).min(size(b)))
                || pieces.iter().any(|piece| mean_width_metres(piece) > LEAST_WIDTH_METRES)
        })
    })
}

impl Area {
    /// Whether all of `inner` lies in this, apart from slivers along the border.
    pub fn contains(&self, inner: &Self) -> bool {
        let is_covered = |ours: &Part| {
            let is_same = |theirs: &Part| {
                std::ptr::eq(ours, theirs) || ours.vertex_lists().eq(theirs.vertex_lists())
            };
            self.any_part(ours.bounds(), is_same)
                || self.cover(ours.bounds()) == Cover::All
                || has_no_overhang(ours, self)
        };
        inner.is_empty()
            || std::ptr::eq(inner, self)
            || (self.bounds().grown(0.01).contains(&inner.bounds())
                && inner.parts().all(is_covered))
    }
}

fn has_no_overhang(ours: &Part, outer: &Area) -> bool {
    // A small shape, a line or a point is no wider than what is allowed, wherever it lies.
    if !is_wide(&polygon(ours)) {
        return ours.vertex_lists().flatten().all(|&vertex| outer.covers(vertex));
    }
    let mut rest = filled(ours);
    outer.any_part(ours.bounds(), |theirs| {
        rest = combine(&rest, &filled(theirs), OpType::Difference);
        !rest.iter().any(is_wide)
    })
}

fn is_wide(piece: &Polygon) -> bool {
    mean_width_metres(piece) > OVERHANG_METRES
}

/// geo's own rule would leave out what a ring goes round twice, which counts as inside here.
fn combine(a: &MultiPolygon, b: &MultiPolygon, operation: OpType) -> MultiPolygon {
    a.boolean_op_with_fill_rule(b, operation, FillRule::NonZero)
}

/// For [`combine`]. The holes are cut out first, since they may run in either direction.
fn filled(part: &Part) -> MultiPolygon {
    let (outline, holes) = polygon(part).into_inner();
    let shape = |ring| Polygon::new(ring, Vec::new());
    let (whole, holes) =
        (shape(outline).into(), MultiPolygon::from_iter(holes.into_iter().map(shape)));
    if holes.0.is_empty() { whole } else { combine(&whole, &holes, OpType::Difference) }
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
