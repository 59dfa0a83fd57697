//! Taking up the last run's subscriptions and deliveries.

use std::sync::Arc;

use anyhow::Context;
use capcast_model::alert::{AlertChange, RestoredAlerts};
use capcast_model::flow::{Flow, ShardId};
use capcast_model::keys::Tag;
use capcast_model::time::{Moment, SECOND, Time};
use capcast_records::log::Change;
use capcast_records::{FlowRecord, Saved, SubscriptionRecord, Table, leading, log};
use foldhash::HashSet;

use super::CSEQ_STRIDE;
use crate::Notifier;
use crate::matching::Search;
use crate::slots::{Slot, SlotSet};
use crate::subscriptions::{
    Accepts, Fields, Filters, Flags, GAP, RateControl, Reason, is_last_hop_udp, rates_of,
};

/// Gives a stored dialog its flow, and tells whether that can be sent on yet.
pub type FlowFor<'f> = dyn FnMut(&FlowRecord) -> (Flow, bool) + 'f;

impl Notifier {
    /// Restores the dialogs that this shard owns among `shards`, whatever their number was before.
    pub fn restore(
        &mut self,
        now: Moment,
        (saved, restored): (&Saved, &RestoredAlerts),
        shards: ShardId,
        flow_for: &mut FlowFor,
    ) -> anyhow::Result<()> {
        self.pending_writes.run = saved.run;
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
        self.relays.clone().into_iter().for_each(|relay| self.catch_up(relay.slot));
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
                        if gone.contains(&tag.0) || self.table.find_tag(tag).is_some() {
                            continue;
                        }
                        let mut record = SubscriptionRecord::decode(record)?;
                        record.is_verified |= is_verified;
                        let flow = flow_for(&record.flow);
                        let (slot, filters) =
                            self.restore_one(now, tag, record, flow, paced_until)?;
                        self.install(now.time, slot, filters, Reason::Matches);
                        self.note_stored_size(slot, bytes);
                        let subscription = &self.table[slot];
                        let is_due =
                            !subscription.is(Flags::VERIFIED) || subscription.rates().is_some();
                        due.extend(is_due.then_some(slot));
                    }
                }
            }
        }
        Ok(due)
    }

    /// Its filters have yet to be installed.
    pub(crate) fn restore_one(
        &mut self,
        now: Moment,
        tag: Tag,
        record: SubscriptionRecord,
        (flow, is_up): (Flow, bool),
        paced_until: Time,
    ) -> anyhow::Result<(Slot, Filters)> {
        let (filters, is_whole) =
            Filters::restore(record.filters, &self.settings.policy.load().gazetteer);
        let [remote_target, uri_start, uri_end, remote_tag, call_id, routes, local_uri, event_id] =
            record.dialog;
        let filter_id = filters.plain_id().unwrap_or_default();
        let dialog = self.dialogs.make(Fields {
            remote_target,
            remote_uri: [uri_start, uri_end],
            remote_tag,
            call_id,
            routes,
            local_uri,
            event_id,
            filter_id,
        });
        let dialog = dialog.ok().context("the store has a dialog that is too large")?;
        let expires = now.time_at(record.expires);

        let slot = self.table.occupy(tag);
        let hop = self.hops.acquire(&flow, routes);
        self.hops.set_down(hop, !is_up);
        self.subscription_log.subscriptions += 1;
        if !flow.ends().trusted {
            self.settings.quotas.subscriptions.add(record.flow.peer.ip());
            self.table.set_peer(slot, record.flow.peer.into());
        }
        let subscription = &mut self.table[slot];
        (subscription.dialog, subscription.hop, subscription.via) = (dialog, hop, hop);
        subscription.credit = record.credit;
        subscription.set_sent_at(now.time);
        subscription.pace_until(paced_until);
        subscription.local_cseq = record.local_cseq.saturating_add(
            self.pending_writes.run.saturating_sub(record.run).saturating_mul(CSEQ_STRIDE),
        );
        (subscription.remote_cseq, subscription.remote_branch) =
            (record.remote_cseq, record.remote_branch);
        let (media_type, multipart, gzip) = record.accepts;
        subscription.accepts = Accepts::new(media_type, multipart, gzip);
        let by_contact = || is_last_hop_udp(subscription.dialog.fields(), None);
        let flags = [
            (Flags::LAST_HOP_UDP, record.traits.map_or_else(by_contact, |it| it.is_last_hop_udp)),
            (Flags::VERIFIED, record.is_verified),
            (Flags::DRILLS, record.is_for_drills),
            (Flags::SECURE, record.is_secure),
        ];
        flags
            .into_iter()
            .chain([(Flags::STRICT_ROUTING, record.is_strict), (Flags::STORED, true)])
            .for_each(|(flag, on)| subscription.flags.set(flag, on));
        subscription.change_extras(|extras| {
            extras.account = record.account.map(Arc::from);
            extras.rates =
                RateControl::agree(None, rates_of(record.rates), expires - now.time, now.time);
        });
        if record.traits.is_some_and(|traits| traits.is_relay) {
            self.admit_relay(slot);
        }
        // One whose address has left the gazetteer is ended, so that its client finds out.
        self.set_deadline(
            slot,
            if is_whole { Time(expires.0 / SECOND * SECOND) } else { now.time },
        );
        Ok((slot, filters))
    }

    fn restore_deliveries(&mut self, saved: &Saved, shards: ShardId) {
        // Both lists and log follow the order that the slots had, and the log was read backwards.
        let mut last = 0;
        for table in [Table::Acknowledgements, Table::RecipientLists] {
            for (key, tags) in saved.table(table) {
                let id = u32::from_be_bytes(leading(key));
                let tags = tags.as_chunks().0.iter().map(|&bytes| Tag(u64::from_be_bytes(bytes)));
                for tag in tags.filter(|tag| tag.owner(shards) == self.signer.shard()) {
                    let Some(slot) = self.table.find_tag_below(tag, last) else { continue };
                    last = slot;
                    match table {
                        Table::RecipientLists => {
                            self.recipient_lists.add_recipient(id, slot, &self.table)
                        }
                        _ => self.table[slot].deliveries.restore(id),
                    }
                }
            }
        }
    }

    /// A crash may have come between sending an alert and storing that. Everyone who might just
    /// have been sent one is paced, and is listed as a recipient: better an all-clear for nothing than none.
    fn presume_sent(&mut self, now: Time, restored: &RestoredAlerts) {
        for change in restored.before.iter().chain(&restored.after) {
            let (alert, mut search) = match change {
                AlertChange::Add(alert) => (Arc::clone(alert), Search::audiences(&alert.audiences)),
                AlertChange::FollowUp { alert, recipient_lists }
                    if let Some(alert) = self.alerts.live(*alert) =>
                {
                    (
                        Arc::clone(alert),
                        Search::recipient_lists(recipient_lists, &self.recipient_lists),
                    )
                }
                _ => continue,
            };
            let (mut found, mut marks, mut is_finished) = (Vec::new(), SlotSet::default(), false);
            while !is_finished {
                let sources =
                    (&self.indexes[alert.channel as usize], &self.recipient_lists, &self.table);
                is_finished = search.advance(Time::default(), sources, &mut found);
                found.drain(..).for_each(|slot| marks.insert(slot));
            }
            while !marks.is_empty() {
                marks.drain(usize::MAX, &mut found);
            }
            for slot in found {
                if !self.table[slot].deliveries.has(alert.id) && self.may_read(slot, &alert.readers)
                {
                    self.table[slot].pace_until(now + GAP);
                    self.pending_writes.sent_at = Some(now);
                    if matches!(change, AlertChange::Add(_)) {
                        self.add_recipient(alert.recipient_list, slot);
                    }
                }
            }
        }
    }
}
