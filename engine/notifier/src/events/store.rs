//! Handing changes to the store, and restoring them after a restart.
//!
//! A batch has the deliveries since the last one, a page of the subscription log, and the news for
//! other nodes. When it is on disk, the responses that waited for it are let out.

use capcast_model::alert::RestoredAlerts;
use capcast_model::flow::{Flow, ShardId};
use capcast_model::keys::Tag;
use capcast_model::refusal::Refusal;
use capcast_model::time::{Moment, Time};
use capcast_records::{Saved, SubscriptionRecord, WholeList, Write};

use crate::Notifier;
use crate::handover::acknowledgements;
use crate::recipients::Newcomer;
use crate::slots::Slot;
use crate::storage::{Contents, LastRun, Stored, presume_sent};
use crate::subscriptions::{Filters, Flags, FlowFor};

impl Notifier {
    /// The next batch for the store, whose outcome goes to [`handle_stored`](Self::handle_stored).
    ///
    /// Unless the store `is_sound`, changes to subscriptions stay here, where each takes four bytes
    /// however often it is made.
    pub fn poll_writes(&mut self, now: Moment, is_sound: bool) -> Option<Vec<Write>> {
        self.recipients.publish_counts(
            now,
            &self.alerts,
            &mut self.monitoring.statistics().notifies,
        );
        let contents = if is_sound { Contents::Everything } else { Contents::Deliveries };
        let has_others = !self.recipients.pending_writes().is_empty() || self.handover.has_news();
        if !self.storage.begin_batch(now.time, contents, has_others, !self.matching.is_busy()) {
            return None;
        }
        Some(if is_sound { self.take_writes(now) } else { self.take_deliveries(now) })
    }

    /// All that is not stored yet, whether or not it is due.
    pub fn take_writes(&mut self, now: Moment) -> Vec<Write> {
        let (mut writes, is_idle) = (self.take_deliveries(now), !self.matching.is_busy());
        self.storage.write_log(now, &mut self.subscriptions, &self.hops, is_idle, &mut writes);
        // A claim comes after its dialog's record, since whoever hears it lets the dialog go.
        writes.extend(self.handover.take_news().map(Write::Shared));
        writes
    }

    fn take_deliveries(&mut self, now: Moment) -> Vec<Write> {
        let (mut writes, pending) = (Vec::new(), self.recipients.pending_writes());
        if self.handover.is_clustered() {
            writes.extend(acknowledgements(pending, &self.alerts).map(Write::Shared));
        }
        self.storage.write_deliveries(now, pending, &mut writes);
        writes
    }

    /// If the batch failed, its new subscriptions are refused after all. Refreshes stand.
    pub fn handle_stored(&mut self, now: Time, is_stored: bool) {
        let (responses, is_stored) = self.storage.end_batch(is_stored);
        for response in responses {
            match self.storage.responses().release(response, is_stored, self.subscriptions.table())
            {
                Stored::Accepted(slot) => {
                    self.subscriptions[slot].note_responded();
                    self.settle(now, slot);
                }
                Stored::Refused(slot) => {
                    self.monitoring.statistics().count_refusal(&Refusal::NotStored);
                    self.release(slot);
                }
                Stored::Overtaken => {}
            }
        }
    }

    /// A response whose SUBSCRIBE is now on disk. It goes before anything from `poll_transmit`.
    pub fn poll_response(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.storage.responses().pop_ready()
    }

    /// The store has begun a new log.
    pub fn handle_new_log(&mut self) {
        self.storage.log().begin_rewrite();
    }

    /// Restores the dialogs that this shard owns among `shards`, whatever their number was before.
    pub fn restore(
        &mut self,
        now: Moment,
        (saved, restored): (&Saved, &RestoredAlerts),
        shards: ShardId,
        flow_for: &mut FlowFor,
    ) -> anyhow::Result<()> {
        let last_run = self.storage.resume(saved, shards);
        restored.before.iter().for_each(|change| self.handle_alert_change(now.time, change));
        let due = self.restore_log(now, last_run, flow_for)?;
        last_run.restore_deliveries(&mut self.subscriptions, &mut self.recipients);
        if !saved.is_complete {
            let Self { subscriptions, alerts, recipients, .. } = self;
            let whole_lists = WholeList::alerts(saved);
            for change in restored.before.iter().chain(&restored.after) {
                presume_sent(now.time, (change, &whole_lists), subscriptions, alerts, recipients);
            }
        }
        restored.after.iter().for_each(|change| self.handle_alert_change(now.time, change));
        due.into_iter().for_each(|slot| self.settle(now.time, slot));
        for slot in self.subscriptions.relays() {
            self.recipients.catch_up_relay(&mut self.subscriptions, slot, &self.alerts);
        }
        self.settle_relays(now.time);
        Ok(())
    }

    /// Gives the slots that have something to do even with no alert.
    fn restore_log(
        &mut self,
        now: Moment,
        last_run: LastRun,
        flow_for: &mut FlowFor,
    ) -> anyhow::Result<Vec<Slot>> {
        let (paced_until, mut due) = (last_run.paced_until(now)?, Vec::new());
        let bytes = last_run.read_log(|logged| {
            if self.has_dialog(logged.tag) {
                return Ok(());
            }
            let record = logged.decode(self.storage.run())?;
            let (slot, filters) =
                self.restore_one(now, logged.tag, record, flow_for, paced_until)?;
            self.install(now.time, slot, filters, Newcomer::Restored);
            let subscription = &mut self.subscriptions[slot];
            self.storage.log().note_size(subscription, logged.bytes);
            let is_due = !subscription.is(Flags::VERIFIED) || subscription.rates().is_some();
            due.extend(is_due.then_some(slot));
            Ok(())
        })?;
        self.storage.log().note_restored(bytes);
        Ok(due)
    }

    /// Its filters have yet to be installed.
    pub(super) fn restore_one(
        &mut self,
        now: Moment,
        tag: Tag,
        record: SubscriptionRecord,
        flow_for: &mut FlowFor,
        paced_until: Time,
    ) -> anyhow::Result<(Slot, Filters)> {
        let (flow, is_relay) =
            (flow_for(&record.flow), record.traits.is_some_and(|it| it.is_relay));
        let (slot, filters) = self.subscriptions.restore(now, tag, record, flow, &mut self.hops)?;
        self.subscriptions[slot].pace_until(paced_until);
        self.storage.log().add(&mut self.subscriptions[slot]);
        if is_relay {
            self.subscriptions.admit_relay(slot, &self.hops, self.alerts.newest());
        }
        Ok((slot, filters))
    }
}
