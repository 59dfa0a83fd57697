//! Responses to NOTIFYs.
//!
//! An answer may arrive on any shard, or on another node. It is cut down to the few things that
//! matter and sent to the shard that its branch names. There it counts only if its branch is
//! exactly that of the NOTIFY in flight.

use capcast_model::flow::ShardId;
use capcast_model::node::NodeMark;
use capcast_model::time::Time;
use capcast_protocol::sip::{Event, Message, PlainOk, Status};

use super::Transactions;
use super::branch::Branch;
use super::failure::Failure;
use super::form::note_size_outcome;
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::NextHops;
use crate::recipients::Recipients;
use crate::slots::Slot;
use crate::subscriptions::{Flags, RateSteps, State, Subscription, Subscriptions, steps_of};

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

    // Inlined into the shard's reading, this takes nearly twice the instructions.
    #[inline(never)]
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

    /// The slot that it claims to be for, which may not even exist.
    #[inline]
    pub(crate) fn slot(&self) -> Slot {
        self.branch.slot
    }
}

/// How a final response ends its transaction.
pub enum Ending {
    /// With the rates that it asks for, if it has any.
    Success(Option<Box<RateSteps>>),
    Failure(Failure),
    /// The subscription ends too (RFC 6665 §4.2.2).
    Rejection,
}

impl Transactions {
    /// Matches an answer to its NOTIFY, and tells the next hop of it. Gives `None` for one that is
    /// provisional, late or forged.
    #[inline(always)]
    pub fn take_answer(
        &self,
        now: Time,
        answer: Answer,
        subscriptions: &mut Subscriptions,
        hops: &mut NextHops,
    ) -> Option<Ending> {
        let Answer { branch, status, retry_after, rates } = answer;
        let (slot, status) = (branch.slot, Status(status));
        let is_awaited =
            |it: &&Subscription| it.is(Flags::IN_FLIGHT) && self.signer.branch(slot, it) == branch;
        let subscription = subscriptions.table().get(slot).filter(is_awaited)?;
        if status.is_provisional() {
            subscriptions[slot].flags.insert(Flags::PROCEEDING);
            return None;
        }
        let (via, sent_at) = (subscription.via(), subscription.sent_at());
        if !subscription.is(Flags::VERIFIED) {
            if status.is_success() {
                hops.note_round_trip(now, via, sent_at);
            }
        } else if subscription.transmissions > 0 {
            hops.note_answer(now, via, sent_at, status, subscription.is_suspect());
        }
        Some(match status {
            _ if status.is_success() => Ending::Success(rates),
            _ if status.ends_subscription() => Ending::Rejection,
            Status::REQUEST_TIMEOUT => Ending::Failure(Failure::Silence),
            _ => Ending::Failure(Failure::Refused { status, retry_after }),
        })
    }

    /// Ends a transaction that has had a 2xx, which shows that the subscriber is there.
    pub fn succeed(
        &mut self,
        now: Time,
        slot: Slot,
        subscriptions: &mut Subscriptions,
        alerts: &ActiveAlerts,
        hops: &mut NextHops,
        recipients: &mut Recipients,
    ) {
        let subscriber = subscriptions.subscriber(slot);
        note_size_outcome(now, &subscriber, &hops[subscriber.hop()], alerts, None);
        let has_failed_others = alerts.waiting(now, subscriber, State::SetAside).next().is_some();
        let subscription = &mut subscriptions[slot];
        // An empty NOTIFY, or another alert, says nothing about an alert that has failed.
        if recipients.confirm(subscription) && !has_failed_others {
            subscription.failures = 0;
            subscription.flags.remove(Flags::SHORTENING);
        }
        subscription.deliveries.shift(State::SetAside, State::Owed);
        subscription.failed_probes = 0;
        subscription.flags.insert(Flags::VERIFIED);
        subscription.flags.remove(Flags::UNREACHABLE);
        self.end(subscription, hops);
    }
}
