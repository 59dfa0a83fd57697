//! Lays a ring flat in the plane when it crosses the 180th meridian or goes around a pole.
//! Longitudes are allowed to run on past ±180, so that no edge jumps across the map. A ring around
//! the Earth is closed along a pole, and stands for the smaller of the two caps.

use super::plane::Point;

/// A closed ring whose longitudes run on past ±180 in place of jumping. `points` is not empty.
pub(super) fn flatten(points: &[Point]) -> Vec<Point> {
    let mut ring = unwind(points.iter().chain(&points[..1]));
    let (first, last) = (ring[0], ring[ring.len() - 1]);
    if (last.x - first.x).abs() < 180.0 {
        return ring;
    }
    // The ring goes around the Earth, and stands for the smaller of the two caps.
    let sweep = |ends: &[Point]| {
        (ends[1].x - ends[0].x) * (ends[0].y + ends[1].y).to_radians().midpoint(0.0).sin()
    };
    let pole = 90_f64.copysign(ring.windows(2).map(sweep).sum::<f64>() * (last.x - first.x));
    // From the vertex nearest the pole, the cut to the pole crosses no edge.
    let nearest =
        (0..points.len()).max_by(|&a, &b| (points[a].y * pole).total_cmp(&(points[b].y * pole)));
    let nearest = nearest.unwrap_or(0);
    ring = unwind(points[nearest..].iter().chain(&points[..=nearest]));
    let (first, last) = (ring[0], ring[ring.len() - 1]);
    ring.extend([Point { x: last.x, y: pole }, Point { x: first.x, y: pole }, first]);
    ring
}

fn unwind<'a>(points: impl Iterator<Item = &'a Point>) -> Vec<Point> {
    let (mut ring, mut previous, mut turns) = (Vec::<Point>::new(), None::<Point>, 0.0);
    for &point in points {
        let step = previous.map_or(0.0, |previous| point.x - previous.x);
        // An edge takes the short way, except that one from -180 to 180 spans the world.
        if step.abs() > 180.0 && step.abs() < 360.0 {
            turns -= 360_f64.copysign(step);
        }
        previous = Some(point);
        let laid = Point { x: point.x + turns, y: point.y };
        if ring.last() != Some(&laid) {
            ring.push(laid);
        }
    }
    if ring.len() == 1 {
        ring.push(ring[0]);
    }
    ring
}
