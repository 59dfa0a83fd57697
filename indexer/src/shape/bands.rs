//! Cuts a ring into horizontal bands, so that a few comparisons tell whether a point is inside it.
//!
//! Within a band, edges that overlap from west to east form a *run*. No edge passes between two
//! runs, so the winding number there is known beforehand, and a point within a run is tested
//! against that run's edges alone. Most points need not even find their run: each band is divided
//! into cells, which have the answer unless a run reaches into them.

use super::plane::{Cover, Edge, Point, Rect, TOUCH_DEGREES};

const EDGES_PER_BAND: usize = 4;
/// How many bands an edge may cross on average, which bounds the size.
const BANDS_PER_EDGE: f64 = 4.0;
const MOST_COLUMNS: usize = 512;
const MOST_CELLS: usize = 2 << 20;
/// For a longer run the ring's tree is quicker.
const LONGEST_RUN: usize = 32;
/// More than touching and any rounding.
const MARGIN: f64 = 2.0 * TOUCH_DEGREES;

#[derive(Clone, Debug)]
pub(super) struct Bands {
    rows: Scale,
    columns: Scale,
    cells: Vec<Cover>,
    /// Where each band's runs start, and where the last one's end.
    starts: Vec<u32>,
    runs: Vec<Run>,
    /// The first vertices of all runs' edges.
    edges: Vec<u32>,
}

/// Equal steps along one axis. The first and the last go on without end.
#[derive(Clone, Copy, Debug)]
struct Scale {
    start: f64,
    per_degree: f64,
    count: usize,
}

impl Scale {
    fn new(start: f64, end: f64, count: usize) -> Self {
        Self { start, per_degree: count as f64 / (end - start), count }
    }

    #[inline(always)]
    fn step_of(self, degrees: f64) -> usize {
        ((((degrees - self.start) * self.per_degree) as i32).max(0) as usize).min(self.count - 1)
    }

    fn degrees_at(self, step: f64) -> f64 {
        self.start + step / self.per_degree
    }
}

#[derive(Clone, Copy, Debug)]
struct Run {
    west: f64,
    east: f64,
    edges: (u32, u32),
    /// The winding number just east of it.
    beyond: i32,
}

/// The part of an edge that lies in one band.
#[derive(Clone, Copy)]
struct Piece {
    band: u32,
    edge: u32,
    west: f64,
    east: f64,
}

impl Bands {
    pub fn new(vertices: &[Point], bounds: &Rect) -> Self {
        let (bounds, edges) = (bounds.grown(MARGIN), vertices.len() - 1);
        let climb: f64 =
            vertices.windows(2).map(|ends| (ends[1].y - ends[0].y).abs() + 2.0 * MARGIN).sum();
        let height = bounds.north - bounds.south;
        let count = ((BANDS_PER_EDGE * edges as f64 * height / climb) as usize)
            .min(edges / EDGES_PER_BAND)
            .max(1);
        let columns = (count / 4).min(MOST_COLUMNS).min(MOST_CELLS / count).max(1);
        let mut bands = Self {
            rows: Scale::new(bounds.south, bounds.north, count),
            columns: Scale::new(bounds.west, bounds.east, columns),
            cells: vec![Cover::Nothing; count * columns],
            starts: vec![0; count + 1],
            runs: Vec::new(),
            edges: Vec::new(),
        };
        let mut pieces = bands.cut(vertices);
        pieces.sort_unstable_by(|a, b| a.band.cmp(&b.band).then(a.west.total_cmp(&b.west)));
        let mut rest = &pieces[..];
        for band in 0..count {
            let own = rest.split_off(..rest.partition_point(|piece| piece.band as usize == band));
            bands.add_band(vertices, band, own.unwrap_or_default());
        }
        bands
    }

    /// The same as the ring's cover of the point's surroundings, or `None` if the tree should tell.
    #[inline(always)]
    pub fn cover(&self, vertices: &[Point], point: Point) -> Option<Cover> {
        let band = self.rows.step_of(point.y);
        match self.cells[band * self.columns.count + self.columns.step_of(point.x)] {
            Cover::Some => self.cover_by_runs(vertices, band, point),
            cover => Some(cover),
        }
    }

