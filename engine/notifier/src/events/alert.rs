//! Changes to the alerts, and the work that is too long for one call.
//!
//! A change starts a fan-out. Each call of `advance` then finds a slice of its recipients, enters
//! the alert as owed to each, and queues them at their next hops. Operators' questions and the
//! notices before a stop are worked off in slices too.

use std::sync::Arc;

use capcast_model::alert::{AlertChange, AlertId, Followers, PreparedAlert, Reach};
use capcast_model::question::{Findings, Question};
use capcast_model::time::Time;
use foldhash::HashSet;

use crate::Notifier;
use crate::matching::{Search, Slice, Sources};
use crate::monitoring::{Asker, RecipientCount};
use crate::recipients::Owing;
use crate::subscriptions::{PREFETCH_AHEAD, Reason};
use crate::transactions::{hasten_probe, is_oversized, queue_at_once};

impl Notifier {
    /// Takes the intake's next change. Every shard must be given all of them, in the same order.
    pub fn handle_alert_change(&mut self, now: Time, change: &AlertChange) {
        self.handover.note_followers(change, &self.alerts);
        match *change {
            AlertChange::Add(ref alert) => {
                if self.is_idle() {
                    self.recipients.prune_lists(self.subscriptions.table());
                }
                self.alerts.add(now, Arc::clone(alert));
                self.owe_relays(now, alert);
            }
            AlertChange::Widen(ref alert) => {
                if self.alerts.widen(now, alert) {
                    self.match_audiences(alert.id);
                }
            }
            AlertChange::FollowUp { alert, ref followers } => self.follow_up(now, alert, followers),
            AlertChange::Offer { alert, until } => {
                if self.alerts.offer(now, alert, until) {
                    self.match_audiences(alert);
                }
            }
            AlertChange::Retire(alert) => {
                self.alerts.retire(alert);
                self.recipients.pending_writes().note_retired(alert);
            }
            AlertChange::Link(alert) => {
                self.alerts.link(now, alert);
                self.settle_relays(now);
            }
            AlertChange::Remove(alert) => self.alerts.remove(alert),
            AlertChange::NameList(..) => {}
            AlertChange::ForgetList(list) => self.recipients.forget_list(list),
        }
        let Self { subscriptions, alerts, recipients, handover, .. } = self;
        if let Some(alert) = handover.note_change(change) {
            handover.note_postponed(alert, subscriptions, alerts, recipients);
        }
    }

    fn match_audiences(&mut self, id: AlertId) {
        if let Some(alert) = self.alerts.live(id) {
            self.transactions.resume();
            self.matching.start(id, alert.rank, Search::audiences(alert.channel, &alert.audiences));
        }
    }

    /// Goes through the recipient lists that the alert has not been to yet.
    fn follow_up(&mut self, now: Time, id: AlertId, followers: &Arc<[Followers]>) {
        let Some(alert) = self.alerts.live(id).cloned() else { return };
        let earlier = self.alerts.set_followers(id, followers);
        let served: HashSet<_> = earlier.iter().flat_map(|some| &some.lists).collect();
        for Followers { lists, rank, .. } in followers.iter() {
            let lists: Vec<_> = lists.iter().filter(|it| !served.contains(it)).copied().collect();
            if !lists.is_empty() {
                self.transactions.resume();
                self.matching.start(id, *rank, Search::lists(&lists, self.recipients.lists()));
            }
        }
        // For them too it now ranks as high as what it ends.
        self.owe_relays(now, &alert);
    }

    pub(super) fn owe_relays(&mut self, now: Time, alert: &PreparedAlert) {
        for slot in self.subscriptions.relays() {
            if self.subscriptions.subscriber(slot).must_relay(alert) {
                self.recipients.owe(
                    &mut self.subscriptions,
                    slot,
                    alert,
                    Reason::Relayed,
                    &self.alerts,
                );
                self.settle(now, slot);
            }
        }
    }

    pub(super) fn settle_relays(&mut self, now: Time) {
        self.subscriptions.relays().into_iter().for_each(|slot| self.settle(now, slot));
    }

    /// Counts whom an alert would reach. The answer comes during some later
    /// [`advance`](Self::advance).
    pub fn handle_recipient_count(&mut self, reach: Arc<Reach>, asker: Box<dyn Asker<u64>>) {
        let sources =
            Sources { subscriptions: &self.subscriptions, lists: self.recipients.lists() };
        self.monitoring.count_recipients(RecipientCount::new(reach, asker, sources));
    }

