//! The rules for a SUBSCRIBE: whether it is new, a refresh or a retransmission, whether it is
//! accepted, and what it then changes.
//!
//! No server transaction is stored. The dialog's last CSeq and branch show a retransmission, and
//! its response is written again.

use std::hash::BuildHasher;
use std::sync::Arc;

use capcast_model::alert::Channel;
use capcast_model::flow::Flow;
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{Outcome, Reply};
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::{CATCH_UP, Defect, Name, Request};

use super::Subscriptions;
use super::admission::Load;
use super::dialog::{Dialog, Fields};
use super::filters::{Context, Filters};
use super::flags::Flags;
use super::subscription::{Stage, Subscription};
use super::terms::{Terms, route_set};
use crate::next_hops::{NextHops, first_route};
use crate::slots::Slot;

/// A request, with all that came with it.
#[derive(Clone, Copy)]
pub struct Arrival<'r, 'a> {
    pub now: Time,
    /// The flow that it came on.
    pub source: &'r Flow,
    /// The flow that NOTIFYs are to take.
    pub flow: &'r Flow,
    pub request: &'r Request<'r, 'a>,
    pub tag: Tag,
    pub account: Option<&'r Arc<str>>,
}

impl Arrival<'_, '_> {
    pub fn asks_to_relay(self) -> bool {
        !self.flow.is_datagram()
            && self.request.message.list(Name::Supported).any(|tag| tag == CATCH_UP)
    }
}

/// What a SUBSCRIBE is to the dialog that it names.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// It may replace a subscription with the same Call-ID and tag, whose client is starting over.
    New {
        replaced: Option<Slot>,
    },
    Refresh(Slot),
    Retransmission(Slot),
}

/// A SUBSCRIBE that has passed its checks, and what it is to change.
pub struct Checked<'a> {
    pub terms: Terms<'a>,
    pub dialog: Dialog,
    /// `None` keeps the filters as they are.
    pub filters: Option<Filters>,
    pub warnings: Vec<String>,
}

impl Subscriptions {
    /// Whether a CANCEL names the latest SUBSCRIBE of some dialog.
    pub fn has_transaction(&self, Arrival { request, tag, .. }: Arrival) -> bool {
        let known = self.table.find(tag, request.call_id, request.sender_tag());
        known.is_some_and(|slot| is_latest(&self.table[slot], request))
    }

    pub fn purpose_of(&self, arrival: Arrival) -> Result<Purpose, Refusal> {
        let Arrival { flow, request, tag, account, .. } = arrival;
        let known = self.table.find(tag, request.call_id, request.sender_tag());
        if request.to.tag().is_some_and(|given| known.is_none() || Tag::parse(given) != Some(tag)) {
            return Err(Refusal::NoSubscription);
        }
        let Some(slot) = known else { return Ok(Purpose::New { replaced: None }) };
        let (subscription, in_dialog) = (&self.table[slot], request.to.tag().is_some());
        let is_active = subscription.stage == Stage::Active;
        match in_dialog {
            _ if is_latest(subscription, request) => Ok(Purpose::Retransmission(slot)),
            _ if is_active && subscription.account() != account => Err(Refusal::NoSubscription),
            true if subscription.is(Flags::SECURE) && !flow.is_protected() => {
                Err(Refusal::Downgrade)
            }
            true if !is_active => Err(Refusal::NoSubscription),
            false if request.cseq == subscription.remote_cseq => Err(Refusal::Merged),
            _ if request.cseq <= subscription.remote_cseq => Err(Refusal::OutOfOrder),
            true => Ok(Purpose::Refresh(slot)),
            false => Ok(Purpose::New { replaced: known }),
        }
    }

