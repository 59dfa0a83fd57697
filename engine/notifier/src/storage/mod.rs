//! What the notifier has for the store, and the responses that wait until that is on disk.
//!
//! One batch is under way at a time, so the slower the disk, the more each sync carries.

mod restore;
mod subscription_log;

use std::collections::VecDeque;

use capcast_model::alert::{AlertId, RecipientListId};
use capcast_model::delivery::{Count, Counts};
use capcast_model::flow::Flow;
use capcast_model::keys::Tag;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{NOT_STORED, Reply, add_warning};
use capcast_model::time::{Moment, Time};
use capcast_protocol::sip::Message;
use capcast_records::{Replicated, Table, Write};
pub use subscription_log::SubscriptionLog;

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::{Arrival, Entry, Flags, Stage, State, Subscription};

/// After each restart a dialog's CSeq goes on this much above the stored one. It is stored again
/// halfway there, and so never goes backwards, with no write for each NOTIFY.
pub const CSEQ_STRIDE: u32 = 4096;
/// Lists of deliveries wait this long for company, unless a batch is going anyway.
const CHECKPOINT_INTERVAL: u64 = 100;

#[derive(Default)]
pub struct PendingWrites {
    pub run: u32,
    serial: u32,
    acknowledged: Lists,
    listed: Lists,
    counts: Vec<(AlertId, Counts)>,
    /// When an alert was last sent, if that is not stored yet.
    pub sent_at: Option<Time>,
    checkpoint_at: Option<Time>,
    /// The responses of the batch that is being collected, and of the one that is under way.
    collecting: Vec<Waiting>,
    under_way: Option<Vec<Waiting>>,
    /// Whether the batch that is under way went without them.
    lacks_subscriptions: bool,
    ready: VecDeque<(Flow, Vec<u8>)>,
    waiting_bytes: usize,
}

/// Dialogs' tags, end to end, for the few alerts or recipient lists that are busy at one time.
type Lists = Vec<(u32, Vec<u8>)>;

#[inline]
fn entry<T: Default>(entries: &mut Vec<(u32, T)>, id: u32) -> &mut T {
    let at = entries.iter().rposition(|(known, _)| *known == id).unwrap_or_else(|| {
        entries.push((id, T::default()));
        entries.len() - 1
    });
    &mut entries[at].1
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

impl PendingWrites {
    #[inline]
    pub fn acknowledge(&mut self, alert: AlertId, tag: Tag) {
        entry(&mut self.acknowledged, alert).extend_from_slice(&tag.0.to_be_bytes());
    }

    #[inline]
    pub fn confirm(&mut self, entry: Entry, tag: Tag) {
        self.acknowledge(entry.alert(), tag);
        if entry.is_latecomer() {
            self.count(entry.alert(), Count::Latecomer);
        }
    }

    #[inline]
    pub fn add_recipient(&mut self, recipient_list: RecipientListId, tag: Tag) {
        entry(&mut self.listed, recipient_list).extend_from_slice(&tag.0.to_be_bytes());
    }

    #[inline]
    pub fn count(&mut self, alert: AlertId, what: Count) {
        entry(&mut self.counts, alert)[what as usize] += 1;
    }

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
        for (alert, counts) in self.pending_writes.counts.drain(..) {
            let Some(alert) = self.alerts.get(alert) else { continue };
            let milliseconds =
                u64::try_from(now.date.as_millisecond() - alert.accepted_at).unwrap_or(0);
            alert.counters.add(counts, milliseconds);
            self.statistics.notifies.push((counts, milliseconds));
        }
        let (may_rewrite, pending_writes) =
            (is_sound && self.may_rewrite(), &mut self.pending_writes);
        let has_deliveries = pending_writes.sent_at.is_some()
            || !pending_writes.acknowledged.is_empty()
            || !pending_writes.listed.is_empty();
        if has_deliveries || self.subscription_log.has_work() || self.handover.has_news() {
            pending_writes.checkpoint_at.get_or_insert(now.time + CHECKPOINT_INTERVAL);
        }
        let is_due = may_rewrite
            || !pending_writes.collecting.is_empty()
            || pending_writes.checkpoint_at.is_some_and(|at| now.time >= at);
        if !is_due || pending_writes.under_way.is_some() {
            return None;
        }
        pending_writes.under_way = Some(std::mem::take(&mut pending_writes.collecting));
        pending_writes.lacks_subscriptions = !is_sound;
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
        let pending_writes = &mut self.pending_writes;
        for (alert, tags) in
            pending_writes.acknowledged.iter().filter(|_| self.settings.cluster.is_some())
        {
            writes.extend(self.alerts.get(*alert).map(|alert| {
                Write::Shared(Replicated::Acknowledged(alert.fingerprint, tags.clone()))
            }));
        }
        (pending_writes.serial, pending_writes.checkpoint_at) =
            (pending_writes.serial.wrapping_add(1), None);
        let suffix =
            [&pending_writes.run.to_be_bytes()[..], &shard, &pending_writes.serial.to_be_bytes()]
                .concat();
        for (table, lists) in [
            (Table::Acknowledgements, &mut pending_writes.acknowledged),
            (Table::RecipientLists, &mut pending_writes.listed),
        ] {
            writes.extend(lists.drain(..).map(|(id, tags)| {
                Write::Put(table.key(&[&id.to_be_bytes()[..], &suffix].concat()), tags)
            }));
        }
        writes.extend(
            pending_writes.sent_at.take().map(|at| Table::LastSent.put(&shard, &now.date_of(at))),
        );
        writes
    }

    #[inline]
    pub(crate) fn add_recipient(&mut self, recipient_list: RecipientListId, slot: Slot) {
        self.recipient_lists.add_recipient(recipient_list, slot, self.subscriptions.table());
        self.pending_writes.add_recipient(recipient_list, self.subscriptions[slot].tag());
    }

    /// Counts the outcome of the NOTIFY in flight, for each of its alerts.
    #[inline]
    pub(crate) fn count_outcome(&mut self, slot: Slot, outcome: Count) {
        let subscription = &self.subscriptions[slot];
        for entry in subscription.deliveries.with(State::InFlight) {
            self.pending_writes.count(entry.alert(), outcome);
            if matches!(outcome, Count::Confirmed) {
                self.pending_writes.confirm(entry, subscription.tag());
            }
        }
    }

    /// If the batch failed, its new subscriptions are refused after all. Refreshes stand, since
    /// refusing them would lose subscribers whom the engine can still serve.
    pub fn handle_stored(&mut self, now: Time, is_stored: bool) {
        let is_stored = is_stored && !self.pending_writes.lacks_subscriptions;
        for Waiting { slot, generation, cseq, is_new, mut flow, port, mut response } in
            self.pending_writes.under_way.take().unwrap_or_default()
        {
            self.pending_writes.waiting_bytes -= response.len();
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
                self.statistics.count_refusal(&Refusal::NotStored);
                self.release(slot);
            } else if is_latest {
                subscription.note_responded();
                self.settle(now, slot);
            }
            if let Flow::Datagram(datagram) = &mut flow {
                datagram.ends.peer.set_port(port);
            }
            self.pending_writes.ready.push_back((flow, response));
        }
    }

    /// A response whose SUBSCRIBE is now on disk. It goes before anything from `poll_transmit`.
    pub fn poll_response(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.pending_writes.ready.pop_front()
    }
}
