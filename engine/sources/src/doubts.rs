//! Alerts whose end a relay may have missed.
//!
//! A new subscription is not sent the Cancels of what an earlier one had, unless the upstream
//! agrees to catch up. Another maker's notifier only sends what is in force. What it no longer
//! sends may have been cancelled or merely withdrawn, and a false all-clear is worse than a stale
//! warning. So nothing is ended, and a person is told.

use std::sync::Arc;
use std::time::{Duration, Instant};

use capcast_model::alert::{Channel, Fingerprint};
use capcast_monitoring::metrics::METRICS;
use foldhash::HashMap;

use crate::Context;

/// A notifier sends what is in force a little at a time, five seconds apart.
const QUIET_PERIOD: Duration = Duration::from_secs(12);

#[derive(Default)]
pub struct Doubts {
    /// What was in force here when the subscription began, and has not come again, with its name.
    alerts: HashMap<Fingerprint, String>,
    /// Since when the subscription has brought none of them. `None` while there is none.
    quiet_since: Option<Instant>,
    is_reported: bool,
}

impl Doubts {
    pub fn begin(&mut self, context: &Context, channel: Channel) {
        // Another relay's alerts are not expected here, and it may well bring the ends of ours.
        let relays = context.all.load();
        let is_alone =
            relays.iter().filter(|it| it.publisher == context.relay.publisher).count() == 1;
        *self = Self::default();
        self.alerts.extend(in_force(context, channel).filter(|_| is_alone).unwrap_or_default());
    }

    pub fn note_subscribed(&mut self) {
        self.quiet_since = Some(Instant::now());
    }

    pub fn note_catching_up(&mut self) {
        self.alerts.clear();
    }

    pub fn note_alert(&mut self, alert: Fingerprint) {
        if self.alerts.remove(&alert).is_some() && !self.is_reported {
            self.note_subscribed();
        }
    }

    pub fn report(&mut self, context: &Context, channel: Channel) {
        let is_due = self.quiet_since.is_some_and(|since| since.elapsed() >= QUIET_PERIOD);
        if is_due
            && !self.alerts.is_empty()
            && let Some(in_force) = in_force(context, channel)
        {
            self.alerts.retain(|alert, _| in_force.contains_key(alert));
            if !std::mem::replace(&mut self.is_reported, true) {
                for alert in self.alerts.values() {
                    let relay = &context.relay.name;
                    tracing::warn!(
                        relay,
                        alert,
                        "an alert is in force here, but no longer upstream"
                    );
                }
            }
        }
        let count = if self.is_reported { self.alerts.len() } else { 0 };
        if !context.is_stopped() {
            let labels = [("relay", context.relay.name.clone())];
            METRICS.relay_alerts_in_doubt.get_or_create(&labels).set(count as i64);
        }
    }
}

/// `None` if the intake is too busy to say.
fn in_force(context: &Context, channel: Channel) -> Option<HashMap<Fingerprint, String>> {
    let relay = Arc::clone(&context.relay);
    context.intake.ask_and_wait(move |intake| intake.in_force_from(&relay.publisher, channel)).ok()
}
