//! A subscription as it is stored, and as it is restored.
//!
//! The same record goes to the log on disk and to the other nodes of a cluster. It has the dialog,
//! the flow and the filters, but not what was delivered, which is stored with each alert.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use capcast_model::flow::Flow;
use capcast_model::keys::Tag;
use capcast_model::time::{Moment, SECOND, Time};
use capcast_records::{FlowRecord, SubscriptionRecord, Traits};

use super::Subscriptions;
use super::dialog::Fields;
use super::filters::Filters;
use super::flags::{Accepts, Flags};
use super::pacing::{rates_of, steps_of};
use super::path::is_last_hop_udp;
use super::subscription::Subscription;
use crate::next_hops::NextHops;
use crate::slots::Slot;

/// Gives a stored dialog its flow, and tells whether that can be sent on yet.
pub type FlowFor<'f> = dyn FnMut(&FlowRecord) -> (Flow, bool) + 'f;

impl Subscriptions {
    /// The record borrows its routes from `routes`, where they are written out.
    pub fn record<'a>(
        &'a self,
        now: Moment,
        slot: Slot,
        run: u32,
        hops: &'a NextHops,
        routes: &'a mut String,
    ) -> SubscriptionRecord<'a> {
        let subscription = &self.table[slot];
        let rates = subscription.rates().map(|control| control.rates()).unwrap_or_default();

        SubscriptionRecord {
            run,
            local_cseq: subscription.local_cseq,
            remote_cseq: subscription.remote_cseq,
            remote_branch: subscription.remote_branch,
            expires: now.date_of(Time(u64::from(subscription.deadline) * SECOND)),
            dialog: text_of(subscription.dialog.fields(), routes),
            flow: record_of(hops[subscription.hop].flow(), self.peer(slot, hops)),
            is_verified: subscription.is(Flags::VERIFIED),
            credit: subscription.credit,
            is_for_drills: subscription.is(Flags::DRILLS),
            is_secure: subscription.is(Flags::SECURE),
            is_strict: subscription.is(Flags::STRICT_ROUTING),
            accepts: subscription.accepts.parts(),
            rates: steps_of(rates),
            account: subscription.account().map(|name| &**name),
            filters: self.filters(slot).records(),
            traits: Some(Traits {
                is_last_hop_udp: subscription.is(Flags::LAST_HOP_UDP),
                is_relay: subscription.is(Flags::RELAY),
            }),
        }
    }

    /// Gives a stored dialog a slot. Its filters have yet to be set.
    pub fn restore(
        &mut self,
        now: Moment,
        tag: Tag,
        mut record: SubscriptionRecord,
        (flow, is_up): (Flow, bool),
        hops: &mut NextHops,
    ) -> anyhow::Result<(Slot, Filters)> {
        let (filters, is_whole) = Filters::restore(
            std::mem::take(&mut record.filters),
            &self.settings.policy.load().gazetteer,
        );
        let fields = fields_of(&record, filters.plain_id().unwrap_or_default());
        let dialog =
            self.dialogs.make(fields).ok().context("the store has a dialog that is too large")?;

        let (slot, hop) = (self.table.occupy(tag), hops.acquire(&flow, fields.routes.text));
        hops.set_down(hop, !is_up);
        self.set_hop(slot, hop, &flow, record.flow.peer);
        if !flow.ends().trusted {
            self.settings.quotas.subscriptions.add(record.flow.peer.ip());
        }
        self.table[slot].dialog = dialog;
        restore_state(now, &record, &mut self.table[slot]);
        // One whose address has left the gazetteer is ended, so that its client finds out.
        let expires = Time(now.time_at(record.expires).0 / SECOND * SECOND);
        self.set_deadline(slot, if is_whole { expires } else { now.time });
        Ok((slot, filters))
    }
}

fn record_of(flow: &Flow, peer: SocketAddr) -> FlowRecord<'_> {
    let redial = if let Flow::Stream(link) = flow { link.redial.get() } else { None };
    FlowRecord {
        transport: flow.transport().lower(),
        local: flow.ends().local,
        peer,
        redial: redial.map(|redial| (redial.address, &*redial.host)),
    }
}

fn text_of<'a>(fields: Fields<'a>, routes: &'a mut String) -> [&'a str; 8] {
    routes.clear();
    fields.routes.for_each_piece(fields.remote_tag, |piece| routes.push_str(piece));
    [
        fields.remote_target,
        fields.remote_uri[0],
        fields.remote_uri[1],
        fields.remote_tag,
        fields.call_id,
        routes,
        fields.local_uri,
        fields.event_id,
    ]
}

fn fields_of<'a>(record: &SubscriptionRecord<'a>, filter_id: &'a str) -> Fields<'a> {
    let [remote_target, uri_start, uri_end, remote_tag, call_id, routes, local_uri, event_id] =
        record.dialog;
    let remote_uri = [uri_start, uri_end];
    Fields {
        remote_target,
        remote_uri,
        remote_tag,
        call_id,
        routes: routes.into(),
        local_uri,
        event_id,
        filter_id,
    }
}

fn restore_state(now: Moment, record: &SubscriptionRecord, subscription: &mut Subscription) {
    subscription.set_sent_at(now.time);
    (subscription.credit, subscription.local_cseq) = (record.credit, record.local_cseq);
    (subscription.remote_cseq, subscription.remote_branch) =
        (record.remote_cseq, record.remote_branch);
    let (media_type, multipart, gzip) = record.accepts;
    subscription.accepts = Accepts::new(media_type, multipart, gzip);
    // Older records do not say what the last hop is.
    let by_contact = || is_last_hop_udp(subscription.dialog.fields(), None);
    let flags = [
        (Flags::LAST_HOP_UDP, record.traits.map_or_else(by_contact, |it| it.is_last_hop_udp)),
        (Flags::VERIFIED, record.is_verified),
        (Flags::DRILLS, record.is_for_drills),
        (Flags::SECURE, record.is_secure),
        (Flags::STRICT_ROUTING, record.is_strict),
    ];
    flags.into_iter().for_each(|(flag, on)| subscription.flags.set(flag, on));
    subscription.change_extras(|extras| extras.account = record.account.map(Arc::from));
    subscription.agree_rates(
        now.time,
        rates_of(record.rates),
        now.time_at(record.expires) - now.time,
    );
}
