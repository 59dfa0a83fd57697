//! Criterion benchmarks of the steps that the engine's speed rests on: parsing, matching, encoding
//! and preparing alerts. They use no sockets, and `cargo bench` runs them. Whole servers are
//! measured by `benches/compare`.

mod encoding;
mod matching;
mod parsing;
mod preparing;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

criterion::criterion_group!(benches, parsing::run, matching::run, encoding::run, preparing::run);
criterion::criterion_main!(benches);
