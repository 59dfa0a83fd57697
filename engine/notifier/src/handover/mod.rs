//! Dialogs that pass from one node of a cluster to another, with what they have been sent.

mod claims;

use capcast_model::alert::{AlertChange, AlertId, Fingerprint, PreparedAlert, RecipientListId};
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::time::{MINUTE, Moment, Time};
use capcast_protocol::cap::MessageType;
use capcast_records::{Claim, DialogCopies, DialogCopy, Replicated, SubscriptionRecord};
use foldhash::HashMap;
use smallvec::SmallVec;

use crate::Notifier;
use crate::active_alerts::ActiveAlerts;
use crate::recipients::{Newcomer, PendingWrites};
use crate::slots::Slot;
use crate::subscriptions::{Flags, FlowFor, Reason, State};

/// The most that a living owner sends between giving a copy and hearing the claim.
const CSEQS_SKIPPED: u32 = 16;
/// An alert this new may still have been owed, even if its publication has ended since.
const RECENT_ALERT: u64 = MINUTE;

#[derive(Default)]
pub struct Handover {
    known: HashMap<Fingerprint, (RecipientListId, Option<AlertId>)>,
    names: HashMap<RecipientListId, Fingerprint>,
    /// The recipient lists to which each Update or Cancel goes.
    followers: HashMap<AlertId, Vec<RecipientListId>>,
    /// Deliveries of alerts that a node which was cut off is about to share, and whether each was
    /// acknowledged.
    early: Vec<(Fingerprint, Tag, bool)>,
    pub(crate) claims: Vec<Claim>,
    released: Vec<DialogCopies>,
}

impl Handover {
    /// The Updates and Cancels that have gone to these recipient lists already.
    pub fn follow_ups(&self, lists: &[RecipientListId]) -> impl Iterator<Item = (AlertId, Reason)> {
        let follow_ups =
            self.followers.iter().filter(|(_, to)| to.iter().any(|it| lists.contains(it)));
        follow_ups.map(|(&id, _)| (id, Reason::Follows))
    }

    pub fn has_news(&self) -> bool {
        !self.claims.is_empty() || !self.released.is_empty()
    }

    pub fn take_news(&mut self) -> impl Iterator<Item = Replicated> {
        let claims = Some(std::mem::take(&mut self.claims)).filter(|claims| !claims.is_empty());
        claims
            .map(Replicated::Claims)
            .into_iter()
            .chain(self.released.drain(..).map(Replicated::Released))
    }
}

impl Notifier {
    pub(crate) fn note_for_handover(&mut self, change: &AlertChange) {
        let state = &mut self.handover;
        match *change {
            AlertChange::Add(ref alert) => {
                state.known.insert(alert.fingerprint, (alert.recipient_list, Some(alert.id)));
                state.names.insert(alert.recipient_list, alert.fingerprint);
                self.note_early_deliveries(alert.fingerprint);
            }
            AlertChange::NameList(fingerprint, recipient_list) => {
                state.known.insert(fingerprint, (recipient_list, None));
                state.names.entry(recipient_list).or_insert(fingerprint);
                self.note_early_deliveries(fingerprint);
            }
            AlertChange::FollowUp { alert, ref recipient_lists } => {
                _ = state.followers.insert(alert, recipient_lists.clone())
            }
            AlertChange::Retire(alert) | AlertChange::Remove(alert) => {
                _ = state.followers.remove(&alert)
            }
            AlertChange::ForgetList(recipient_list) => {
                state.names.remove(&recipient_list);
                state.known.retain(|_, (known, _)| *known != recipient_list);
            }
            AlertChange::Offer { .. } | AlertChange::Link(_) => {}
        }
    }

    fn note_early_deliveries(&mut self, alert: Fingerprint) {
        let early: Vec<_> =
            self.handover.early.extract_if(.., |(known, ..)| *known == alert).collect();
        for (_, tag, is_acknowledged) in early {
            self.subscriptions
                .table()
                .find_tag(tag)
                .into_iter()
                .for_each(|slot| _ = self.credit(slot, alert, is_acknowledged));
        }
    }

