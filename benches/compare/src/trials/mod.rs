//! What is measured. Each trial prints its own tables.

pub mod cluster;
pub mod connections;
pub mod edge;
pub mod edge_sizing;
pub mod matching;
pub mod peers;
pub mod scale;
pub mod shards;

const SMALL_ALERT_BYTES: usize = 800;
const LARGE_ALERT_BYTES: usize = 6000;
