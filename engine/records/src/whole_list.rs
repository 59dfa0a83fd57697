//! A shard's mark that it has stored every recipient of a retired alert.
//!
//! After a crash, whoever matches an alert is presumed to have been sent it, and so gets its Cancel.
//! Once every shard has left this mark there is nothing to presume, and those who subscribed after
//! the alert had ended get no all-clear. The marks lie among the alert's acknowledgements, and go
//! with them. Their values are too short to be read as a dialog's tag.

use std::collections::BTreeMap;

use capcast_model::alert::AlertId;
use capcast_model::flow::ShardId;

use crate::saved::{Saved, decode, leading};
use crate::table::{Table, Write};

const MARK: &[u8] = b"whole";

pub struct WholeList {
    pub alert: AlertId,
    pub shard: ShardId,
    /// How many there were in that run.
    pub shards: ShardId,
}

impl WholeList {
    pub fn put(&self) -> Write {
        let key = [&self.alert.to_be_bytes()[..], MARK, &self.shard.to_be_bytes()].concat();
        Table::Acknowledgements.put(&key, &self.shards)
    }

    /// The alerts that have a mark from each shard of one run, in order.
    pub fn alerts(saved: &Saved) -> Vec<AlertId> {
        let mut counts: BTreeMap<(AlertId, ShardId), ShardId> = BTreeMap::new();
        for (key, value) in saved.table(Table::Acknowledgements) {
            if key.get(size_of::<AlertId>()..).is_some_and(|rest| rest.starts_with(MARK))
                && let Ok(shards) = decode(value)
            {
                *counts.entry((AlertId::from_be_bytes(leading(key)), shards)).or_default() += 1;
            }
        }
        let whole = counts.into_iter().filter(|&((_, shards), count)| count == shards);
        whole.map(|((alert, _), _)| alert).collect()
    }
}
