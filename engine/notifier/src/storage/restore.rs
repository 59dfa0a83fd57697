//! Reading what the last run has stored.
//!
//! Every shard reads all of it, and takes the dialogs whose tags it owns. So the number of shards
//! may change from one run to the next.

use std::collections::BTreeMap;

use capcast_model::alert::{AlertChange, AlertId};
use capcast_model::flow::ShardId;
use capcast_model::keys::Tag;
use capcast_model::time::{Moment, Time};
use capcast_records::log::Change;
use capcast_records::{Saved, SubscriptionRecord, Table, leading, log};
use foldhash::HashSet;

use super::Storage;
use super::slot_finder::SlotFinder;
use super::subscription_log::CSEQ_STRIDE;
use crate::active_alerts::ActiveAlerts;
use crate::matching::{Search, Sources};
use crate::recipients::Recipients;
use crate::subscriptions::{GAP, Subscriptions};

/// The last run's state, as one shard sees it.
#[derive(Clone, Copy)]
pub struct LastRun<'a> {
    saved: &'a Saved,
    shard: ShardId,
    shards: ShardId,
}

/// A dialog's record in the log, which has not been decoded yet.
pub struct Logged<'a> {
    pub tag: Tag,
    /// What it takes in the log.
    pub bytes: usize,
    record: &'a [u8],
    /// By a later entry of the log.
    is_verified: bool,
}

impl Storage {
    /// Goes on from what was `saved`, as one of so many `shards`.
    pub fn resume<'a>(&mut self, saved: &'a Saved, shards: ShardId) -> LastRun<'a> {
        (self.run, self.shards) = (saved.run, shards);
        LastRun { saved, shard: self.shard, shards }
    }
}

impl LastRun<'_> {
    /// Nobody's own last alert is stored, so everyone is paced from the last that anyone got.
    pub fn paced_until(self, now: Moment) -> anyhow::Result<Time> {
        let mut latest = None;
        for read in self.saved.records::<i64>(Table::LastSent) {
            latest = latest.max(Some(read?.1));
        }
        let until = |at: i64| now.time_at(at.saturating_add(GAP as i64)).min(now.time + GAP);
        Ok(latest.map_or(now.time, until))
    }

    /// Calls `each` with the records of dialogs that were not removed afterwards, the newest first.
    /// So only the first for each tag counts. Gives the bytes that this shard has in the log.
    pub fn read_log(
        self,
        mut each: impl FnMut(Logged) -> anyhow::Result<()>,
    ) -> anyhow::Result<usize> {
        let (mut gone, mut verified, mut total) = (HashSet::default(), HashSet::default(), 0);
        for page in (self.saved.pages)() {
            let page = page?;
            let mut rest = &page[..];
            while !rest.is_empty() {
                let (tag, change, bytes) = log::pop(&mut rest)?;
                if !self.owns(tag) {
                    continue;
                }
                total += bytes;
                match change {
                    Change::Verified => _ = verified.insert(tag.0),
                    Change::Removed => _ = gone.insert(tag.0),
                    Change::Put(record) => {
                        let is_verified = verified.remove(&tag.0);
                        if !gone.contains(&tag.0) {
                            each(Logged { tag, bytes, record, is_verified })?;
                        }
                    }
                }
            }
        }
        Ok(total)
    }

    /// Gives the restored subscriptions their acknowledgements and their places on recipient lists.
    pub fn restore_deliveries(
        self,
        subscriptions: &mut Subscriptions,
        recipients: &mut Recipients,
    ) {
        let (finder, mut slots) = (SlotFinder::new(subscriptions.table()), Vec::new());
        for (key, tags) in self.saved.table(Table::Acknowledgements) {
            let alert = u32::from_be_bytes(leading(key));
            finder.find_all(&self.own_tags(tags), &mut slots);
            for (at, &slot) in slots.iter().enumerate() {
                subscriptions.table().prefetch_after(at, &slots);
                recipients.restore_confirmed(&mut subscriptions[slot], alert);
            }
        }
        let (table, mut counts) = (subscriptions.table(), BTreeMap::new());
        for (key, tags) in self.saved.table(Table::RecipientLists) {
            let own = tags.len() / size_of::<Tag>() / usize::from(self.shards);
            *counts.entry(u32::from_be_bytes(leading(key))).or_default() += own;
        }
        counts.into_iter().for_each(|(list, count)| recipients.expect_on_list(list, count, table));
        for (key, tags) in self.saved.table(Table::RecipientLists) {
            let list = u32::from_be_bytes(leading(key));
            finder.find_all(&self.own_tags(tags), &mut slots);
            slots.iter().for_each(|&slot| recipients.restore_to_list(list, slot, table));
        }
    }

    fn own_tags(self, stored: &[u8]) -> Vec<Tag> {
        let tags = stored.as_chunks().0.iter().map(|&bytes| Tag(u64::from_be_bytes(bytes)));
        tags.filter(|&tag| self.owns(tag)).collect()
    }

    fn owns(self, tag: Tag) -> bool {
        tag.owner(self.shards) == self.shard
    }
}

impl<'a> Logged<'a> {
    /// The record, with a CSeq above any that it can have reached before this `run`.
    pub fn decode(&self, run: u32) -> anyhow::Result<SubscriptionRecord<'a>> {
        let mut record = SubscriptionRecord::decode(self.record)?;
        let skipped = run.saturating_sub(record.run).saturating_mul(CSEQ_STRIDE);
        record.local_cseq = record.local_cseq.saturating_add(skipped);
        record.is_verified |= self.is_verified;
        Ok(record)
    }
}

/// A crash may have come between sending an alert and storing that. So everyone whom this change
/// might just have sent one is paced, and is listed as its recipient: an all-clear for an alert
/// that never came is better than none for one that did. `whole_lists` are the alerts, in order,
/// whose recipients are known for sure.
pub fn presume_sent(
    now: Time,
    (change, whole_lists): (&AlertChange, &[AlertId]),
    subscriptions: &mut Subscriptions,
    alerts: &ActiveAlerts,
    recipients: &mut Recipients,
) {
    let (alert, search) = match change {
        AlertChange::Add(alert) | AlertChange::Widen(alert) => {
            (&**alert, Search::audiences(alert.channel, &alert.audiences))
        }
        AlertChange::FollowUp { alert, followers } if let Some(alert) = alerts.get(*alert) => {
            let lists: Vec<_> = followers.iter().flat_map(|some| &some.lists).copied().collect();
            (alert, Search::lists(&lists, recipients.lists()))
        }
        _ => return,
    };
    if whole_lists.binary_search(&alert.id).is_ok() {
        return;
    }
    // At the earliest time, so that audiences that have expired since are searched too.
    let found =
        search.finish(Time::default(), Sources { subscriptions, lists: recipients.lists() });
    for (at, &slot) in found.iter().enumerate() {
        subscriptions.table().prefetch_after(at, &found);
        let subscriber = subscriptions.subscriber(slot);
        if !subscriber.deliveries.has(alert.id) && subscriber.may_read(&alert.readers) {
            subscriptions[slot].pace_until(now + GAP);
            recipients.note_sent(now);
            recipients.add_to_list(alert.recipient_list, slot, subscriptions.table());
        }
    }
}
