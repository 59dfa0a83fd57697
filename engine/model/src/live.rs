//! Settings that a reload replaces while the engine runs.
//!
//! Each part has its own, and reads it without a lock. What one read gives is consistent in itself,
//! so a part takes all that it needs for a request from the same read.

use std::sync::Arc;

use arc_swap::ArcSwap;

pub type Live<T> = Arc<ArcSwap<T>>;
