//! Telling people when subscribers who should have an alert do not.
//!
//! The shards count who is still owed what. Each sweep turns that into metrics, into sentences for
//! the status, and into audit entries. A publisher is warned of what is known when its alert comes.

use std::collections::BTreeMap;
use std::sync::Arc;

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::delivery::{Owed, Shortfall, Verdict, owed};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_monitoring::audit::Entry;
use capcast_monitoring::metrics::METRICS;
use foldhash::HashMap;

use crate::Intake;

/// For the status: where subscribers are overdue, as the intake last found.
pub type OverdueSentences = Arc<arc_swap::ArcSwap<Vec<String>>>;

/// What the last sweep found, for each alert that fell short.
#[derive(Default)]
pub struct Shortfalls(HashMap<AlertId, Seen>);

#[derive(Clone, Default)]
struct Seen {
    owed: Vec<Owed>,
    lost: u64,
    /// How many were overdue when that was last recorded.
    recorded_overdue: u64,
}

impl Intake {
    /// On all nodes.
    pub(crate) fn shortfall(&self, alert: &PreparedAlert) -> Shortfall {
        let mut shortfall = alert.counters.shortfall();
        if let Some(sharing) = &self.sharing {
            sharing.cluster().add_shortfall(alert.fingerprint, &mut shortfall);
        }
        shortfall
    }

    /// Before the registry's sweep.
    pub(crate) fn report_shortfalls(&mut self, now: Time) {
        let (mut earlier, mut here) = (std::mem::take(&mut self.shortfalls.0), Vec::new());
        for (key, record, loaded) in self.registry.loaded_alerts() {
            let (alert, before) =
                (&loaded.alert, earlier.remove(&loaded.alert.id).unwrap_or_default());
            let Shortfall { mut owed, lost, .. } = alert.counters.shortfall();
            let mut audit = |event, cause| {
                let (id, alert) = (Some(alert.fingerprint), Some(key.to_string()));
                self.context.audit.record(&Entry {
                    event,
                    id,
                    alert,
                    cause: Some(cause),
                    ..Entry::default()
                })
            };
            // Those who had an earlier message are owed an Update or a Cancel even after its end.
            let has_expired = match alert.heading.supersedes() {
                true => now >= loaded.remove_at,
                false => alert.audiences.iter().all(|audience| audience.until <= now),
            };
            if has_expired && record.is_live() && !before.owed.is_empty() {
                audit(
                    "missed",
                    format!(
                        "it ended before it reached {}",
                        describe(&before.owed, |it| it.subscribers)
                    ),
                );
            }
            owed.retain(|_| record.is_live() && !has_expired);
            let mut recorded_overdue = if owed.is_empty() { 0 } else { before.recorded_overdue };
            // Shards count at different moments, so the first number may be only a part.
            let is_steady = recorded_overdue == 0 || overdue(&owed) == overdue(&before.owed);
            if is_steady && overdue(&owed) > recorded_overdue + recorded_overdue / 10 {
                recorded_overdue = overdue(&owed);
                audit(
                    "overdue",
                    format!("it has yet to reach {}", describe(&owed, |it| it.overdue)),
                );
            }
            if lost > before.lost {
                audit(
                    "missed",
                    format!(
                        "{} ended before confirming it",
                        counted(lost - before.lost, "subscription")
                    ),
                );
            }
            here.extend(owed.iter().cloned());
            if !owed.is_empty() || lost > 0 {
                self.shortfalls.0.insert(alert.id, Seen { owed, lost, recorded_overdue });
            }
        }
        let here = owed::sum(here);
        self.set_delivery_metrics(now, &here);
        let elsewhere = self.sharing.iter().flat_map(|sharing| sharing.cluster().owed_elsewhere());
        self.context
            .overdue
            .store(Arc::new(problems(owed::sum(here.into_iter().chain(elsewhere)))));
    }

