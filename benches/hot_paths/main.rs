//! `cargo bench`: parsing, matching, encoding, and preparing alerts.

mod encoding;
mod matching;
mod parsing;
mod preparing;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

criterion::criterion_group!(benches, parsing::run, matching::run, encoding::run, preparing::run);
criterion::criterion_main!(benches);

/// A ragged outline, like a coast, around latitude 51 and longitude 10.
fn coastline(vertices: u32, degrees: f64) -> impl Iterator<Item = (f64, f64)> {
    (0..vertices).map(move |number| {
        let angle = std::f64::consts::TAU * f64::from(number) / f64::from(vertices);
        let radius = degrees * (1.0 + 0.15 * (7.0 * angle).sin() + 0.02 * (211.0 * angle).sin());
        (51.0 + radius * angle.sin(), 10.0 + radius * angle.cos())
    })
}
