//! Taking up the last run's subscriptions and deliveries.

use std::sync::Arc;

use capcast_protocol::sip::{Rate, Rates};

use super::Notifier;
use super::board::Recipient;
use super::dialog::Fields;
use super::fan_out::Search;
use super::filters::Filters;
use super::journal::CSEQ_STRIDE;
use super::pacing::{GAP, RateControl};
use super::subscription::{Accepts, Flags};
use super::table::Slot;
use crate::bulletin::Bulletin;
use crate::clock::{Moment, SECOND, Time};
use crate::flow::{Flow, ShardId};
use crate::intake::Resumption;
use crate::keys::Tag;
use crate::store::Saved;
use crate::store::records::{FlowRecord, SubscriptionRecord, Table, decode, leading};

impl Notifier {
    /// Restores the dialogs that this shard owns among `shards`, whatever their number was before.
    /// `flow_for` gives a dialog its flow; a connection counts as down until its link is up.
    pub fn restore(
        &mut self,
        now: Moment,
        (saved, resumption): (&Saved, &Resumption),
        shards: ShardId,
        flow_for: &mut dyn FnMut(&FlowRecord) -> Flow,
    ) -> anyhow::Result<()> {
        self.journal.run = saved.run;
        resumption.before.iter().for_each(|bulletin| self.handle_bulletin(now.time, bulletin));
        // Nobody's own last alert is stored, so everyone is paced from the last that anyone got.
        let sent = saved
            .records::<i64>(Table::LastSent)
            .map(|read| read.map(|(_, at)| at))
            .collect::<Result<Vec<_>, _>>()?;
        let paced_until = sent
            .into_iter()
            .max()
            .map_or(now.time, |at| now.time_at(at.saturating_add(GAP as i64)).min(now.time + GAP));

        let (own, mut due) = (self.sealer.shard(), Vec::new());
        for (key, value) in saved.table(Table::Subscriptions) {
            let tag = Tag(u64::from_be_bytes(leading(key)));
            if tag.owner(shards) == own {
                let record: SubscriptionRecord = decode(value)?;
                let flow = flow_for(&record.flow);
                due.extend(self.restore_one(now, tag, record, &flow, paced_until));
            }
        }
        self.restore_deliveries(saved, shards);
        if !saved.is_complete {
            self.presume_sent(now.time, resumption);
        }
        resumption.after.iter().for_each(|bulletin| self.handle_bulletin(now.time, bulletin));
        due.into_iter().for_each(|slot| self.settle(now.time, slot));
        Ok(())
    }

    /// Gives the slot if it has something to do even with no alert.
    fn restore_one(
        &mut self,
        now: Moment,
        tag: Tag,
        record: SubscriptionRecord,
        flow: &Flow,
        paced_until: Time,
    ) -> Option<Slot> {
        let (filters, is_whole) =
            Filters::restore(record.filters, &self.settings.policy.load().gazetteer);
        let [remote_target, remote_uri, remote_tag, call_id, routes, local_uri, event_id] =
            record.dialog;
        let filter_id = filters.plain_id().unwrap_or_default();
        let dialog = self.dialogs.make(Fields {
            remote_target,
            remote_uri,
            remote_tag,
            call_id,
            routes,
            local_uri,
            event_id,
            filter_id,
        });
        let (Ok(dialog), expires) = (dialog, now.time_at(record.expires)) else { return None };

        let slot = self.table.occupy(tag);
        let hop = self.hops.acquire(flow);
        self.hops[hop].is_down = !flow.is_datagram();
        if !flow.ends().trusted {
            self.settings.quotas.subscriptions.add(record.flow.peer.ip());
        }
        let subscription = &mut self.table[slot];
        (subscription.dialog, subscription.hop, subscription.via) = (dialog, hop, hop);
        (subscription.peer, subscription.credit, subscription.paced_until) =
            (record.flow.peer.into(), record.credit, paced_until);
        subscription.local_cseq = record.local_cseq.saturating_add(
            self.journal.run.saturating_sub(record.run).saturating_mul(CSEQ_STRIDE),
        );
        (subscription.remote_cseq, subscription.remote_branch, subscription.sent_at) =
            (record.remote_cseq, record.remote_branch, now.time);
        let (media_type, multipart, gzip) = record.accepts;
        subscription.accepts = Accepts { media_type: media_type.min(2), multipart, gzip };
        let flags = [
            (Flags::VERIFIED, record.is_verified),
            (Flags::DRILLS, record.is_for_drills),
            (Flags::SECURE, record.is_secure),
        ];
        flags
            .into_iter()
            .chain([(Flags::STRICT_ROUTING, record.is_strict), (Flags::STORED, true)])
            .for_each(|(flag, on)| subscription.flags.set(flag, on));
        let [max, min, adaptive_min] = record.rates.map(Rate::from_steps);
        subscription.change_extras(|extras| {
            extras.account = record.account.map(Arc::from);
            extras.rates = RateControl::agree(
                None,
                Rates { max, min, adaptive_min },
                expires - now.time,
                now.time,
            );
        });
        let is_due = !record.is_verified || subscription.rates().is_some();
        self.install(now.time, slot, filters);
        // One whose address has left the gazetteer is ended, so that its client finds out.
        self.set_deadline(
            slot,
            if is_whole { Time(expires.0 / SECOND * SECOND) } else { now.time },
        );
        is_due.then_some(slot)
    }

    fn restore_deliveries(&mut self, saved: &Saved, shards: ShardId) {
        for table in [Table::Acknowledgements, Table::Rolls] {
            for (key, tags) in saved.table(table) {
                let id = u32::from_be_bytes(leading(key));
                let tags = tags.as_chunks().0.iter().map(|&bytes| Tag(u64::from_be_bytes(bytes)));
                for tag in tags.filter(|tag| tag.owner(shards) == self.sealer.shard()) {
                    let Some(slot) = self.table.find_tag(tag) else { continue };
                    match table {
                        Table::Rolls => self
                            .board
                            .enrol(id, Recipient { slot, generation: self.table[slot].generation }),
                        _ => self.table[slot].ledger.restore(id),
                    }
                }
            }
        }
    }

    /// A crash may have come between sending an alert and storing that. Everyone who might just
    /// have been sent one is paced, and is enrolled: better an all-clear for nothing than none.
    fn presume_sent(&mut self, now: Time, resumption: &Resumption) {
        for bulletin in resumption.before.iter().chain(&resumption.after) {
            let (alert, mut search) = match bulletin {
                Bulletin::Post(alert) => (Arc::clone(alert), Search::audiences(&alert.audiences)),
                Bulletin::Follow { alert, rolls } if let Some(alert) = self.board.live(*alert) => {
                    (Arc::clone(alert), Search::rolls(rolls, &self.board))
                }
                _ => continue,
            };
            let mut found = Vec::new();
            while !search.advance(
                Time::default(),
                (&self.indexes[alert.channel as usize], &self.board, &self.table),
                &mut found,
            ) {}
            for slot in found {
                if !self.table[slot].ledger.has(alert.id) && self.may_read(slot, &alert.readers) {
                    (self.table[slot].paced_until, self.journal.sent_at) = (now + GAP, Some(now));
                    if matches!(bulletin, Bulletin::Post(_)) {
                        self.enrol(alert.roll, slot);
                    }
                }
            }
        }
    }
}
