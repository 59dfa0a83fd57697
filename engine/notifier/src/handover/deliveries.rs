//! What a dialog has been sent, as it passes between nodes.
//!
//! The new owner should not repeat what the subscriber has confirmed, and must send the Updates and
//! Cancels of all that it may have had. Where that is in doubt, the subscriber is sent too much
//! rather than too little.

use capcast_model::alert::{AlertId, Fingerprint, PreparedAlert, RecipientListId};
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::time::{MINUTE, Moment, Time};
use capcast_protocol::cap::MessageType;
use capcast_records::{DialogCopies, DialogCopy};
use smallvec::SmallVec;

use super::Handover;
use crate::active_alerts::ActiveAlerts;
use crate::recipients::{RecipientLists, Recipients};
use crate::slots::Slot;
use crate::subscriptions::{Flags, Reason, State, Subscriber, Subscription, Subscriptions, Table};

/// An alert this new may still have been owed, even if its publication has ended since.
const RECENT_ALERT: u64 = MINUTE;

/// The recipient lists that one dialog is on.
pub type ListIds = SmallVec<[RecipientListId; 4]>;

/// What a dialog is owed besides the alerts on offer.
pub type Unsent = SmallVec<[(AlertId, Reason); 4]>;

impl Handover {
    /// Copies of these dialogs, with their deliveries but no records. The slots must be in order.
    pub fn deliveries_of(
        &self,
        now: Time,
        slots: &[Slot],
        table: &Table,
        alerts: &ActiveAlerts,
        lists: &RecipientLists,
    ) -> DialogCopies {
        let mut copies = DialogCopies::default();
        for subscription in slots.iter().map(|&slot| &table[slot]) {
            let had = subscription.deliveries.acknowledged().filter_map(|id| alerts.get(id));
            let acknowledged = had.map(|alert| copies.index_of(alert.fingerprint)).collect();
            let paced_for = (subscription.paced_until() - now).try_into().unwrap_or(u16::MAX);
            let tag = subscription.tag();
            // The new owner may not know what these end.
            let follow_ups = subscription.deliveries.open().filter(|entry| entry.follows());
            let follow_ups = follow_ups.filter_map(|entry| alerts.live(entry.alert()));
            let listed = follow_ups.map(|alert| copies.index_of(alert.fingerprint)).collect();
            let copy = DialogCopy { tag, paced_for, acknowledged, listed, ..Default::default() };
            copies.dialogs.push(copy);
        }
        if !slots.is_empty() {
            lists.find(slots, table, |list, at| {
                let index = self
                    .names
                    .get(&list)
                    .and_then(|names| names.last())
                    .map(|&name| copies.index_of(name));
                copies.dialogs[at].listed.extend(index);
            });
        }
        copies
    }

    /// Notes that another node has sent a subscriber an alert, and whether that was acknowledged.
    /// Gives the alert's recipient list, if it is known here.
    pub fn note_delivery(
        &self,
        slot: Slot,
        (alert, is_acknowledged): (Fingerprint, bool),
        subscriptions: &mut Subscriptions,
        alerts: &ActiveAlerts,
        recipients: &mut Recipients,
    ) -> Option<RecipientListId> {
        let &(list, id) = self.known.get(&alert)?;
        let id = id.filter(|&id| alerts.get(id).is_some());
        let entry = id.and_then(|id| subscriptions[slot].deliveries.get(id));
        if entry.is_none_or(|entry| entry.state() != State::Acknowledged) {
            recipients.add_to_list(list, slot, subscriptions.table());
            if let Some(id) = id.filter(|_| is_acknowledged) {
                recipients.note_confirmed_elsewhere(&mut subscriptions[slot], id);
            }
        }
        Some(list)
    }

    /// Keeps the delivery of an alert that is not known here yet.
    pub fn postpone(&mut self, tag: Tag, (alert, is_acknowledged): (Fingerprint, bool)) {
        if self.early.len() >= limits::EARLY_ACKNOWLEDGEMENTS {
            self.early.clear();
        }
        self.early.push((alert, tag, is_acknowledged));
    }