    /// If it passes, it has been counted against its quota and must be [inserted](Self::insert).
    pub fn check_new<'a>(
        &mut self,
        arrival: Arrival<'_, 'a>,
        load: Load,
    ) -> Result<Checked<'a>, Refusal> {
        let Arrival { now, flow, request, .. } = arrival;
        self.check_room(now, flow, load)?;
        let (mut terms, routes) =
            (Terms::read(request.message, &self.settings)?, route_set(request.message)?);
        let mut filters = Filters::default();
        let warnings = self.change_filters(flow, &mut filters, &mut terms)?;
        let dialog = self.dialogs.make(Fields {
            remote_target: terms.remote_target.ok_or(Defect::Missing(Name::Contact))?,
            routes: routes.as_str().into(),
            local_uri: request.to.uri,
            remote_uri: ["", request.from.uri],
            remote_tag: request.sender_tag(),
            call_id: request.call_id,
            event_id: terms.event.id,
            filter_id: filters.plain_id().unwrap_or_default(),
        })?;
        self.count_against_quota(flow)?;
        Ok(Checked { terms, dialog, filters: Some(filters), warnings })
    }

    /// Gives a new dialog its slot. Its filters have yet to be set, and its terms to be taken.
    pub fn insert(&mut self, arrival: Arrival, dialog: Dialog, hops: &mut NextHops) -> Slot {
        let Arrival { flow, request, tag, account, .. } = arrival;
        let slot = self.table.occupy(tag);
        let subscription = &mut self.table[slot];
        let is_strict = first_route(dialog.fields().routes.text)
            .is_some_and(|route| route.params.get("lr").is_none());
        subscription.dialog = dialog;
        subscription.flags.set(Flags::STRICT_ROUTING, is_strict);
        subscription.flags.set(Flags::DRILLS, Channel::of(&request.uri) == Channel::Drills);
        subscription.flags.set(Flags::SECURE, request.uri.secure);
        subscription.change_extras(|extras| extras.account = account.cloned());
        self.admission.set_unproven(subscription, flow.can_amplify());
        self.join_flow(arrival, slot, hops);
        slot
    }

    /// Whether a SUBSCRIBE with this dialog's names but no To tag is meant as its refresh, as some
    /// phones send them.
    pub fn is_continued_by(&self, slot: Slot, arrival: Arrival) -> bool {
        let subscription = &self.table[slot];
        subscription.stage == Stage::Active
            && subscription.channel() == Channel::of(&arrival.request.uri)
    }

    /// Makes a new dialog for that one. It keeps the slot, the deliveries and the places on recipient
    /// lists, so that the subscriber misses the end of nothing that it has had.
    pub fn replace(
        &mut self,
        arrival: Arrival,
        old: Slot,
        dialog: Dialog,
        hops: &mut NextHops,
    ) -> Slot {
        let kept = (self.table[old].generation, std::mem::take(&mut self.table[old].deliveries));
        self.remove(old, hops);
        let slot = self.insert(arrival, dialog, hops);
        assert_eq!(slot, old, "the slot that was freed last is filled first");
        let subscription = &mut self.table[slot];
        (subscription.generation, subscription.deliveries) = kept;
        subscription.try_afresh();
        slot
    }

    /// Changes nothing, since a refresh that is refused must not (RFC 3261 §12.2.2).
    pub fn check_refresh<'a>(
        &mut self,
        arrival: Arrival<'_, 'a>,
        slot: Slot,
    ) -> Result<Checked<'a>, Refusal> {
        let mut terms = Terms::read(arrival.request.message, &self.settings)?;
        let old = self.table[slot].dialog.fields();
        if terms.event.id != old.event_id {
            return Err(Refusal::SecondSubscription);
        }
        let mut filters = (!terms.filters.is_empty()).then(|| self.filters(slot));
        let warnings = match &mut filters {
            Some(filters) => self.change_filters(arrival.flow, filters, &mut terms)?,
            None => Vec::new(),
        };
        let remote_target = terms.remote_target.unwrap_or(old.remote_target);
        let filter_id =
            filters.as_ref().map_or(old.filter_id, |new| new.plain_id().unwrap_or_default());
        let dialog = self.dialogs.make(Fields { remote_target, filter_id, ..old })?;
        Ok(Checked { terms, dialog, filters, warnings })
    }

    /// Whether a refresh has another Contact or another flow, which must then be verified again.
    pub fn has_moved(&self, slot: Slot, terms: &Terms, flow: &Flow, hops: &NextHops) -> bool {
        let old = self.table[slot].dialog.fields().remote_target;
        terms.remote_target.is_some_and(|new| new != old) || !self.is_on(slot, flow, hops)
    }

    /// A refresh shows that the subscriber is there, so everything is tried afresh.
    pub fn refresh(&mut self, slot: Slot, dialog: Dialog) {
        let subscription = &mut self.table[slot];
        subscription.dialog = dialog;
        subscription.try_afresh();
    }

    /// Takes the terms of its latest SUBSCRIBE. With no lifetime, the caller has to end it.
    pub fn take_terms(&mut self, Arrival { now, request, .. }: Arrival, slot: Slot, terms: &Terms) {
        let (subscription, lifetime) = (&mut self.table[slot], u64::from(terms.expires) * SECOND);
        (subscription.remote_cseq, subscription.remote_branch) =
            (request.cseq, branch_hash(request));
        subscription.accepts = terms.accepts;
        subscription.agree_rates(now, terms.event.rates, lifetime);
        if lifetime > 0 {
            self.set_deadline(slot, now + lifetime);
        }
    }

    /// Writes the 200. What it leaves of the request's allowance pays for NOTIFYs.
    pub fn write_response(
        &mut self,
        arrival: Arrival,
        slot: Slot,
        warnings: Vec<String>,
        hops: &NextHops,
        out: &mut Vec<u8>,
    ) {
        let (Arrival { now, source, request, tag, .. }, subscription) =
            (arrival, &self.table[slot]);
        let outcome = Outcome::Subscribed {
            expires: subscription.expires(now),
            contact: subscription.contact(&hops[subscription.hop]),
            is_relay: subscription.is(Flags::RELAY),
        };
        let written = Reply { outcome, warnings }.write(out, request.message, source, tag);
        if source.is_datagram() && self.is_on(slot, arrival.flow, hops) {
            let earned =
                (limits::AMPLIFICATION * request.message.bytes().len()).saturating_sub(written);
            let subscription = &mut self.table[slot];
            subscription.credit =
                subscription.credit.saturating_add(earned.try_into().unwrap_or(u16::MAX));
            // A repeated SUBSCRIBE earns a repeated NOTIFY.
            if subscription.is(Flags::IN_FLIGHT) && !subscription.is(Flags::VERIFIED) {
                subscription.wait = 0;
            }
        }
    }

    /// Applies the request's filter set, and gives warnings. Curved shapes count as more requests.
    fn change_filters(
        &self,
        flow: &Flow,
        filters: &mut Filters,
        terms: &mut Terms,
    ) -> Result<Vec<String>, Refusal> {
        let policy = self.settings.policy.load();
        let (domain, gazetteer) = (&self.settings.domain, &policy.gazetteer);
        let mut context = Context { domain, gazetteer, warnings: Vec::new(), curve_vertices: 0 };
        let applied = filters.apply(std::mem::take(&mut terms.filters), &mut context);
        self.settings.quotas.surcharge(flow, context.curve_vertices / limits::VERTICES_PER_REQUEST);
        Ok(applied.map(|()| context.warnings)?)
    }
}

fn is_latest(subscription: &Subscription, request: &Request) -> bool {
    (subscription.remote_cseq, subscription.remote_branch) == (request.cseq, branch_hash(request))
}

fn branch_hash(request: &Request) -> u32 {
    foldhash::fast::FixedState::default().hash_one(request.branch()) as u32
}
