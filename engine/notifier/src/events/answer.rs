//! Answers to NOTIFYs, and what the driver reports of sockets and connections.
//!
//! A transaction ends with a final response or with a timeout. Success confirms its alerts. A
//! failure sets them aside for another try, unless it is of a kind that ends the subscription.

use std::net::SocketAddr;
use std::sync::Arc;

use capcast_model::flow::{Ends, Link, LinkId};
use capcast_model::time::{SECOND, Time};

use crate::Notifier;
use crate::handover::presumed_term;
use crate::slots::Slot;
use crate::subscriptions::{Flags, GAP, RateSteps, Stage, rates_of};
use crate::transactions::{Answer, Consequence, Ending, Failure};

impl Notifier {
    /// Starts to fetch what [`handle_answer`](Self::handle_answer) will need for this one.
    #[inline]
    pub fn expect_answer(&self, answer: &Answer) {
        self.subscriptions.table().prefetch(answer.slot());
    }

    /// Takes a response to a NOTIFY. One that matches no transaction is ignored.
    #[inline]
    pub fn handle_answer(&mut self, now: Time, answer: Answer) {
        let Self { subscriptions, hops, recipients, transactions, .. } = self;
        let slot = answer.slot();
        let Some(ending) = transactions.take_answer(now, answer, subscriptions, hops) else {
            return;
        };
        match ending {
            Ending::Success(rates) => {
                if rates.is_none()
                    && transactions.succeed_at_once(slot, &mut subscriptions[slot], recipients)
                {
                    return;
                }
                self.succeed(now, slot, rates);
            }
            Ending::Failure(failure) => self.fail(now, slot, failure),
            Ending::Rejection => {
                recipients.count_failed(&subscriptions[slot]);
                self.give_up(now, slot, "refused");
            }
        }
        self.settle(now, slot);
    }

    fn succeed(&mut self, now: Time, slot: Slot, rates: Option<Box<RateSteps>>) {
        let Self { subscriptions, alerts, hops, recipients, transactions, storage, .. } = self;
        if !subscriptions[slot].is(Flags::VERIFIED) {
            subscriptions.note_proven(slot);
            storage.log().note_verified(&subscriptions[slot]);
        }
        transactions.succeed(now, slot, subscriptions, alerts, hops, recipients);
        if let Some(asked) = rates {
            let subscription = &mut subscriptions[slot];
            let lifetime = u64::from(subscription.expires(now)) * SECOND;
            subscription.agree_rates(now, rates_of(*asked), lifetime);
            storage.log().mark_changed(slot, subscription);
        }
    }

    pub(super) fn fail(&mut self, now: Time, slot: Slot, failure: Failure) {
        let subscription = &mut self.subscriptions[slot];
        self.recipients.count_failed(subscription);
        match self.transactions.fail(now, subscription, failure, &self.alerts, &mut self.hops) {
            Consequence::GiveUp => self.give_up(now, slot, "never_answered"),
            Consequence::RetryWithHigherCSeq if self.handover.is_clustered() => {
                // The other node may be sending an alert just now. Its word that it has let go will
                // say so.
                subscription.pace_until(now + GAP);
                self.handover.begin_term(subscription, presumed_term(subscription));
                self.claim(slot);
            }
            Consequence::Retry | Consequence::RetryWithHigherCSeq => {}
        }
    }

    fn give_up(&mut self, now: Time, slot: Slot, cause: &'static str) {
        if self.subscriptions[slot].stage() == Stage::Active {
            self.monitoring.statistics().count_loss(cause);
        }
        self.close(now, slot);
    }

    /// So many bytes that [`poll_transmit`](Self::poll_transmit) gave for a link have left it.
    pub fn handle_written(&mut self, link: LinkId, bytes: usize) {
        self.hops.note_written(link, bytes);
    }

    /// One datagram that [`poll_transmit`](Self::poll_transmit) gave has left, or was dropped.
    pub fn handle_datagram_sent(&mut self) {
        self.hops.note_datagram_sent();
    }

    /// Its subscribers wait: for a refresh on another flow, or for a proxy's link to come back.
    /// `dropped_at` is when the other end closed it, if it did.
    pub fn handle_link_down(&mut self, now: Time, link: LinkId, dropped_at: Option<Time>) {
        self.hops.link_down(now, link, dropped_at, self.alerts.newest());
        let Some((fallback, queued)) = self.hops.close_fallback(link) else { return };
        for slot in queued {
            let subscription = &mut self.subscriptions[slot];
            if subscription.via() == fallback && subscription.is_on_fallback() {
                subscription.return_to_udp(&mut self.hops);
                self.settle(now, slot);
            }
        }
    }

    /// A proxy's link is back. What was in flight on it may have been lost, and is sent again.
    pub fn handle_link_up(&mut self, link: LinkId) {
        if let Some(down_at) = self.hops.link_up(link) {
            self.transactions.resends().start(link, down_at);
        }
    }

    /// A connection to make, whose outcome goes to [`handle_dialled`](Self::handle_dialled).
    pub fn poll_dial(&mut self) -> Option<Ends> {
        self.hops.next_dial()
    }

    /// `link` is `None` if the connection could not be made.
    pub fn handle_dialled(&mut self, now: Time, peer: SocketAddr, link: Option<Arc<Link>>) {
        let has_failed = link.is_none();
        for slot in self.hops.dialled(now, peer, link) {
            self.resume_after_dialling(now, slot, has_failed);
        }
    }

    pub(super) fn resume_after_dialling(&mut self, now: Time, slot: Slot, has_failed: bool) {
        let subscription = &mut self.subscriptions[slot];
        if subscription.is(Flags::DIALLING) {
            subscription.flags.remove(Flags::DIALLING);
            subscription.flags.set(Flags::NO_TCP, has_failed);
            self.settle(now, slot);
        }
    }
}