    /// Notes the postponed deliveries of an alert that has become known.
    pub fn note_postponed(
        &mut self,
        alert: Fingerprint,
        subscriptions: &mut Subscriptions,
        alerts: &ActiveAlerts,
        recipients: &mut Recipients,
    ) {
        let early: Vec<_> = self.early.extract_if(.., |(known, ..)| *known == alert).collect();
        for (_, tag, is_acknowledged) in early {
            if let Some(slot) = subscriptions.table().find_tag(tag) {
                self.note_delivery(
                    slot,
                    (alert, is_acknowledged),
                    subscriptions,
                    alerts,
                    recipients,
                );
            }
        }
    }

    /// The Updates and Cancels that have gone to these recipient lists already.
    pub fn follow_ups(&self, lists: &[RecipientListId]) -> impl Iterator<Item = (AlertId, Reason)> {
        let follow_ups = lists.iter().filter_map(|list| self.follow_ups.get(list)).flatten();
        follow_ups.map(|(&id, &rank)| (id, Reason::Follows(rank)))
    }

    /// The Updates and Cancels among a dialog's deliveries that it has not confirmed.
    pub fn unconfirmed_follow_ups(
        &self,
        deliveries: impl Iterator<Item = (Fingerprint, bool)>,
        alerts: &ActiveAlerts,
    ) -> impl Iterator<Item = (AlertId, Reason)> {
        let open = deliveries.filter(|(_, is_acknowledged)| !is_acknowledged);
        let live = open.filter_map(|(name, _)| alerts.live(self.known.get(&name)?.1?));
        let follow_ups = live.filter(|alert| alert.heading.supersedes());
        follow_ups.map(|alert| (alert.id, Reason::Follows(alerts.best_rank(alert))))
    }
}

/// The alerts that a dialog's last owner may not have got round to.
pub fn recent_alerts(now: Moment, subscriber: Subscriber, alerts: &ActiveAlerts) -> Unsent {
    let recent = alerts
        .all_near(subscriber)
        .filter(|alert| is_recent(now, alert) && was_for(subscriber, alert));
    recent.map(|alert| (alert.id, Reason::Matches)).collect()
}

/// An owner that has crashed may have sent more than it said. So this adds the recipient list of
/// every alert that it could have sent to `lists`, and puts the subscriber on it.
pub fn presume_listed(
    now: Moment,
    slot: Slot,
    lists: &mut ListIds,
    subscriptions: &Subscriptions,
    alerts: &ActiveAlerts,
    recipients: &mut Recipients,
) {
    let was_lately_live = |id| alerts.linked_at(id).is_none_or(|at| now.time - at < RECENT_ALERT);
    let near = alerts.all_near(subscriptions.subscriber(slot));
    for alert in near.filter(|alert| was_lately_live(alert.id) || is_recent(now, alert)) {
        let list = alert.recipient_list;
        if !lists.contains(&list) && was_for(subscriptions.subscriber(slot), alert) {
            recipients.add_to_list(list, slot, subscriptions.table());
            lists.push(list);
        }
    }
}

/// Takes over the pacing of a node that has let go of a dialog that both held.
pub fn adopt_pacing(now: Time, subscription: &mut Subscription, copy: &DialogCopy) {
    // Its answers to us will have landed on that node, which could not pass them on.
    if subscription.is(Flags::UNREACHABLE) {
        subscription.try_afresh();
    }
    // Pacing is kept as a short span after `sent_at`, which is free to move if nothing waits on it.
    if !subscription.is(Flags::IN_FLIGHT) && subscription.wait == 0 {
        subscription.set_sent_at(now);
    }
    subscription.pace_until(subscription.paced_until().max(now + copy.paced_for.into()));
}

fn is_recent(now: Moment, alert: &PreparedAlert) -> bool {
    now.date.as_millisecond() - alert.accepted_at < RECENT_ALERT as i64
        && alert.heading.message_type != MessageType::Cancel
}

/// Even if it has expired since.
fn was_for(subscriber: Subscriber, alert: &PreparedAlert) -> bool {
    subscriber.may_read(&alert.readers) && subscriber.matches(Time::default(), alert)
}
