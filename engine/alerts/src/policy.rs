//! What the preparing of an alert depends on, besides its bytes.
//!
//! An alert is prepared again after a restart and on every other node, each time with the policy
//! that is in force then.

use std::sync::Arc;

use capcast_access::{Publisher, Publishers};
use capcast_indexer::gazetteer::Gazetteer;

#[derive(Default)]
pub struct Policy {
    pub publishers: Publishers,
    pub gazetteer: Arc<Gazetteer>,
}

impl Policy {
    pub fn publisher(&self, name: &str) -> Option<&Arc<Publisher>> {
        self.publishers.named(name)
    }
}
