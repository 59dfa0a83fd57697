//! The trials, which can be chosen by name on the command line. Each sets up what it measures and
//! prints its own tables, so none depends on another having run.

pub mod busy_day;
pub mod cluster;
pub mod connections;
pub mod edge;
pub mod edge_sizing;
pub mod matching;
pub mod peers;
pub mod reconnecting;
pub mod scale;
pub mod shards;
pub mod xdp;

const SMALL_ALERT_BYTES: usize = 800;
const LARGE_ALERT_BYTES: usize = 6000;
