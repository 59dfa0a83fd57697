//! Changes to the alerts, and the work that is too long for one call.
//!
//! A change starts a fan-out. Each call of `advance` then finds a slice of its recipients, enters
//! the alert as owed to each, and queues them at their next hops. Operators' questions and the
//! notices before a stop are worked off in slices too.

use capcast_model::alert::PreparedAlert;
use capcast_model::time::Time;

use crate::Notifier;
use crate::subscriptions::Reason;

impl Notifier {
    pub(crate) fn owe_relays(&mut self, now: Time, alert: &PreparedAlert) {
        for slot in self.subscriptions.relays() {
            if self.subscriptions.subscriber(slot).must_relay(alert) {
                self.recipients.owe(
                    &mut self.subscriptions,
                    slot,
                    alert,
                    Reason::Relayed,
                    &self.alerts,
                );
                self.settle(now, slot);
            }
        }
    }

    pub(crate) fn settle_relays(&mut self, now: Time) {
        self.subscriptions.relays().into_iter().for_each(|slot| self.settle(now, slot));
    }
}