    pub fn has_dialog(&self, tag: Tag) -> bool {
        self.subscriptions.table().find_tag(tag).is_some()
    }

    /// Copies of those of these dialogs that this shard has. They stay here until they are claimed.
    pub fn copy_dialogs(&self, now: Moment, tags: &[Tag]) -> DialogCopies {
        let mut slots: Vec<_> = tags.iter().filter_map(|&tag| self.stored_slot(tag)).collect();
        slots.sort_unstable();
        slots.dedup();
        let mut copies = self.deliveries_of(now.time, &slots);
        for (copy, &slot) in copies.dialogs.iter_mut().zip(&slots) {
            copy.record = postcard::to_stdvec(&self.subscriptions.record(
                now,
                slot,
                self.storage.run(),
                &self.hops,
            ))
            .expect("records can be written");
        }
        copies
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
            self.begin_term(slot, 0);
            self.claim(slot);
            self.settle(now.time, slot);
        }
    }

    /// For a refresh of another node's dialog, which `serve` deals with. The dialog is taken over
    /// only if that accepts it, so a stray or stale request moves nothing.
    pub fn host(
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
            now if now.generation() != generation => {}
            now if now.remote_cseq() > remote_cseq => self.claim(slot),
            _ => self.release(slot),
        }
    }

    /// Tells the new owners what was done here while two nodes held these dialogs.
    pub(crate) fn let_go(&mut self, now: Time, mut slots: Vec<Slot>) {
        slots.sort_unstable();
        slots.dedup();
        let released = (!slots.is_empty()).then(|| self.deliveries_of(now, &slots));
        self.handover.released.extend(released);
        slots.into_iter().for_each(|slot| self.release(slot));
    }

    pub fn handle_released(&mut self, now: Time, copies: &DialogCopies) {
        for copy in &copies.dialogs {
            let Some(slot) = self.stored_slot(copy.tag) else { continue };
            let mut recipient_lists = SmallVec::<[_; 4]>::new();
            for (alert, is_acknowledged) in copies.deliveries(copy) {
                match self.credit(slot, alert, is_acknowledged) {
                    Some(recipient_list) => recipient_lists.push(recipient_list),
                    None => {
                        let early = &mut self.handover.early;
                        if early.len() >= limits::EARLY_ACKNOWLEDGEMENTS {
                            early.clear();
                        }
                        early.push((alert, copy.tag, is_acknowledged));
                    }
                }
            }
            let follow_ups = self.handover.follow_ups(&recipient_lists);
            self.recipients.owe_each(&mut self.subscriptions, slot, follow_ups, &self.alerts);
            // Its answers to us will have landed on that node, which could not pass them on.
            if self.subscriptions[slot].is(Flags::UNREACHABLE) {
                self.subscriptions[slot].try_afresh();
            }
            let subscription = &mut self.subscriptions[slot];
            if !subscription.is(Flags::IN_FLIGHT) && subscription.wait == 0 {
                subscription.set_sent_at(now);
            }
            subscription.pace_until(subscription.paced_until().max(now + copy.paced_for.into()));
            self.settle(now, slot);
        }
    }

    pub(crate) fn stored_slot(&self, tag: Tag) -> Option<Slot> {
        self.subscriptions
            .table()
            .find_tag(tag)
            .filter(|&slot| self.subscriptions[slot].is(Flags::STORED))
    }

    fn deliveries_of(&self, now: Time, slots: &[Slot]) -> DialogCopies {
        let mut copies = DialogCopies::default();
        for subscription in slots.iter().map(|&slot| &self.subscriptions[slot]) {
            let had = subscription
                .deliveries
                .with(State::Acknowledged)
                .filter_map(|entry| self.alerts.get(entry.alert()));
            let acknowledged = had.map(|alert| copies.index_of(alert.fingerprint)).collect();
            let paced_for = (subscription.paced_until() - now).try_into().unwrap_or(u16::MAX);
            copies.dialogs.push(DialogCopy {
                tag: subscription.tag(),
                paced_for,
                acknowledged,
                ..DialogCopy::default()
            });
        }
        if !slots.is_empty() {
            self.recipients.lists().find(
                slots,
                self.subscriptions.table(),
                |recipient_list, at| {
                    let index =
                        self.handover.names.get(&recipient_list).map(|&name| copies.index_of(name));
                    copies.dialogs[at].listed.extend(index);
                },
            );
        }
        copies
    }

    /// Notes that another node has sent a subscriber an alert. Gives its recipient list, if it is known here.
    fn credit(
        &mut self,
        slot: Slot,
        alert: Fingerprint,
        is_acknowledged: bool,
    ) -> Option<RecipientListId> {
        let &(recipient_list, id) = self.handover.known.get(&alert)?;
        let id = id.filter(|&id| self.alerts.get(id).is_some());
        if !self.subscriptions[slot]
            .deliveries
            .with(State::Acknowledged)
            .any(|entry| Some(entry.alert()) == id)
        {
            self.recipients.add_to_list(recipient_list, slot, self.subscriptions.table());
            if let Some(id) = id.filter(|_| is_acknowledged) {
                self.recipients.note_confirmed_elsewhere(&mut self.subscriptions[slot], id);
            }
        }
        Some(recipient_list)
    }

    /// Gives no slot if the dialog is here already, has expired, or cannot be read.
    fn take_in(
        &mut self,
        now: Moment,
        (all, copy): (&DialogCopies, &DialogCopy),
        presumes: bool,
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
        let mut recipient_lists: SmallVec<[_; 4]> = all
            .deliveries(copy)
            .filter_map(|(alert, is_acknowledged)| self.credit(slot, alert, is_acknowledged))
            .collect();
        self.subscriptions.set_filters(slot, filters);

        let fits = |alert: &&PreparedAlert| {
            self.subscriptions.subscriber(slot).may_read(&alert.readers)
                && self.subscriptions.subscriber(slot).matches(Time::default(), alert)
        };
        let is_recent = |alert: &PreparedAlert| {
            now.date.as_millisecond() - alert.accepted_at < RECENT_ALERT as i64
                && alert.heading.message_type != MessageType::Cancel
        };
        let was_lately_live =
            |id| self.alerts.linked_at(id).is_none_or(|at| now.time - at < RECENT_ALERT);
        let candidates = self
            .alerts
            .all()
            .filter(|alert| (presumes && was_lately_live(alert.id)) || is_recent(alert));
        let matching: SmallVec<[_; 4]> = candidates
            .filter(fits)
            .map(|alert| (alert.id, alert.recipient_list, is_recent(alert)))
            .collect();
        let mut unsent = SmallVec::<[_; 4]>::new();
        for (id, recipient_list, is_recent) in matching {
            if presumes && !recipient_lists.contains(&recipient_list) {
                self.recipients.add_to_list(recipient_list, slot, self.subscriptions.table());
                recipient_lists.push(recipient_list);
            }
            if is_recent {
                unsent.push((id, Reason::Matches));
            }
        }
        unsent.extend(self.handover.follow_ups(&recipient_lists));
        self.matching.forget(slot);
        let newcomer = Newcomer::TakenOver { unsent: &unsent };
        self.recipients.owe_newcomer(
            now.time,
            &mut self.subscriptions,
            slot,
            newcomer,
            &self.alerts,
        );
        Some(slot)
    }
}

/// Other nodes are told who has confirmed what, so that they do not repeat it after a takeover.
pub fn acknowledgements(
    pending: &PendingWrites,
    alerts: &ActiveAlerts,
) -> impl Iterator<Item = Replicated> {
    pending.acknowledged().iter().filter_map(|(alert, tags)| {
        Some(Replicated::Acknowledged(alerts.get(*alert)?.fingerprint, tags.clone()))
    })
}