    /// One too many is dropped, which tells whoever asked.
    pub fn handle_question(&mut self, question: Question, asker: Box<dyn Asker<Findings>>) {
        self.monitoring.ask(question, asker);
    }

    /// Does one slice of each kind of long work, and tells whether there was any.
    pub fn advance(&mut self, now: Time) -> bool {
        let Self { subscriptions, alerts, hops, recipients, monitoring, .. } = self;
        let was_counting = monitoring.owed().advance(now, subscriptions, alerts, hops, recipients);
        let refilled = recipients.advance_backlog(now, subscriptions, alerts);
        refilled.into_iter().for_each(|slot| self.settle(now, slot));
        if self.is_idle() {
            let was_notifying = self.advance_stop_notices(now);
            let was_answering = self.monitoring.advance_question(
                now,
                &self.subscriptions,
                &self.alerts,
                &self.hops,
            );
            let has_worked = was_counting || refilled.is_some() || was_notifying || was_answering;
            return has_worked || self.recipients.shrink_a_list(self.subscriptions.table());
        }
        self.advance_fan_out(now);
        let sources =
            Sources { subscriptions: &self.subscriptions, lists: self.recipients.lists() };
        self.monitoring.advance_recipient_counts(now, sources);
        self.advance_resend(now);
        true
    }

    /// Whether no alert is waiting for long work. Questions do not count, since they give way.
    fn is_idle(&self) -> bool {
        !self.matching.is_busy()
            && !self.transactions.is_resending()
            && !self.monitoring.is_counting_recipients()
    }

    /// Finds a slice of recipients, enters the alert as owed to each, and queues them.
    fn advance_fan_out(&mut self, now: Time) {
        let sources =
            Sources { subscriptions: &self.subscriptions, lists: self.recipients.lists() };
        let Some(Slice { alert, rank, reason, mut slots }) =
            self.matching.next_slice(now, &self.alerts, sources)
        else {
            return;
        };
        if self.alerts.is_partial(alert.id) {
            let Self { subscriptions, alerts, recipients, .. } = self;
            slots.retain(|&slot| !recipients.is_spared(now, subscriptions, slot, alert.id, alerts));
        }
        let is_plain = self.transactions.is_plain(now, &alert);
        let table = self.subscriptions.table();
        slots.iter().take(PREFETCH_AHEAD).for_each(|&slot| table.prefetch(slot));
        for (at, &slot) in slots.iter().enumerate() {
            let Self { subscriptions, alerts, hops, recipients, .. } = self;
            subscriptions.table().prefetch_after(at, &slots);
            let is_usual = match recipients.owe(subscriptions, slot, &alert, reason, alerts) {
                Owing::Denied => continue,
                Owing::New => is_plain,
                Owing::Known => false,
            };
            let subscription = &mut subscriptions[slot];
            if !(is_usual && queue_at_once(now, slot, subscription, rank, hops)) {
                hasten_probe(subscription);
                self.settle(now, slot);
            }
        }
        self.matching.recycle(slots);
    }

    fn advance_resend(&mut self, now: Time) {
        let Some((slots, loss)) =
            self.transactions.resends().next_slice(self.subscriptions.table(), &self.hops)
        else {
            return;
        };
        for slot in slots {
            let subscription = &mut self.subscriptions[slot];
            if !loss.includes(subscription) {
                continue;
            }
            subscription.restart_transmissions(now);
            if is_oversized(now, subscription, &self.hops[subscription.hop()], &self.alerts) {
                // It broke the link, and so never reached the subscriber.
                self.recipients.count_failed(subscription);
                self.transactions.end(subscription, &mut self.hops);
                subscription.pace_until(now);
            }
            self.settle(now, slot);
        }
    }

    /// Tells whether every fan-out has been sent and answered. Once they are sent, no NOTIFY is
    /// begun except for a new alert, a SUBSCRIBE or a stop notice.
    pub fn wind_down(&mut self, now: Time) -> bool {
        let (is_matching, table) = (self.matching.is_busy(), self.subscriptions.table());
        self.transactions.wind_down(now, is_matching, table, &self.hops)
            && self.storage.responses().is_empty()
    }

    /// Tells whether there were any slots left to look at.
    fn advance_stop_notices(&mut self, now: Time) -> bool {
        let Some(slots) = self.transactions.next_to_notify(self.subscriptions.table()) else {
            return false;
        };
        for slot in slots {
            if self.transactions.owe_stop_notice(now, &mut self.subscriptions[slot], &self.hops) {
                self.settle(now, slot);
            }
        }
        true
    }
}
