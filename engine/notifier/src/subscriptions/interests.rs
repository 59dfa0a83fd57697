//! Putting a subscription's filters into the index, and getting them out again.

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::delivery::Count;
use capcast_model::flow::Flow;
use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::Time;
use capcast_protocol::service::Services;
use smallvec::SmallVec;

use super::deliveries::Reason;
use super::filters::{Context, Filters, Selection};
use super::subscription::Flags;
use super::terms::Terms;
use crate::Notifier;
use crate::active_alerts::is_for;
use crate::slots::Slot;

impl Notifier {
    pub(crate) fn filters(&self, slot: Slot) -> Filters {
        let subscription = &self.table[slot];
        let kept = subscription.extras.as_ref().and_then(|extras| extras.filters.clone());
        let indexed = self.indexes[subscription.channel() as usize].get(slot);
        match (kept, subscription.dialog.fields().filter_id, indexed) {
            (Some(filters), ..) => filters,
            (None, "", _) | (None, _, None) => Filters::default(),
            (None, id, Some((topics, places))) => {
                Filters::plain(id, Selection { services: Services::from_bits(topics), places })
            }
        }
    }

    pub(crate) fn change_filters(
        &self,
        flow: &Flow,
        mut filters: Filters,
        terms: &mut Terms,
    ) -> Result<(Filters, Vec<String>), Refusal> {
        let policy = self.settings.policy.load();
        let (domain, gazetteer) = (&self.settings.domain, &policy.gazetteer);
        let mut context = Context { domain, gazetteer, warnings: Vec::new(), curve_vertices: 0 };
        let applied = filters.apply(std::mem::take(&mut terms.filters), &mut context);
        self.settings.quotas.surcharge(flow, context.curve_vertices / limits::VERTICES_PER_REQUEST);
        Ok(applied.map(|()| (filters, context.warnings))?)
    }

    /// Puts filters in force: what no longer fits stops waiting, and active alerts that fit are owed.
    pub(crate) fn install(&mut self, now: Time, slot: Slot, filters: Filters, reason: Reason) {
        self.jobs.forget(slot);
        let (subscription, alerts) = (&mut self.table[slot], &self.alerts);
        let (channel, selection) = (subscription.channel(), filters.selection());
        let index = &mut self.indexes[channel as usize];
        index.insert(slot, selection.services.bits(), &selection.places);
        subscription.change_extras(|extras| {
            extras.filters = filters.plain_id().is_none().then_some(filters)
        });
        subscription.deliveries.retain_owed(|entry| {
            entry.follows()
                || alerts.live(entry.alert()).is_some_and(|alert| is_for(alert, now, index, slot))
        });
        let index = &self.indexes[channel as usize];
        let fits =
            |alert: &&PreparedAlert| alert.channel == channel && is_for(alert, now, index, slot);
        let offered: SmallVec<[_; 4]> =
            alerts.offers(now).filter(fits).map(|alert| alert.id).collect();
        offered.into_iter().for_each(|id| self.owe_if_live(slot, id, reason));
    }

    pub(crate) fn owe_if_live(&mut self, slot: Slot, id: AlertId, reason: Reason) {
        let alert = self.alerts.sendable(id, self.table[slot].is(Flags::RELAY));
        if alert.is_some_and(|alert| self.may_read(slot, &alert.readers)) {
            self.owe(slot, id, reason);
        }
    }

    /// Tells whether the subscriber was not owed it, and has not had it.
    #[inline]
    pub(crate) fn owe(&mut self, slot: Slot, id: AlertId, reason: Reason) -> bool {
        let (subscription, alerts) = (&mut self.table[slot], &self.alerts);
        let is_relay = subscription.is(Flags::RELAY);
        let is_new =
            subscription.deliveries.owe(id, reason, |id| alerts.sendable(id, is_relay).is_some());
        if is_new {
            self.pending_writes.count(id, Count::Matched);
            self.owed.slots.insert(slot);
        }
        is_new
    }
}
