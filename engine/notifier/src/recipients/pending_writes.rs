//! The deliveries that have not been stored yet.
//!
//! After a restart nobody should be sent an alert that they have confirmed, and everybody who was
//! sent one must get its Cancel. So both facts are stored, as lists of dialogs' tags. Noting one
//! costs a NOTIFY only eight bytes at the end of a list.

use capcast_model::alert::{AlertId, RecipientListId};
use capcast_model::flow::ShardId;
use capcast_model::keys::Tag;
use capcast_model::time::{Moment, Time};
use capcast_records::{Table, WholeList, Write};

use super::by_id::ById;

/// Dialogs' tags, end to end, for each alert or recipient list.
type Lists = ById<Vec<u8>>;

#[derive(Default)]
pub struct PendingWrites {
    acknowledged: Lists,
    listed: Lists,
    /// Alerts that are sent to nobody else, so that their recipient lists are now whole.
    retired: Vec<AlertId>,
    /// When an alert was last sent, from which the next run paces everyone.
    sent_at: Option<Time>,
}

impl PendingWrites {
    pub fn is_empty(&self) -> bool {
        self.sent_at.is_none()
            && self.retired.is_empty()
            && self.acknowledged.all().is_empty()
            && self.listed.all().is_empty()
    }

    /// For each alert, the tags of those who have confirmed it.
    pub fn acknowledged(&self) -> &[(AlertId, Vec<u8>)] {
        self.acknowledged.all()
    }

    /// Turns all of it into writes. `batch` ends their keys, and must not have been used before.
    pub fn drain_into(
        &mut self,
        now: Moment,
        (shard, shards): (ShardId, ShardId),
        batch: &[u8],
        writes: &mut Vec<Write>,
    ) {
        for (table, lists) in [
            (Table::Acknowledgements, &mut self.acknowledged),
            (Table::RecipientLists, &mut self.listed),
        ] {
            let key = |id: u32| table.key(&[&id.to_be_bytes()[..], batch].concat());
            writes.extend(lists.drain().map(|(id, tags)| Write::Put(key(id), tags)));
        }
        writes.extend(self.retired.drain(..).map(|alert| WholeList { alert, shard, shards }.put()));
        let last_sent = |at| Table::LastSent.put(&shard.to_be_bytes(), &now.date_of(at));
        writes.extend(self.sent_at.take().map(last_sent));
    }

    pub fn note_retired(&mut self, alert: AlertId) {
        self.retired.push(alert);
    }

    #[inline]
    pub(super) fn acknowledge(&mut self, alert: AlertId, tag: Tag) {
        self.acknowledged.entry(alert).extend_from_slice(&tag.0.to_be_bytes());
    }

    #[inline]
    pub(super) fn add_recipient(&mut self, list: RecipientListId, tag: Tag) {
        self.listed.entry(list).extend_from_slice(&tag.0.to_be_bytes());
    }

    #[inline]
    pub(super) fn note_sent(&mut self, now: Time) {
        self.sent_at = Some(now);
    }
}
