//! How a NOTIFY's transaction ends: by an answer, by silence, or with its connection.

use capcast_model::flow::ShardId;
use capcast_model::node::NodeMark;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::{Event, Message, PlainOk, Status};

use super::branch::Branch;
use super::failure::Failure;
use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::{Flags, RateSteps, State, Subscription, rates_of, steps_of};

/// All that matters of a response to a NOTIFY; small, since it may have to go to another shard.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Answer {
    branch: Branch,
    status: u16,
    retry_after: Option<u32>,
    /// A 2xx may change the rates, but only if it has an Event header (RFC 6446 §9.3).
    rates: Option<Box<RateSteps>>,
}

impl Answer {
    /// `None` unless this is a well-formed response with a branch like ours.
    #[inline]
    pub fn read(message: &Message) -> Option<Self> {
        let status = message.status()?;
        Some(Self {
            branch: Branch::parse(message.branch()?.as_bytes())?,
            status: status.0,
            retry_after: if status.is_success() { None } else { message.retry_after() },
            rates: Event::of(message).ok().flatten().map(|event| Box::new(steps_of(event.rates))),
        })
    }

    #[inline]
    pub fn of_plain(answer: PlainOk) -> Option<Self> {
        let branch = Branch::parse(answer.branch)?;
        Some(Self { branch, status: Status::OK.0, retry_after: None, rates: None })
    }

    #[inline]
    pub fn node(&self) -> NodeMark {
        self.branch.node()
    }

    pub fn shard(&self) -> ShardId {
        self.branch.shard
    }
}

impl Notifier {
    /// Starts to fetch what [`handle_answer`](Self::handle_answer) will need for this one.
    #[inline]
    pub fn expect_answer(&self, answer: &Answer) {
        self.subscriptions.table().prefetch(answer.branch.slot);
    }

    #[inline]
    pub fn handle_answer(&mut self, now: Time, answer: Answer) {
        let Answer { branch, status, retry_after, rates } = answer;
        let (slot, status) = (branch.slot, Status(status));
        let is_awaited = |subscription: &Subscription| {
            subscription.is(Flags::IN_FLIGHT) && self.signer.branch(slot, subscription) == branch
        };
        if !self.subscriptions.table().get(slot).is_some_and(is_awaited) {
            return;
        }
        let subscription = &mut self.subscriptions[slot];
        if status.is_provisional() {
            return subscription.flags.insert(Flags::PROCEEDING);
        }
        let (sent_at, is_suspect) = (subscription.sent_at(), subscription.is_suspect());
        if !subscription.is(Flags::VERIFIED) {
            if status.is_success() {
                self.hops.note_round_trip(now, subscription.via(), sent_at);
            }
        } else if subscription.transmissions > 0 {
            self.hops.note_answer(now, subscription.via(), sent_at, status, is_suspect);
        }
        if status.is_success() && rates.is_none() && self.succeed_at_once(slot) {
            return;
        }
        match status {
            _ if status.is_success() => self.succeed(now, slot, rates),
            _ if status.ends_subscription() => {
                self.recipients.count_failed(&self.subscriptions[slot]);
                self.give_up(now, slot, "refused");
            }
            Status::REQUEST_TIMEOUT => self.fail(now, slot, Failure::Silence),
            _ => self.fail(now, slot, Failure::Refused { status, retry_after }),
        }
        self.settle(now, slot);
    }

    fn succeed(&mut self, now: Time, slot: Slot, rates: Option<Box<RateSteps>>) {
        self.note_size_outcome(now, slot, None);
        if !self.subscriptions[slot].is(Flags::VERIFIED) {
            self.subscriptions.note_proven(slot);
            self.storage.log().note_verified(&self.subscriptions[slot]);
        }
        if rates.is_some() {
            self.storage.log().mark_changed(slot, &mut self.subscriptions[slot]);
        }
        let has_others = self
            .alerts
            .waiting(now, self.subscriptions.subscriber(slot), State::SetAside)
            .next()
            .is_some();
        let subscription = &mut self.subscriptions[slot];
        if self.recipients.confirm(subscription) && !has_others {
            subscription.failures = 0;
            subscription.flags.remove(Flags::SHORTENING);
        }
        subscription.deliveries.shift(State::SetAside, State::Owed);
        subscription.failed_probes = 0;
        subscription.flags.insert(Flags::VERIFIED);
        subscription.flags.remove(Flags::UNREACHABLE);
        if let Some(asked) = rates {
            let lifetime = u64::from(subscription.expires(now)) * SECOND;
            subscription.agree_rates(now, rates_of(*asked), lifetime);
        }
        self.end_transaction(slot);
    }

    /// Whatever is still in flight is owed again.
    #[inline]
    pub(crate) fn end_transaction(&mut self, slot: Slot) {
        let subscription = &mut self.subscriptions[slot];
        subscription.deliveries.shift(State::InFlight, State::Owed);
        self.wind_down.in_flight -= usize::from(subscription.is(Flags::CARRIES));
        subscription.flags.remove(
            Flags::IN_FLIGHT
                | Flags::CARRIES
                | Flags::PENDING
                | Flags::PROCEEDING
                | Flags::DIALLING
                | Flags::TRIAL
                | Flags::GZIP
                | Flags::SHORTENED
                | Flags::COPY,
        );
        subscription.wait = 0;
        self.subscriptions[slot].leave_fallback(&mut self.hops);
    }
}
