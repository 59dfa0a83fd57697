//! The deliveries that have not been stored yet.
//!
//! After a restart nobody should be sent an alert that they have confirmed, and everybody who was
//! sent one must get its Cancel. So both facts are stored, as lists of dialogs' tags. Noting one
//! costs a NOTIFY only eight bytes at the end of a list.

use capcast_model::alert::{AlertId, RecipientListId};
use capcast_model::flow::ShardId;
use capcast_model::keys::Tag;
use capcast_model::time::{Moment, Time};
use capcast_records::{Table, Write};

/// Dialogs' tags, end to end, for the few alerts or recipient lists that are busy at one time.
type Lists = Vec<(u32, Vec<u8>)>;

#[derive(Default)]
pub struct PendingWrites {
    acknowledged: Lists,
    listed: Lists,
    /// When an alert was last sent, from which the next run paces everyone.
    sent_at: Option<Time>,
}

impl PendingWrites {
    pub fn is_empty(&self) -> bool {
        self.sent_at.is_none() && self.acknowledged.is_empty() && self.listed.is_empty()
    }

    /// For each alert, the tags of those who have confirmed it.
    pub fn acknowledged(&self) -> &[(AlertId, Vec<u8>)] {
        &self.acknowledged
    }

    /// Turns all of it into writes. `batch` ends their keys, and must not have been used before.
    pub fn drain_into(
        &mut self,
        now: Moment,
        shard: ShardId,
        batch: &[u8],
        writes: &mut Vec<Write>,
    ) {
        for (table, lists) in [
            (Table::Acknowledgements, &mut self.acknowledged),
            (Table::RecipientLists, &mut self.listed),
        ] {
            let key = |id: u32| table.key(&[&id.to_be_bytes()[..], batch].concat());
            writes.extend(lists.drain(..).map(|(id, tags)| Write::Put(key(id), tags)));
        }
        let last_sent = |at| Table::LastSent.put(&shard.to_be_bytes(), &now.date_of(at));
        writes.extend(self.sent_at.take().map(last_sent));
    }

    #[inline]
    pub(super) fn acknowledge(&mut self, alert: AlertId, tag: Tag) {
        super::entry(&mut self.acknowledged, alert).extend_from_slice(&tag.0.to_be_bytes());
    }

    #[inline]
    pub(super) fn add_recipient(&mut self, list: RecipientListId, tag: Tag) {
        super::entry(&mut self.listed, list).extend_from_slice(&tag.0.to_be_bytes());
    }

    #[inline]
    pub(super) fn note_sent(&mut self, now: Time) {
        self.sent_at = Some(now);
    }
}
