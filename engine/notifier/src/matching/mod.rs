//! Long work, a slice at a time: fan-outs, the most urgent first, and resending after a link dropped.

mod search;

use std::collections::VecDeque;
use std::sync::Arc;

use capcast_model::alert::{AlertChange, AlertId, Rank};
use capcast_model::flow::LinkId;
use capcast_model::time::Time;
use search::Sorter;
pub use search::{SLICE_WORK, Search};

use crate::Notifier;
use crate::monitoring::{OpenQuestion, RecipientCount};
use crate::recipients::Owing;
use crate::slots::Slot;
use crate::subscriptions::{Flags, PREFETCH_AHEAD, Reason};
use crate::transactions::is_plain;

const COUNT_SLICES: usize = 8;

/// Work that takes longer than one turn.
#[derive(Default)]
pub struct Jobs {
    /// By rank, and within a rank in the order of arrival.
    fan_outs: VecDeque<FanOut>,
    /// For the fan-outs that have begun, which is at most one of each rank; the most urgent last.
    sorters: Vec<(Rank, Sorter)>,
    resends: VecDeque<Resend>,
    pub counts: VecDeque<RecipientCount>,
    pub questions: VecDeque<OpenQuestion>,
    found: Vec<Slot>,
}

struct FanOut {
    alert: AlertId,
    rank: Rank,
    search: Search,
}

/// Sends again what was in flight on a link when it dropped.
struct Resend {
    link: LinkId,
    sent_by: Time,
    next: Slot,
}

impl Jobs {
    /// The rank of the most urgent alert that is still being matched.
    pub fn best_rank(&self) -> Rank {
        self.fan_outs.front().map_or(Rank::NONE, |job| job.rank)
    }

    /// What was found about this slot no longer holds.
    pub fn forget(&mut self, slot: Slot) {
        self.sorters.iter_mut().for_each(|(_, sorter)| sorter.marks.remove(slot));
    }

    pub fn resend(&mut self, link: LinkId, sent_by: Time) {
        self.resends.retain(|job| job.link != link);
        self.resends.push_back(Resend { link, sent_by, next: 0 });
    }

    /// Surveys do not count, since they give way to all else.
    fn is_empty(&self) -> bool {
        self.fan_outs.is_empty() && self.resends.is_empty() && self.counts.is_empty()
    }
}

impl Notifier {
    pub fn handle_alert_change(&mut self, now: Time, change: &AlertChange) {
        match *change {
            AlertChange::Add(ref alert) => {
                if self.jobs.is_empty() {
                    self.recipients.prune_lists(self.subscriptions.table());
                }
                self.alerts.add(now, Arc::clone(alert));
                self.owe_relays(now, alert);
            }
            AlertChange::FollowUp { alert, ref recipient_lists } => self.start_fan_out(
                alert,
                Search::recipient_lists(recipient_lists, self.recipients.lists()),
            ),
            AlertChange::Offer { alert, until } => {
                if self.alerts.offer(now, alert, until)
                    && let Some(prepared) = self.alerts.live(alert)
                {
                    self.start_fan_out(alert, Search::audiences(&prepared.audiences));
                }
            }
            AlertChange::Retire(alert) => self.alerts.retire(alert),
            AlertChange::Link(alert) => {
                self.alerts.link(now, alert);
                self.settle_relays(now);
            }
            AlertChange::Remove(alert) => self.alerts.remove(alert),
            AlertChange::NameList(..) => {}
            AlertChange::ForgetList(recipient_list) => self.recipients.forget_list(recipient_list),
        }
        if self.settings.cluster.is_some() {
            self.note_for_handover(change);
        }
    }

    fn start_fan_out(&mut self, alert: AlertId, search: Search) {
        if let Some(rank) = self.alerts.live(alert).map(|alert| alert.rank) {
            self.wind_down.is_suspended = false;
            let at = self.jobs.fan_outs.partition_point(|job| job.rank <= rank);
            self.jobs.fan_outs.insert(at, FanOut { alert, rank, search });
        }
    }

