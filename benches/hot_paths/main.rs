//! `cargo bench`: parsing, matching, encoding, and preparing alerts.

mod encoding;
mod matching;
mod parsing;
mod preparing;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

criterion::criterion_group!(benches, parsing::run, matching::run, encoding::run, preparing::run);
criterion::criterion_main!(benches);
