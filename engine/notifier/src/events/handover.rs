//! Dialogs that pass from one node of a cluster to another.
//!
//! The new owner restores a dialog from a copy and publishes a claim. The old owner lets go when it
//! hears that, and reports what it has sent meanwhile, so that no Update or Cancel is missed.

use capcast_model::keys::Tag;
use capcast_model::time::{Moment, Time};
use capcast_records::{Claim, DialogCopies, DialogCopy, SubscriptionRecord};

use crate::Notifier;
use crate::handover::{ListIds, Ruling, adopt_pacing, presume_listed, recent_alerts, rule_on};
use crate::recipients::Newcomer;
use crate::slots::Slot;
use crate::subscriptions::FlowFor;

/// The most that a living owner sends between giving a copy and hearing the claim.
const CSEQS_SKIPPED: u32 = 16;

impl Notifier {
    /// Whether this shard has a dialog with this tag, in whatever stage.
    pub fn has_dialog(&self, tag: Tag) -> bool {
        self.subscriptions.table().find_tag(tag).is_some()
    }

    /// Copies of those of these dialogs that this shard has. They stay here until they are claimed.
    pub fn copy_dialogs(&self, now: Moment, tags: &[Tag]) -> DialogCopies {
        let mut slots =
            tags.iter().filter_map(|&tag| self.subscriptions.find_stored(tag)).collect();
        let mut copies = self.copy_deliveries(now.time, &mut slots);
        let (run, routes) = (self.storage.run(), &mut String::new());
        for (copy, &slot) in copies.dialogs.iter_mut().zip(&slots) {
            let record = self.subscriptions.record(now, slot, run, &self.hops, routes);
            copy.record = postcard::to_stdvec(&record).expect("records can be written");
        }
        copies
    }

    /// Sorts `slots`, and gives a copy for each in that order.
    fn copy_deliveries(&self, now: Time, slots: &mut Vec<Slot>) -> DialogCopies {
        slots.sort_unstable();
        slots.dedup();
        let (table, lists) = (self.subscriptions.table(), self.recipients.lists());
        self.handover.deliveries_of(now, slots, table, &self.alerts, lists)
    }

    /// Takes over dialogs of a node that has gone. If it `has_crashed`, it may have sent more than
    /// it said, so each counts as having been sent all that it matches.
    pub fn take_over(
        &mut self,
        now: Moment,
        copies: &DialogCopies,
        has_crashed: bool,
        flow_for: &mut FlowFor,
    ) {
        for copy in &copies.dialogs {
            let Some(slot) = self.take_in(now, (copies, copy), has_crashed, flow_for) else {
                continue;
            };
            self.handover.begin_term(&mut self.subscriptions[slot], 0);
            self.claim(slot);
            self.settle(now.time, slot);
        }
    }

    /// For a refresh of another node's dialog, which `serve` deals with. The dialog is taken over
    /// only if that accepts it, so a stray or stale request moves nothing.
    pub fn serve_stray_refresh(
        &mut self,
        now: Moment,
        copy: (&DialogCopies, &DialogCopy),
        flow_for: &mut FlowFor,
        serve: impl FnOnce(&mut Self),
    ) {
        let Some(slot) = self.take_in(now, copy, false, flow_for) else { return serve(self) };
        let subscription = &mut self.subscriptions[slot];
        subscription.local_cseq = subscription.local_cseq.saturating_add(CSEQS_SKIPPED);
        let (generation, remote_cseq) = (subscription.generation(), subscription.remote_cseq());
        serve(self);
        match &self.subscriptions[slot] {
            it if it.generation() != generation => {}
            it if it.remote_cseq() > remote_cseq => self.claim(slot),
            _ => self.release(slot),
        }
    }

    /// Gives no slot if the dialog is here already, has expired, or cannot be read.
    fn take_in(
        &mut self,
        now: Moment,
        (all, copy): (&DialogCopies, &DialogCopy),
        has_crashed: bool,
        flow_for: &mut FlowFor,
    ) -> Option<Slot> {
        let mut record = SubscriptionRecord::decode(&copy.record).ok()?;
        if self.has_dialog(copy.tag) || now.time_at(record.expires) <= now.time {
            return None;
        }
        record.is_verified |= copy.is_verified;
        let paced_until = now.time + copy.paced_for.into();
        let (slot, filters) =
            self.restore_one(now, copy.tag, record, flow_for, paced_until).ok()?;
        self.set_filters(slot, filters);

        let Self { subscriptions, alerts, recipients, handover, .. } = self;
        let note =
            |delivery| handover.note_delivery(slot, delivery, subscriptions, alerts, recipients);
        let mut lists: ListIds = all.deliveries(copy).filter_map(note).collect();
        if has_crashed {
            presume_listed(now, slot, &mut lists, subscriptions, alerts, recipients);
        }
        let mut unsent = recent_alerts(now, subscriptions.subscriber(slot), alerts);
        unsent.extend(handover.follow_ups(&lists));
        unsent.extend(handover.unconfirmed_follow_ups(all.deliveries(copy), alerts));
        let newcomer = Newcomer::TakenOver { unsent: &unsent };
        recipients.owe_newcomer(now.time, subscriptions, slot, newcomer, alerts);
        Some(slot)
    }

    /// Takes another node's claims. Between equal ones, the same one of the two nodes always
    /// `yields`.
    pub fn handle_claims(&mut self, now: Time, claims: &[Claim], yields: bool) {
        let mut lost = Vec::new();
        for theirs in claims {
            let Some(slot) = self.subscriptions.find_stored(theirs.tag) else { continue };
            let subscription = &mut self.subscriptions[slot];
            match rule_on(theirs, subscription, &self.hops, yields) {
                Ruling::LetGo => lost.push(slot),
                Ruling::Keep { needs_new_term } => {
                    if needs_new_term {
                        self.transactions.end(subscription, &mut self.hops);
                        self.handover.begin_term(subscription, theirs.term);
                        self.settle(now, slot);
                    }
                    self.claim(slot);
                }
            }
        }
        if !lost.is_empty() {
            let copies = self.copy_deliveries(now, &mut lost);
            self.handover.release(copies);
            lost.into_iter().for_each(|slot| self.release(slot));
        }
    }

    /// Takes what another node has sent to dialogs that both held, and that it has now let go.
    pub fn handle_released(&mut self, now: Time, copies: &DialogCopies) {
        for copy in &copies.dialogs {
            let Self { subscriptions, alerts, recipients, handover, .. } = self;
            let Some(slot) = subscriptions.find_stored(copy.tag) else { continue };
            let mut lists = ListIds::new();
            for delivery in copies.deliveries(copy) {
                match handover.note_delivery(slot, delivery, subscriptions, alerts, recipients) {
                    Some(list) => lists.push(list),
                    None => handover.postpone(copy.tag, delivery),
                }
            }
            recipients.owe_each(subscriptions, slot, handover.follow_ups(&lists), alerts);
            adopt_pacing(now, &mut subscriptions[slot], copy);
            self.settle(now, slot);
        }
    }

    pub(super) fn claim(&mut self, slot: Slot) {
        let subscription = &mut self.subscriptions[slot];
        self.storage.log().mark_changed(slot, subscription);
        self.handover.claim(subscription, &self.hops);
    }
}
