//! Tests each wire format through the crate's public interface. Besides chosen examples, the
//! readers get randomly damaged input, from a fixed seed so that a failure can be repeated.

mod alert_encodings;
mod alert_geometry;
mod alerts;
mod feeds;
mod filters;
mod locations;
mod multipart;
mod sip_forms;
mod sip_streams;
mod sip_writing;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(5060), failure_persistence: None, ..Config::default() }
}

/// `sample` with some bytes replaced, for showing that no input causes a panic.
fn mangled(sample: &[u8], edits: &[(proptest::sample::Index, u8)]) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for (at, byte) in edits {
        *at.get_mut(&mut bytes) = *byte;
    }
    bytes
}

fn edits() -> impl proptest::strategy::Strategy<Value = Vec<(proptest::sample::Index, u8)>> {
    use proptest::prelude::*;
    let marks = prop::sample::select(b"<>\"\\;:,= \r\n/()@[]-0".to_vec());
    prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![marks, any::<u8>()]), 1..6)
}
