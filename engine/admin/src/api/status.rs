//! The routes that say how the engine and its cluster are, with a sentence for each problem.
//!
//! They read only what other threads have already published, and wait for none of them. So they
//! still answer when the intake or a shard is stuck.

use axum::extract::State;
use capcast_cluster::NodeView;
use capcast_http::Stage;
use capcast_monitoring::metrics::METRICS;
use capcast_monitoring::outages;
use capcast_notifier::ProxyHealth;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::login::Principal;
use super::{Api, Json, Shared};

/// A queue of publications that is this long is not merely a burst.
const LONG_QUEUE: usize = capcast_model::limits::QUEUED_SUBMISSIONS / 2;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub domain: String,
    pub version: String,
    /// By the engine's clock.
    pub time: String,
    pub started: String,
    /// On all nodes and both channels.
    pub subscriptions: u64,
    pub nodes: Vec<NodeView>,
    /// This node's trusted proxies that have subscribers behind them.
    #[serde(default)]
    pub proxies: Vec<ProxyView>,
    /// What needs attention, as sentences. Empty if all is well.
    pub problems: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ProxyView {
    pub address: String,
    /// Subscriptions whose link to it is down.
    pub cut_off: usize,
    /// Whether it is sent less than there is, because of how it has coped.
    pub is_slowed: bool,
    /// As it was learnt or configured.
    pub max_message_bytes: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Nodes {
    nodes: Vec<NodeView>,
}

/// How the engine is.
#[utoipa::path(get, path = "/status", tag = "Status", responses((status = 200, description = "Its state", body = Status)))]
pub async fn status(State(api): Shared, _: Principal) -> Json {
    let (now, nodes) = (api.clock.moment(), api.nodes());
    let started = Timestamp::from_millisecond(now.date_of(Default::default())).unwrap_or_default();
    let proxies = api.proxies();
    let deliveries =
        proxies.iter().filter_map(ProxyView::problem).chain(api.overdue.load().to_vec());
    let others =
        api.own_problems().chain(api.relay_doubts()).chain(nodes.iter().filter_map(problem_of));
    let others = others.chain(api.settings.load().certificate_problems(Timestamp::now()));
    Json::of(&Status {
        domain: api.domain.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
        time: format!("{:.3}", now.date),
        started: format!("{started:.3}"),
        subscriptions: nodes.iter().map(|node| node.subscriptions).sum(),
        problems: deliveries.chain(others).collect(),
        nodes,
        proxies,
    })
}

/// List the cluster's nodes.
///
/// An engine with no `[cluster]` lists itself, under its domain.
#[utoipa::path(get, path = "/nodes", tag = "Status", responses((status = 200, description = "The nodes", body = Nodes)))]
pub async fn nodes(State(api): Shared, _: Principal) -> Json {
    Json::of(&Nodes { nodes: api.nodes() })
}

fn problem_of(NodeView { name, state, .. }: &NodeView) -> Option<String> {
    match &**state {
        "cut_off" => Some(format!(
            "{name} is cut off from NATS. What is published here reaches only its own subscribers for now."
        )),
        "being_replaced" => {
            Some(format!("{name} has gone, and its subscribers are being taken over."))
        }
        "gone" => Some(format!("{name} is down. The other nodes have its subscribers.")),
        _ => None,
    }
}

impl ProxyView {
    fn problem(&self) -> Option<String> {
        let Self { address, cut_off, .. } = self;
        (*cut_off > 0).then(|| {
            format!("The proxy {address} is out of reach. Subscribers who cannot be warned until it is back: {cut_off}.")
        })
    }
}

impl Api {
    fn proxies(&self) -> Vec<ProxyView> {
        let view = |proxy: ProxyHealth| ProxyView {
            address: proxy.address.to_string(),
            cut_off: proxy.cut_off,
            is_slowed: proxy.is_strained,
            max_message_bytes: proxy.max_message_bytes,
        };
        self.proxies.health(self.clock.now()).into_iter().map(view).collect()
    }

    fn nodes(&self) -> Vec<NodeView> {
        if let Some(cluster) = self.cluster.get() {
            return cluster.nodes();
        }
        let state = match *self.readiness.borrow() {
            Stage::Starting => "starting",
            Stage::Ready => "serving",
            Stage::Draining | Stage::Stopping => "draining",
        };
        let subscriptions = METRICS.subscriptions.get() as u64;
        vec![NodeView {
            name: self.domain.clone(),
            state: state.into(),
            subscriptions,
            is_this_node: true,
        }]
    }

    fn relay_doubts(&self) -> Vec<String> {
        let sentence = |name: &String| {
            let count = METRICS
                .relay_alerts_in_doubt
                .get(&[("relay", name.clone())])
                .map(|gauge| gauge.get())
                .filter(|&count| count > 0)?;
            Some(format!(
                "Alerts that the relay {name} no longer finds upstream are still in force here: {count}. They may have been cancelled while it was away. The log names them."
            ))
        };
        self.settings.load().relays.iter().filter_map(sentence).collect()
    }

    fn own_problems(&self) -> impl Iterator<Item = String> {
        let waiting =
            METRICS.queue_length.get(&[("queue", "publications")]).map_or(0, |length| length.get());
        let is_overdue =
            |to| METRICS.reports_overdue.get(&[("to", to)]).is_some_and(|count| count.get() > 0);
        let conditions = [
            (*self.readiness.borrow() != Stage::Ready, "This node is starting or stopping."),
            (
                METRICS.store_failing.get() > 0,
                "The disk is full, failing or hung. Alerts go out, but new subscriptions are refused.",
            ),
            (
                METRICS.store_slow.get() > 0 && METRICS.store_failing.get() == 0,
                "The disk is slow. New subscriptions wait for it, and alerts for up to two seconds.",
            ),
            (METRICS.audit_unwritten_bytes.get() > 0, "The audit record cannot be written."),
            (
                METRICS.log_unwritten_bytes.get() > 0,
                "The log is not being read from standard error. Alerts go out, but lines may be lost.",
            ),
            (waiting >= LONG_QUEUE as i64, "Many publications are waiting to be taken in."),
            (
                METRICS.subscriptions.get() * 10 >= METRICS.subscriptions_limit.get() * 9,
                "This node has nine tenths of max_subscriptions, or more.",
            ),
            (
                METRICS.reload_failed.get() > 0,
                "The last reload was refused, and the settings before it are in force.",
            ),
            (
                METRICS.reload_stalled.get() > 0,
                "A reload is still reading its files, and the settings before it are in force.",
            ),
            (
                METRICS.xdp_shards_without.get() > 0,
                "AF_XDP could not be started for every shard, so sockets are used. The log says why.",
            ),
            (METRICS.xmpp_stalled.get() > 0, "Alerts are not reaching the XMPP server."),
            (
                is_overdue("webhook"),
                "The webhook is slow or failing, and sensors' reports are waiting for it.",
            ),
            (
                is_overdue("answering_point"),
                "Escalated reports are waiting for an answering point to take them.",
            ),
        ];
        let is_stalled = |&name: &&String| {
            METRICS
                .relay_stalled
                .get(&[("relay", name.clone())])
                .is_some_and(|gauge| gauge.get() > 0)
        };
        let relays: Vec<_> =
            self.settings.load().relays.iter().filter(is_stalled).cloned().collect();
        let general =
            conditions.into_iter().filter(|&(holds, _)| holds).map(|(_, text)| text.into());
        let outages = outages::Snapshot::take(capcast_client::slow_names());
        general.chain(outages.problems()).chain(
            relays.into_iter().map(|name| format!("No alerts are coming from the relay {name}.")),
        )
    }
}
