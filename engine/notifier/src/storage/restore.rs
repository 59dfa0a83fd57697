//! Taking up the last run's subscriptions and deliveries.

use std::sync::Arc;

use capcast_model::alert::{AlertChange, RestoredAlerts};
use capcast_model::flow::ShardId;
use capcast_model::keys::Tag;
use capcast_model::time::{Moment, Time};
use capcast_records::log::Change;
use capcast_records::{Saved, SubscriptionRecord, Table, leading, log};
use foldhash::HashSet;

use super::CSEQ_STRIDE;
use crate::Notifier;
use crate::matching::{Search, Sources};
use crate::recipients::Newcomer;
use crate::slots::Slot;
use crate::subscriptions::{Flags, FlowFor, GAP};

impl Notifier {
    /// Restores the dialogs that this shard owns among `shards`, whatever their number was before.
    pub fn restore(
        &mut self,
        now: Moment,
        (saved, restored): (&Saved, &RestoredAlerts),
        shards: ShardId,
        flow_for: &mut FlowFor,
    ) -> anyhow::Result<()> {
        self.storage.run = saved.run;
        restored.before.iter().for_each(|change| self.handle_alert_change(now.time, change));
        // Nobody's own last alert is stored, so everyone is paced from the last that anyone got.
        let sent = saved
            .records::<i64>(Table::LastSent)
            .map(|read| read.map(|(_, at)| at))
            .collect::<Result<Vec<_>, _>>()?;
        let paced_until = sent
            .into_iter()
            .max()
            .map_or(now.time, |at| now.time_at(at.saturating_add(GAP as i64)).min(now.time + GAP));

        let due = self.restore_log(now, (saved, shards), flow_for, paced_until)?;
        self.restore_deliveries(saved, shards);
        if !saved.is_complete {
            self.presume_sent(now.time, restored);
        }
        restored.after.iter().for_each(|change| self.handle_alert_change(now.time, change));
        due.into_iter().for_each(|slot| self.settle(now.time, slot));
        self.subscriptions.relays().into_iter().for_each(|slot| {
            self.recipients.catch_up_relay(&mut self.subscriptions, slot, &self.alerts)
        });
        self.settle_relays(now.time);
        Ok(())
    }

    /// From the newest change to the oldest, so only a dialog's first record counts. Gives the
    /// slots that have something to do even with no alert.
    fn restore_log(
        &mut self,
        now: Moment,
        (saved, shards): (&Saved, ShardId),
        flow_for: &mut FlowFor,
        paced_until: Time,
    ) -> anyhow::Result<Vec<Slot>> {
        let (mut gone, mut verified, mut due) =
            (HashSet::default(), HashSet::default(), Vec::new());
        for page in (saved.pages)() {
            let page = page?;
            let mut rest = &page[..];
            while !rest.is_empty() {
                let (tag, change, bytes) = log::pop(&mut rest)?;
                if tag.owner(shards) != self.signer.shard() {
                    continue;
                }
                self.subscription_log.logged += bytes;
                match change {
                    Change::Verified => _ = verified.insert(tag.0),
                    Change::Removed => _ = gone.insert(tag.0),
                    Change::Put(record) => {
                        let is_verified = verified.remove(&tag.0);
                        if gone.contains(&tag.0)
                            || self.subscriptions.table().find_tag(tag).is_some()
                        {
                            continue;
                        }
                        let mut record = SubscriptionRecord::decode(record)?;
                        record.is_verified |= is_verified;
                        let restarts = self.storage.run.saturating_sub(record.run);
                        record.local_cseq =
                            record.local_cseq.saturating_add(restarts.saturating_mul(CSEQ_STRIDE));
                        let (slot, filters) =
                            self.restore_one(now, tag, record, flow_for, paced_until)?;
                        self.install(now.time, slot, filters, Newcomer::Restored);
                        self.note_stored_size(slot, bytes);
                        let subscription = &self.subscriptions[slot];
                        let is_due =
                            !subscription.is(Flags::VERIFIED) || subscription.rates().is_some();
                        due.extend(is_due.then_some(slot));
                    }
                }
            }
        }
        Ok(due)
    }

    fn restore_deliveries(&mut self, saved: &Saved, shards: ShardId) {
        // Both lists and log follow the order that the slots had, and the log was read backwards.
        let mut last = 0;
        for table in [Table::Acknowledgements, Table::RecipientLists] {
            for (key, tags) in saved.table(table) {
                let id = u32::from_be_bytes(leading(key));
                let tags = tags.as_chunks().0.iter().map(|&bytes| Tag(u64::from_be_bytes(bytes)));
                for tag in tags.filter(|tag| tag.owner(shards) == self.signer.shard()) {
                    let Some(slot) = self.subscriptions.table().find_tag_below(tag, last) else {
                        continue;
                    };
                    last = slot;
                    match table {
                        Table::RecipientLists => {
                            self.recipients.restore_to_list(id, slot, self.subscriptions.table())
                        }
                        _ => self.subscriptions[slot].deliveries.restore(id),
                    }
                }
            }
        }
    }

    /// A crash may have come between sending an alert and storing that. Everyone who might just
    /// have been sent one is paced, and is listed as a recipient: better an all-clear for nothing than none.
    fn presume_sent(&mut self, now: Time, restored: &RestoredAlerts) {
        for change in restored.before.iter().chain(&restored.after) {
            let (alert, search) = match change {
                AlertChange::Add(alert) => {
                    (Arc::clone(alert), Search::audiences(alert.channel, &alert.audiences))
                }
                AlertChange::FollowUp { alert, recipient_lists }
                    if let Some(alert) = self.alerts.live(*alert) =>
                {
                    (Arc::clone(alert), Search::lists(recipient_lists, self.recipients.lists()))
                }
                _ => continue,
            };
            let sources =
                Sources { subscriptions: &self.subscriptions, lists: self.recipients.lists() };
            for slot in search.finish(Time::default(), sources) {
                if !self.subscriptions[slot].deliveries.has(alert.id)
                    && self.subscriptions.subscriber(slot).may_read(&alert.readers)
                {
                    self.subscriptions[slot].pace_until(now + GAP);
                    self.recipients.note_sent(now);
                    if matches!(change, AlertChange::Add(_)) {
                        self.recipients.add_to_list(
                            alert.recipient_list,
                            slot,
                            self.subscriptions.table(),
                        );
                    }
                }
            }
        }
    }
}
