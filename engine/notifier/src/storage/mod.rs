//! What the notifier has for the store, and the responses that wait until that is on disk.
//!
//! One batch is under way at a time, so the slower the disk, the more each sync carries.

mod restore;
mod subscription_log;

use std::collections::VecDeque;

use capcast_model::flow::Flow;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{NOT_STORED, Reply, add_warning};
use capcast_model::time::{Moment, Time};
use capcast_protocol::sip::Message;
use capcast_records::{Replicated, Write};
pub use subscription_log::SubscriptionLog;

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::{Arrival, Flags, Stage, Subscription};

/// After each restart a dialog's CSeq goes on this much above the stored one. It is stored again
/// halfway there, and so never goes backwards, with no write for each NOTIFY.
pub const CSEQ_STRIDE: u32 = 4096;
/// Lists of deliveries wait this long for company, unless a batch is going anyway.
const CHECKPOINT_INTERVAL: u64 = 100;

#[derive(Default)]
pub struct Storage {
    pub run: u32,
    serial: u32,
    checkpoint_at: Option<Time>,
    /// The responses of the batch that is being collected, and of the one that is under way.
    collecting: Vec<Waiting>,
    under_way: Option<Vec<Waiting>>,
    /// Whether the batch that is under way went without them.
    lacks_subscriptions: bool,
    ready: VecDeque<(Flow, Vec<u8>)>,
    waiting_bytes: usize,
}

/// The 200 to a SUBSCRIBE that is not on disk yet.
pub struct Waiting {
    pub slot: Slot,
    pub generation: u32,
    pub cseq: u32,
    pub is_new: bool,
    pub flow: Flow,
    /// A datagram may have to go to another port than it came from.
    pub port: u16,
    pub response: Vec<u8>,
}

impl Storage {
    pub fn hold(
        &mut self,
        arrival: Arrival,
        slot: Slot,
        subscription: &mut Subscription,
        is_new: bool,
        response: Vec<u8>,
    ) {
        subscription.flags.insert(Flags::UNSTORED);
        // Alerts for a subscriber who has merely refreshed do not wait for the disk.
        if is_new || !subscription.is(Flags::VERIFIED) || subscription.stage() != Stage::Active {
            subscription.flags.insert(Flags::HELD_BACK);
        }
        let (request, flow, generation) =
            (arrival.request, arrival.source.clone(), subscription.generation());
        let (cseq, port) = (request.cseq, request.via.response_address(flow.ends().peer).port());
        self.waiting_bytes += response.len();
        self.collecting.push(Waiting { slot, generation, cseq, is_new, flow, port, response });
    }

    pub fn next(&self) -> Option<Time> {
        self.checkpoint_at.filter(|_| self.under_way.is_none())
    }

    pub fn is_overloaded(&self) -> bool {
        self.waiting_bytes >= capcast_model::limits::WAITING_RESPONSE_BYTES
    }

    pub fn holds_responses(&self) -> bool {
        self.waiting_bytes > 0 || !self.collecting.is_empty() || !self.ready.is_empty()
    }
}

impl Notifier {
    /// The next batch for the store, whose outcome goes to [`handle_stored`](Self::handle_stored).
    ///
    /// Unless the store `is_sound`, changes to subscriptions stay here, where each takes four bytes
    /// however often it is made.
    pub fn poll_writes(&mut self, now: Moment, is_sound: bool) -> Option<Vec<Write>> {
        self.recipients.publish_counts(now, &self.alerts, |counts, milliseconds| {
            self.monitoring.statistics().notifies.push((counts, milliseconds))
        });
        let (may_rewrite, storage) = (is_sound && self.may_rewrite(), &mut self.storage);
        let has_deliveries = !self.recipients.pending_writes().is_empty();
        if has_deliveries || self.subscription_log.has_work() || self.handover.has_news() {
            storage.checkpoint_at.get_or_insert(now.time + CHECKPOINT_INTERVAL);
        }
        let is_due = may_rewrite
            || !storage.collecting.is_empty()
            || storage.checkpoint_at.is_some_and(|at| now.time >= at);
        if !is_due || storage.under_way.is_some() {
            return None;
        }
        storage.under_way = Some(std::mem::take(&mut storage.collecting));
        storage.lacks_subscriptions = !is_sound;
        Some(if is_sound { self.take_writes(now) } else { self.take_deliveries(now) })
    }

    /// All that is not stored yet, whether or not it is due.
    pub fn take_writes(&mut self, now: Moment) -> Vec<Write> {
        let mut writes = self.take_deliveries(now);
        self.take_page(now, &mut writes);
        // A claim comes after its dialog's record, since whoever hears it lets the dialog go.
        writes.extend(self.handover.take_news().map(Write::Shared));
        writes
    }

    fn take_deliveries(&mut self, now: Moment) -> Vec<Write> {
        let (mut writes, shard) = (Vec::new(), self.signer.shard().to_be_bytes());
        let storage = &mut self.storage;
        for (alert, tags) in self
            .recipients
            .pending_writes()
            .acknowledged()
            .iter()
            .filter(|_| self.settings.cluster.is_some())
        {
            writes.extend(self.alerts.get(*alert).map(|alert| {
                Write::Shared(Replicated::Acknowledged(alert.fingerprint, tags.clone()))
            }));
        }
        (storage.serial, storage.checkpoint_at) = (storage.serial.wrapping_add(1), None);
        let suffix =
            [&storage.run.to_be_bytes()[..], &shard, &storage.serial.to_be_bytes()].concat();
        self.recipients.pending_writes().drain_into(now, self.signer.shard(), &suffix, &mut writes);
        writes
    }

    /// If the batch failed, its new subscriptions are refused after all. Refreshes stand, since
    /// refusing them would lose subscribers whom the engine can still serve.
    pub fn handle_stored(&mut self, now: Time, is_stored: bool) {
        let is_stored = is_stored && !self.storage.lacks_subscriptions;
        for Waiting { slot, generation, cseq, is_new, mut flow, port, mut response } in
            self.storage.under_way.take().unwrap_or_default()
        {
            self.storage.waiting_bytes -= response.len();
            let subscription = &mut self.subscriptions[slot];
            let is_latest =
                (subscription.generation(), subscription.remote_cseq()) == (generation, cseq);
            if !is_stored {
                add_warning(&mut response, NOT_STORED);
            }
            if is_latest && is_new && !is_stored {
                let (confirmation, tag) = (std::mem::take(&mut response), subscription.tag());
                // It has all the headers that a response takes from its request.
                Message::parse(&confirmation).map(|echo| {
                    Reply::from(Refusal::NotStored).write(&mut response, &echo, &flow, tag)
                });
                self.monitoring.statistics().count_refusal(&Refusal::NotStored);
                self.release(slot);
            } else if is_latest {
                subscription.note_responded();
                self.settle(now, slot);
            }
            if let Flow::Datagram(datagram) = &mut flow {
                datagram.ends.peer.set_port(port);
            }
            self.storage.ready.push_back((flow, response));
        }
    }

    /// A response whose SUBSCRIBE is now on disk. It goes before anything from `poll_transmit`.
    pub fn poll_response(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.storage.ready.pop_front()
    }
}