    fn set_delivery_metrics(&self, now: Time, owed: &[Owed]) {
        let labels = |it: &Owed| {
            [("next_hop", it.next_hop.clone()), ("reason", <&str>::from(it.reason).into())]
        };
        METRICS.alerts_owed.replace(owed.iter().map(|it| (labels(it), it.subscribers)));
        METRICS.alerts_overdue.replace(owed.iter().map(|it| (labels(it), it.overdue)));
        let proxies = self.context.proxies.health(now);
        let each = || proxies.iter().map(|proxy| ([("proxy", proxy.address.to_string())], proxy));
        METRICS
            .proxy_cut_off_subscriptions
            .replace(each().map(|(name, it)| (name, it.cut_off as u64)));
        METRICS.proxy_slowed.replace(each().map(|(name, it)| (name, it.is_strained.into())));
        let limits = each().filter_map(|(name, it)| Some((name, it.learnt_limit? as u64)));
        METRICS.proxy_learnt_limit_bytes.replace(limits);
    }

    /// For the publisher of these alerts.
    pub(crate) fn delivery_warnings(&self, now: Time, alerts: &[AlertId]) -> Vec<String> {
        let loaded_alerts =
            alerts.iter().filter_map(|&id| self.registry.loaded(self.registry.fingerprint(id)?));
        let (mut largest, mut overdue) = (0, 0);
        for alert in loaded_alerts.map(|loaded| &loaded.alert) {
            largest = largest.max(alert.bodies.whole.plain.len());
            overdue += self.shortfall(alert).owed.iter().map(|count| count.overdue).sum::<u64>();
        }
        let proxies = self.context.proxies.health(now);
        let cut_off: usize = proxies.iter().map(|proxy| proxy.cut_off).sum();
        let limits = proxies.iter().filter_map(|proxy| proxy.max_message_bytes);
        let warnings = [
            (cut_off > 0).then(|| {
                let behind = counted(cut_off as u64, "subscriber");
                format!("a proxy with {behind} is out of reach; those whom this concerns get it when that is back")
            }),
            limits.min().filter(|&limit| largest > limit).map(|limit| {
                format!("a proxy takes at most {limit} bytes, so its subscribers may get a shorter copy")
            }),
            (overdue > 0).then(|| format!("it has yet to reach {}", counted(overdue, "subscriber"))),
        ];
        warnings.into_iter().flatten().collect()
    }
}

fn overdue(owed: &[Owed]) -> u64 {
    owed.iter().map(|count| count.overdue).sum()
}

/// One sentence for each next hop, the worst first.
fn problems(owed: Vec<Owed>) -> Vec<String> {
    let mut by_hop: BTreeMap<String, Vec<Owed>> = BTreeMap::new();
    for count in owed.into_iter().filter(|count| count.overdue > 0) {
        by_hop.entry(count.next_hop.clone()).or_default().push(count);
    }
    let mut hops: Vec<_> = by_hop.into_iter().collect();
    hops.sort_by_key(|(_, counts)| std::cmp::Reverse(overdue(counts)));
    let rest = hops.split_off(hops.len().min(limits::OVERDUE_HOPS_NAMED));
    let sentence = |(hop, counts): (String, Vec<Owed>)| {
        let reasons: Vec<_> =
            counts.iter().map(|it| format!("{} {}", it.overdue, phrase(it.reason))).collect();
        format!(
            "Alerts in force have yet to reach subscribers by way of {hop}: {}.",
            reasons.join(", ")
        )
    };
    let more = (!rest.is_empty())
        .then(|| format!("The same holds for {}.", counted(rest.len() as u64, "more next hop")));
    hops.into_iter().map(sentence).chain(more).collect()
}

/// Like "3 subscribers: 2 refused (192.0.2.1:5060), 1 unreachable (direct UDP)".
fn describe(owed: &[Owed], number: fn(&Owed) -> u64) -> String {
    let listed = owed.iter().filter(|count| number(count) > 0).take(limits::OVERDUE_HOPS_NAMED);
    let parts: Vec<_> = listed
        .map(|it| format!("{} {} ({})", number(it), phrase(it.reason), it.next_hop))
        .collect();
    format!("{}: {}", counted(owed.iter().map(number).sum(), "subscriber"), parts.join(", "))
}

fn phrase(reason: Verdict) -> String {
    match reason {
        Verdict::ProxyBusy => "waiting for a busy proxy".into(),
        other => <&str>::from(other).into(),
    }
}

fn counted(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