    fn cover_by_runs(&self, vertices: &[Point], band: usize, point: Point) -> Option<Cover> {
        let runs = &self.runs[self.starts[band] as usize..self.starts[band + 1] as usize];
        let run = &runs[runs[1..].partition_point(|run| run.west <= point.x)];
        let mut winding = run.beyond;
        if point.x <= run.east {
            let edges = &self.edges[run.edges.0 as usize..run.edges.1 as usize];
            if edges.len() > LONGEST_RUN {
                return None;
            }
            for edge in edges.iter().map(|&first| edge(vertices, first)) {
                if edge.meets(&point.surroundings()) {
                    return Some(Cover::Some);
                }
                winding += edge.winding(point);
            }
        }
        Some(if winding == 0 { Cover::Nothing } else { Cover::All })
    }

    fn cut(&self, vertices: &[Point]) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for number in 0..vertices.len() as u32 - 1 {
            let Edge(a, b) = edge(vertices, number);
            let (low, high) = if a.y <= b.y { (a, b) } else { (b, a) };
            let x_at = |y: f64| match () {
                () if y <= low.y => low.x,
                () if y >= high.y => high.x,
                () => low.towards(high, (y - low.y) / (high.y - low.y)).x,
            };
            for band in self.rows.step_of(low.y - MARGIN)..=self.rows.step_of(high.y + MARGIN) {
                let from =
                    x_at((self.rows.degrees_at(band as f64) - MARGIN).min(high.y.next_down()));
                let to =
                    x_at((self.rows.degrees_at(band as f64 + 1.0) + MARGIN).max(low.y.next_up()));
                let (west, east) = (from.min(to) - MARGIN, from.max(to) + MARGIN);
                pieces.push(Piece { band: band as u32, edge: number, west, east });
            }
        }
        pieces
    }

    fn add_band(&mut self, vertices: &[Point], band: usize, pieces: &[Piece]) {
        let (middle, mut beyond) = (self.rows.degrees_at(band as f64 + 0.5), 0);
        // So that every point has a run to its west.
        self.runs.push(Run { west: f64::MIN, east: f64::MIN, edges: (0, 0), beyond });
        for &Piece { edge: number, west, east, .. } in pieces {
            // A ring crosses a line as often upwards as downwards.
            beyond -= edge(vertices, number).rise(middle);
            self.edges.push(number);
            let end = self.edges.len() as u32;
            match self.runs.last_mut().filter(|run| west <= run.east) {
                Some(run) => {
                    (run.east, run.edges.1, run.beyond) = (run.east.max(east), end, beyond)
                }
                None => self.runs.push(Run { west, east, edges: (end - 1, end), beyond }),
            }
        }
        self.starts[band + 1] = self.runs.len() as u32;
        let runs = &self.runs[self.starts[band] as usize + 1..];
        let cells = &mut self.cells[band * self.columns.count..][..self.columns.count];
        let column = |x| self.columns.step_of(x);
        for pair in runs.windows(2).filter(|pair| pair[0].beyond != 0) {
            cells[column(pair[0].east)..=column(pair[1].west)].fill(Cover::All);
        }
        runs.iter().for_each(|run| cells[column(run.west)..=column(run.east)].fill(Cover::Some));
    }
}

#[inline]
fn edge(vertices: &[Point], first: u32) -> Edge {
    Edge(vertices[first as usize], vertices[first as usize + 1])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::super::ring::Ring;
    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        /// On a coarse grid, many edges are level, overlap, or end on a band's border.
        #[test]
        fn bands_agree_with_the_tree(
            steps in prop::collection::vec((-2..=2, -2..=2), 2..300),
            scale in prop::sample::select(vec![1e-7, 1e-5, 0.01, 1.0]),
            probes in prop::collection::vec((any::<prop::sample::Index>(), -8..=8, -8..=8, -3..=3), 200),
        ) {
            let walk = steps.iter().scan(Point { x: 10.0, y: 50.0 }, |at, &(east, north): &(i32, i32)| {
                *at = Point { x: at.x + f64::from(east) * scale, y: at.y + f64::from(north) * scale };
                Some(*at)
            });
            let mut vertices: Vec<_> = walk.collect();
            vertices.push(vertices[0]);
            let ring = Ring::new(vertices.clone());
            let bands = Bands::new(&vertices, ring.bounds());
            for (near, east, north, nudge) in probes {
                let offset = |quarters: i32| f64::from(quarters) * scale / 4.0 + f64::from(nudge) * 0.7 * TOUCH_DEGREES;
                let near = near.get(&vertices);
                let point = Point { x: near.x + offset(east), y: near.y + offset(north) };
                let (cover, expected) = (bands.cover(&vertices, point), ring.cover(&point.surroundings()));
                prop_assert!(cover.is_none_or(|cover| cover == expected), "{cover:?} at {point:?}");
            }
        }
    }
}