    /// Does one slice of each kind of long work, and tells whether there was any.
    pub fn advance(&mut self, now: Time) -> bool {
        let was_counting = self.advance_owed_count(now);
        if self.jobs.is_empty() {
            let had_work =
                self.advance_stop_notices(now) || was_counting || !self.jobs.questions.is_empty();
            self.advance_question(now);
            return had_work;
        }
        let mut found = std::mem::take(&mut self.jobs.found);
        self.advance_fan_out(now, &mut found);
        // An alert that is being counted is waiting to go out, and counting sends nothing.
        (0..COUNT_SLICES).for_each(|_| self.advance_count(now, &mut found));
        self.jobs.found = found;
        self.advance_resend(now);
        true
    }

    fn advance_fan_out(&mut self, now: Time, found: &mut Vec<Slot>) {
        let Some(job) = self.jobs.fan_outs.front_mut() else { return };
        let (alert, follows) = (job.alert, matches!(job.search, Search::RecipientLists(_)));
        let sorters = &mut self.jobs.sorters;
        if sorters.last().is_none_or(|(rank, _)| *rank != job.rank) {
            sorters.push((job.rank, Sorter::default()));
        }
        let is_finished =
            self.alerts.live(alert).zip(sorters.last_mut()).is_none_or(|(alert, (_, sorter))| {
                let sources = (
                    self.subscriptions.index_of(alert.channel),
                    self.recipients.lists(),
                    self.subscriptions.table(),
                );
                match follows {
                    // A recipient list is in order already, and those on it stay there if they move.
                    true => job.search.advance(now, sources, found),
                    false => sorter.advance(now, &mut job.search, sources, found),
                }
            });
        if is_finished {
            self.jobs.fan_outs.pop_front();
            sorters.pop();
        }
        let Some(prepared) = self.alerts.live(alert).cloned() else { return found.clear() };
        let is_plain = is_plain(now, &prepared, &self.settings, &self.wind_down);
        let reason = if follows { Reason::Follows } else { Reason::Matches };
        found
            .iter()
            .take(PREFETCH_AHEAD)
            .for_each(|&slot| self.subscriptions.table().prefetch(slot));
        for (at, &slot) in found.iter().enumerate() {
            found
                .get(at + PREFETCH_AHEAD)
                .inspect(|&&later| self.subscriptions.table().prefetch(later));
            let owing =
                self.recipients.owe(&mut self.subscriptions, slot, &prepared, reason, &self.alerts);
            if owing == Owing::Denied {
                continue;
            }
            let is_new = owing == Owing::New;
            if !(is_new && is_plain && self.queue_at_once(now, slot, prepared.rank)) {
                self.subscriptions[slot].hasten_probe();
                self.settle(now, slot);
            }
        }
        found.clear();
    }

    fn advance_resend(&mut self, now: Time) {
        let Some(Resend { link, sent_by, next }) = self.jobs.resends.pop_front() else { return };
        let Some(hop) = self.hops.of_link(link) else { return };
        let end = self.subscriptions.table().end().min(next + 8 * SLICE_WORK as Slot);
        for slot in next..end {
            let subscription = &mut self.subscriptions[slot];
            if subscription.is(Flags::IN_FLIGHT)
                && subscription.hop() == hop
                && subscription.sent_at() <= sent_by
            {
                subscription.restart_transmissions(now);
                if self.is_oversized(now, slot) {
                    // It broke the link, and so never reached the subscriber.
                    self.recipients.count_failed(&self.subscriptions[slot]);
                    self.end_transaction(slot);
                    self.subscriptions[slot].pace_until(now);
                }
                self.settle(now, slot);
            }
        }
        if end < self.subscriptions.table().end() {
            self.jobs.resends.push_back(Resend { link, sent_by, next: end });
        }
    }
}
