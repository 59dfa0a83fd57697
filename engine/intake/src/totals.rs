//! Writes each alert's delivery totals to the audit record, once they have settled.
//!
//! Totals count as settled when they stand still from one sweep to the next. If latecomers move
//! them again, they are recorded again.

use capcast_alerts::{LoadedAlert, Registry};
use capcast_model::alert::AlertId;
use capcast_model::delivery::Totals;
use capcast_monitoring::audit::{Audit, Entry};
use foldhash::HashMap;

/// Each alert's totals at the last sweep, and whether those are in the audit record.
pub struct RecordedTotals(HashMap<AlertId, (Totals, bool)>);

impl RecordedTotals {
    /// An alert of the last run is recorded again only if more of it is sent.
    pub fn restore(registry: &Registry) -> Self {
        let alerts = registry.loaded_alerts().map(|(.., loaded)| &loaded.alert);
        Self(alerts.map(|alert| (alert.id, (alert.counters.totals(), true))).collect())
    }

    pub fn sweep(&mut self, registry: &Registry, audit: &mut Audit) {
        let earlier = std::mem::take(&mut self.0);
        for (key, _, LoadedAlert { alert, .. }) in registry.loaded_alerts() {
            let totals = alert.counters.totals();
            let (is_still, was_recorded) = earlier
                .get(&alert.id)
                .map_or((false, false), |&(old, recorded)| (old == totals, recorded));
            if is_still && !was_recorded {
                audit.record(&Entry {
                    event: "delivered",
                    id: Some(alert.fingerprint),
                    alert: Some(key.to_string()),
                    totals: Some(totals),
                    latency_ms: alert.counters.progress().percentiles(),
                    ..Entry::default()
                });
            }
            self.0.insert(alert.id, (totals, is_still));
        }
    }
}
