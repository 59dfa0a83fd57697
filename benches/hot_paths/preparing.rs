//! Measures all that the intake does to prepare an alert: reading it, indexing its area and
//! encoding its bodies. No NOTIFY can leave before that is done. `CAPCAST_BENCH_ALERT` may name a
//! file to measure beside the built-in alerts.

use capcast::for_benchmarks::{Publisher, prepare};
use criterion::Criterion;

/// Names a file to measure as well.
const OWN_ALERT: &str = "CAPCAST_BENCH_ALERT";

pub fn run(criterion: &mut Criterion) {
    let small = include_str!("../../engine/examples/storm.xml");
    let ring: String = capcast_loadgen::scenario::coastline(41_000, 3.0)
        .map(|corner| format!("{:.6},{:.6} ", corner.latitude, corner.longitude))
        .collect();
    let large = small.replace("<polygon>", &format!("<polygon>{ring}</polygon><polygon>"));
    let own = std::env::var_os(OWN_ALERT)
        .map(|path| (OWN_ALERT, std::fs::read(path).expect("the file is readable")));
    let (publisher, gazetteer) = (Publisher::default(), Default::default());
    let mut group = criterion.benchmark_group("preparing");
    for (name, bytes) in
        [("1 kB", small.into()), ("41,000 vertices", large.into())].into_iter().chain(own)
    {
        group.bench_function(name, |bencher| {
            bencher.iter(|| prepare(&bytes, None, &publisher, &gazetteer).remove(0).unwrap())
        });
    }
}
