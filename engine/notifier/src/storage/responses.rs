//! The responses to SUBSCRIBEs that are not on disk yet.
//!
//! A 200 promises that the subscription will outlast a crash, so it is held until the batch with
//! that subscription has been synced. It is written when the request comes, since the request
//! itself is not kept.

use std::collections::VecDeque;

use capcast_model::flow::Flow;
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{NOT_STORED, Reply, add_warning};
use capcast_protocol::sip::Message;

use crate::slots::Slot;
use crate::subscriptions::{Arrival, Flags, Stage, Subscription, Table};

/// Each response passes through `collecting`, `under_way` and `ready`, in that order.
#[derive(Default)]
pub struct Responses {
    /// Those of the batch that is being collected, and of the one that the store has.
    collecting: Vec<HeldResponse>,
    under_way: Vec<HeldResponse>,
    ready: VecDeque<(Flow, Vec<u8>)>,
    /// The size of all that are not ready.
    held_bytes: usize,
}

/// The 200 to a SUBSCRIBE that is not on disk yet.
pub struct HeldResponse {
    slot: Slot,
    generation: u32,
    cseq: u32,
    is_new: bool,
    flow: Flow,
    /// A datagram may have to go to another port than it came from.
    port: u16,
    response: Vec<u8>,
}

/// What the end of its batch means for a subscription.
pub enum Stored {
    Accepted(Slot),
    /// It was new, and could not be stored.
    Refused(Slot),
    /// It has gone, or a later SUBSCRIBE has its own response waiting.
    Overtaken,
}

impl Responses {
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
        self.held_bytes += response.len();
        self.collecting.push(HeldResponse { slot, generation, cseq, is_new, flow, port, response });
    }

    /// Whether the disk has fallen so far behind that no more should be held.
    pub fn is_full(&self) -> bool {
        self.held_bytes >= limits::WAITING_RESPONSE_BYTES
    }

    pub fn is_empty(&self) -> bool {
        self.held_bytes == 0 && self.collecting.is_empty() && self.ready.is_empty()
    }

    /// Makes a response ready. If its batch failed, a new subscription is refused after all. A
    /// refresh stands, since refusing it would lose a subscriber whom the engine can still serve.
    pub fn release(&mut self, held: HeldResponse, is_stored: bool, table: &Table) -> Stored {
        let HeldResponse { slot, generation, cseq, is_new, mut flow, port, mut response } = held;
        self.held_bytes -= response.len();
        if !is_stored {
            add_warning(&mut response, NOT_STORED);
        }
        let subscription = &table[slot];
        let outcome =
            if (subscription.generation(), subscription.remote_cseq()) != (generation, cseq) {
                Stored::Overtaken
            } else if is_new && !is_stored {
                response = refusal_in_place_of(&response, &flow, subscription.tag());
                Stored::Refused(slot)
            } else {
                Stored::Accepted(slot)
            };
        if let Flow::Datagram(datagram) = &mut flow {
            datagram.ends.peer.set_port(port);
        }
        self.ready.push_back((flow, response));
        outcome
    }

    pub fn pop_ready(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.ready.pop_front()
    }

    pub(super) fn need_batch(&self) -> bool {
        !self.collecting.is_empty()
    }

    pub(super) fn begin_batch(&mut self) {
        self.under_way = std::mem::take(&mut self.collecting);
    }

    pub(super) fn end_batch(&mut self) -> Vec<HeldResponse> {
        std::mem::take(&mut self.under_way)
    }
}

/// The 200 has all the headers that a response takes from its request, and so can stand in for it.
fn refusal_in_place_of(confirmation: &[u8], flow: &Flow, tag: Tag) -> Vec<u8> {
    let mut refusal = Vec::new();
    Message::parse(confirmation)
        .map(|echo| Reply::from(Refusal::NotStored).write(&mut refusal, &echo, flow, tag));
    refusal
}
