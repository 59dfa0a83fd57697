//! Handing changes to the store, and restoring them after a restart.
//!
//! A batch has the deliveries since the last one, a page of the subscription log, and the news for
//! other nodes. When it is on disk, the responses that waited for it are let out.

use capcast_model::keys::Tag;
use capcast_model::time::{Moment, Time};
use capcast_records::SubscriptionRecord;

use crate::Notifier;
use crate::slots::Slot;
use crate::subscriptions::{Filters, FlowFor};

impl Notifier {
    /// Its filters have yet to be installed.
    pub(crate) fn restore_one(
        &mut self,
        now: Moment,
        tag: Tag,
        record: SubscriptionRecord,
        flow_for: &mut FlowFor,
        paced_until: Time,
    ) -> anyhow::Result<(Slot, Filters)> {
        let (flow, is_relay) =
            (flow_for(&record.flow), record.traits.is_some_and(|it| it.is_relay));
        let (slot, filters) = self.subscriptions.restore(now, tag, record, flow, &mut self.hops)?;
        self.subscriptions[slot].pace_until(paced_until);
        self.subscription_log.add(&mut self.subscriptions[slot]);
        if is_relay {
            self.subscriptions.admit_relay(slot, &self.hops, self.alerts.newest());
        }
        Ok((slot, filters))
    }
}
