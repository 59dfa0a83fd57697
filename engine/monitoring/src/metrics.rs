//! What Prometheus is told.
//!
//! Each metric is declared once, and its comment is its help text. Like the log, the metrics are
//! global, and any part but the notifier writes to them directly.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use capcast_model::delivery;
use capcast_model::delivery::{Count, Counts};
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

type Labels<const N: usize, Value = &'static str> = [(&'static str, Value); N];

/// Declares each metric once, with its help text.
macro_rules! metrics {
    ($(#[doc = $help:literal] $name:ident: $kind:ty,)*) => {
        pub struct Metrics {
            registry: Registry,
            $(#[doc = $help] pub $name: $kind,)*
        }

        impl Metrics {
            fn new() -> Self {
                let mut metrics = Self { registry: Registry::with_prefix("capcast"), $($name: Default::default(),)* };
                $(metrics.registry.register(stringify!($name), $help.trim().trim_end_matches('.'), metrics.$name.clone());)*
                metrics
            }
        }
    };
}

metrics! {
    /// When the engine started, in seconds since 1970.
    start_time_seconds: Gauge,
    /// 1 while /readyz says yes.
    ready: Gauge,
    /// Subscriptions that this node holds.
    subscriptions: Gauge,
    /// The max_subscriptions setting.
    subscriptions_limit: Gauge,
    /// Subscriptions that ended without being asked to: expired, refused a NOTIFY, or never answered.
    subscriptions_lost: Family<Labels<1>, Counter>,
    /// Open SIP connections.
    connections: Gauge,
    /// SIP responses that were sent, by their request's method and their status.
    sip_responses: Family<Labels<2, String>, Counter>,
    /// SIP requests that were refused, by the reason.
    sip_refusals: Family<Labels<1>, Counter>,
    /// HTTP responses, by listener and status.
    http_responses: Family<Labels<2, String>, Counter>,
    /// Entries of the audit record, by their event.
    decisions: Family<Labels<1>, Counter>,
    /// Alerts that are active, and that are held for approval.
    alerts: Family<Labels<1>, Gauge>,
    /// Subscribers who were matched, or lost before they confirmed; NOTIFYs with an alert that were sent, confirmed, failed, or confirmed as a shortened copy.
    notifies: Family<Labels<1>, Counter>,
    /// Alerts in force that a subscriber has yet to confirm, counted for each subscriber, by next hop and reason.
    alerts_owed: Gauges<2>,
    /// Those of them for which something has failed, or which have waited too long.
    alerts_overdue: Gauges<2>,
    /// Subscriptions behind a trusted proxy whose link is down.
    proxy_cut_off_subscriptions: Gauges<1>,
    /// 1 while a trusted proxy is sent less than there is, because of how it has coped.
    proxy_slowed: Gauges<1>,
    /// The size above which a trusted proxy was found to take no NOTIFY.
    proxy_learnt_limit_bytes: Gauges<1>,
    /// NOTIFYs with an alert that are in flight.
    notifies_unanswered: Gauge,
    /// NOTIFYs that were sent again for want of an answer.
    retransmissions: Counter,
    /// Datagrams that the kernel would not send.
    udp_send_failures: Counter,
    /// How many NOTIFYs a shard leaves unanswered over UDP at one time, for the room that the kernel gives their answers.
    udp_answer_window: Gauge,
    /// NOTIFYs that were sent through AF_XDP.
    xdp_sent: Counter,
    /// Responses that came through AF_XDP.
    xdp_received: Counter,
    /// Shards that use sockets although sip.xdp_interface is set.
    xdp_shards_without: Gauge,
    /// From an alert's acceptance to a subscriber's confirmation, latecomers apart.
    delivery_seconds: Seconds,
    /// From a PUBLISH's reaching the intake to its response.
    publish_seconds: Seconds,
    /// What one commit to the disk takes.
    store_commit_seconds: Seconds,
    /// 1 while the disk is full, failing or hung.
    store_failing: Gauge,
    /// 1 while commits take a second or more.
    store_slow: Overdue,
    /// Audit entries that the disk has not taken for two seconds or more.
    audit_unwritten_bytes: Overdue,
    /// Entries that were left out of the audit record, since too many were waiting.
    audit_entries_dropped: Counter,
    /// Lines of the log that standard error has not taken for two seconds or more.
    log_unwritten_bytes: Overdue,
    /// Lines that were left out of the log, since too many were waiting.
    log_lines_dropped: Counter,
    /// What waits in each queue between threads. For shards, in the fullest mailbox.
    queue_length: Family<Labels<1>, Gauge>,
    /// When the first certificate of each configured file expires, in seconds since 1970.
    certificate_expiry_timestamp_seconds: Gauges<1>,
    /// 1 if the last reload was refused.
    reload_failed: Gauge,
    /// 1 while a reload has been reading its files for five seconds or more.
    reload_stalled: Overdue,
    /// 1 while this node reaches NATS and has nothing to catch up on.
    cluster_connected: Gauge,
    /// The nodes that this one knows of, by their state.
    cluster_nodes: Family<Labels<1>, Gauge>,
    /// What waits to be stored in NATS.
    cluster_unshared_bytes: Family<Labels<1>, Gauge>,
    /// Dialogs taken over, answers passed on, and the like.
    cluster_transfers: Family<Labels<1>, Counter>,
    /// Reports that the webhook or an answering point has yet to take.
    reports_owed: Family<Labels<1>, Gauge>,
    /// Of those, the ones that have been owed for three seconds or more.
    reports_overdue: Family<Labels<1>, Gauge>,
    /// Emergency calls for which every route failed, and escalations that were refused for good.
    calls_failed: Counter,
    /// Other servers whose last exchange, within a quarter of an hour, failed or was slow; by their role.
    servers_failing: Family<Labels<1>, Gauge>,
    /// Alerts from relays, by what became of them.
    relayed: Family<Labels<2, String>, Counter>,
    /// 1 while a relay is not subscribed, or its feed cannot be read.
    relay_stalled: Family<Labels<1, String>, Gauge>,
    /// Alerts that are in force here, and that a relay's new subscription did not bring again.
    relay_alerts_in_doubt: Family<Labels<1, String>, Gauge>,
    /// When a feed last had new content, in seconds since 1970.
    feed_changed_timestamp_seconds: Family<Labels<1, String>, Gauge>,
    /// 1 while the XMPP server is out of reach, or lacks an active alert.
    xmpp_stalled: Gauge,
}

const OUTCOMES: [(&str, Count); 6] = [
    ("matched", Count::Matched),
    ("sent", Count::Sent),
    ("confirmed", Count::Confirmed),
    ("failed", Count::Failed),
    ("shortened", Count::Shortened),
    ("lost", Count::Lost),
];

impl Metrics {
    /// Prometheus sees no increase in a counter that first appears above 0, and alerts are rare.
    pub fn start(&self, max_subscriptions: u32) {
        self.start_time_seconds.set(jiff::Timestamp::now().as_second());
        self.subscriptions_limit.set(max_subscriptions.into());
        OUTCOMES
            .into_iter()
            .for_each(|(outcome, _)| drop(self.notifies.get_or_create(&[("outcome", outcome)])));
        for event in ["accepted", "held", "refused", "lapsed", "stopped", "missed"] {
            drop(self.decisions.get_or_create(&[("event", event)]));
        }
    }

    pub fn count_refusal(&self, reason: &'static str) {
        self.sip_refusals.get_or_create(&[("reason", reason)]).inc();
    }

    pub fn count_loss(&self, cause: &'static str) {
        self.subscriptions_lost.get_or_create(&[("cause", cause)]).inc();
    }

    pub fn count_notifies(&self, counts: Counts, milliseconds: u64) {
        let outcomes = OUTCOMES.map(|(outcome, count)| (outcome, counts[count as usize]));
        for (outcome, count) in outcomes.into_iter().filter(|&(_, count)| count > 0) {
            self.notifies.get_or_create(&[("outcome", outcome)]).inc_by(count);
        }
        self.delivery_seconds
            .observe(Duration::from_millis(milliseconds), delivery::awaited(counts));
    }

    pub fn count_transfers(&self, kind: &'static str, count: usize) {
        self.cluster_transfers.get_or_create(&[("kind", kind)]).inc_by(count as u64);
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::prometheus_text::encode(&mut text, &self.registry)
            .expect("writing to memory cannot fail");
        text
    }
}

/// Gauges whose labels come and go, and which are set all at once so that no scrape sees a part.
#[derive(Clone, Debug, Default)]
pub struct Gauges<const N: usize>(Arc<ArcSwap<Vec<Sample<N>>>>);

type Sample<const N: usize> = (Labels<N, String>, u64);

impl<const N: usize> Gauges<N> {
    pub fn replace(&self, values: impl Iterator<Item = Sample<N>>) {
        self.0.store(Arc::new(values.collect()));
    }
}

impl<const N: usize> EncodeMetric for Gauges<N> {
    fn encode(&self, mut encoder: MetricEncoder) -> std::fmt::Result {
        let values = self.0.load();
        values
            .iter()
            .try_for_each(|(labels, value)| encoder.encode_family(labels)?.encode_gauge(value))
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

const BOUNDS: [f64; 14] =
    [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 6.0, 10.0, 30.0];

/// A histogram that takes a whole batch of equal times at once.
#[derive(Clone, Debug, Default)]
pub struct Seconds(Arc<([AtomicU64; BOUNDS.len() + 1], AtomicU64)>);

impl Seconds {
    pub fn observe(&self, time: Duration, count: u64) {
        let (buckets, microseconds) = &*self.0;
        buckets[BOUNDS.partition_point(|&bound| bound < time.as_secs_f64())]
            .fetch_add(count, Relaxed);
        microseconds.fetch_add((time.as_micros() as u64).saturating_mul(count), Relaxed);
    }
}

impl EncodeMetric for Seconds {
    fn encode(&self, mut encoder: MetricEncoder) -> std::fmt::Result {
        let (buckets, microseconds) = &*self.0;
        let buckets: Vec<_> = BOUNDS
            .into_iter()
            .chain([f64::INFINITY])
            .zip(buckets.iter().map(|count| count.load(Relaxed)))
            .collect();
        let (sum, count) =
            (microseconds.load(Relaxed) as f64 / 1e6, buckets.iter().map(|(_, count)| count).sum());
        encoder.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}

/// A gauge that is 0 until a given time. A thread sets it before a call that may never return, so
/// no other thread has to watch that one.
#[derive(Clone, Debug, Default)]
pub struct Overdue(Arc<Mutex<Option<(Instant, i64)>>>);

impl Overdue {
    pub fn set_from(&self, due: Instant, value: i64) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((due, value));
    }

    pub fn clear(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    pub fn get(&self) -> i64 {
        let set = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        set.filter(|&(due, _)| due <= Instant::now()).map_or(0, |(_, value)| value)
    }
}

impl EncodeMetric for Overdue {
    fn encode(&self, mut encoder: MetricEncoder) -> std::fmt::Result {
        encoder.encode_gauge(&self.get())
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}
