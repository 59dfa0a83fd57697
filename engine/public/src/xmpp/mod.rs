//! Publishing alerts to a pubsub node of an XMPP server (XEP-0127, XEP-0060).
//!
//! A node is kept the same as a feed. Its items say what has been published, so nothing is sent
//! twice after a restart or a lost connection, and nothing is left out.

mod session;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use capcast_clock::Clock;
use capcast_model::alert::{Body, Channel, Fingerprint, PreparedAlert};
use capcast_model::limits;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::xml;
use foldhash::{HashMap, HashSet};
use jid::BareJid;
use minidom::{Element, Node};
use rustls::ClientConfig;
use rxml::{Namespace, NcName};
use session::{Refused, Session};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::Listings;

const PUBSUB: &str = "http://jabber.org/protocol/pubsub";
const DISCOVERY: &str = "http://jabber.org/protocol/disco#items";
const FORMS: &str = "jabber:x:data";
/// The nodes are looked at this often even without news, which also shows a dead connection.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// Whether the server took each. One that a full node has dropped since is not sent again.
type Tried = HashMap<Fingerprint, bool>;

type IsOurTurn = dyn Fn() -> bool + Send + Sync;

pub struct Xmpp {
    pub account: BareJid,
    pub password: String,
    /// A host and port.
    pub server: String,
    /// `None` for a server on loopback that has no TLS.
    pub tls: Option<Arc<ClientConfig>>,
    pub service: BareJid,
    pub nodes: Vec<(Channel, String)>,
}

impl Xmpp {
    /// `is_our_turn` tells whether this node is the one of its cluster that publishes.
    pub fn spawn(
        self: Arc<Self>,
        runtime: &Handle,
        listings: Listings,
        clock: Clock,
        is_our_turn: Box<IsOurTurn>,
    ) -> JoinHandle<()> {
        runtime.spawn(async move { self.run(listings, clock, &*is_our_turn).await })
    }

    async fn run(&self, listings: Listings, clock: Clock, is_our_turn: &IsOurTurn) {
        let mut last_cause = String::new();
        loop {
            let Err(error) = self.keep_current(listings.clone(), clock, is_our_turn).await;
            let cause = format!("{error:#}");
            if METRICS.xmpp_stalled.set(1) == 0 || cause != last_cause {
                tracing::error!(cause, "alerts are not reaching the XMPP server");
            }
            last_cause = cause;
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }

    async fn keep_current(
        &self,
        mut listings: Listings,
        clock: Clock,
        is_our_turn: &IsOurTurn,
    ) -> Result<std::convert::Infallible> {
        let (mut session, mut tried) = (Session::open(self).await?, Tried::default());
        loop {
            let mut current: Vec<_> = (listings.borrow_and_update().values())
                .filter(|one| one.is_current(clock.now()))
                .map(|one| (one.rank, Arc::clone(&one.alert)))
                .collect();
            current.sort_by_key(|&(rank, _)| rank);
            let mut is_complete = true;
            for (channel, node) in self.nodes.iter().filter(|_| is_our_turn()) {
                let alerts = current.iter().map(|(_, alert)| &**alert);
                let alerts: Vec<_> = alerts.filter(|alert| alert.channel == *channel).collect();
                is_complete &= self.update(&mut session, node, &alerts, &mut tried).await?;
            }
            if METRICS.xmpp_stalled.set((!is_complete).into()) == 1 && is_complete {
                tracing::info!("the XMPP server has every active alert");
            }
            if tokio::time::timeout(CHECK_INTERVAL, listings.changed()).await.is_err() {
                let current: HashSet<_> = current.iter().map(|(_, it)| it.fingerprint).collect();
                tried.retain(|id, was_taken| *was_taken && current.contains(id));
            }
        }
    }

    /// An alert that the server refuses holds back no other. Tells whether it has them all.
    async fn update(
        &self,
        session: &mut Session,
        node: &str,
        alerts: &[&PreparedAlert],
        tried: &mut Tried,
    ) -> Result<bool> {
        let (mut stale, mut is_complete) = (self.items(session, node).await?, true);
        for alert in alerts.iter().filter(|alert| !stale.remove(&alert.fingerprint.to_string())) {
            if tried.contains_key(&alert.fingerprint) {
                is_complete = false;
                continue;
            }
            let outcome = match payload(alert) {
                Ok(payload) => {
                    let item = element(
                        "item",
                        PUBSUB,
                        &[("id", &alert.fingerprint.to_string())],
                        [payload],
                    );
                    self.ask(session, element("publish", PUBSUB, &[("node", node)], [item])).await?
                }
                Err(error) => Err(Refused(error.to_string())),
            };
            is_complete &= outcome.is_ok();
            tried.insert(alert.fingerprint, outcome.is_ok());
            if let Err(Refused(cause)) = outcome {
                tracing::error!(id = %alert.fingerprint, cause, "the XMPP server did not take an alert");
            }
        }
        for id in stale {
            // If another node of ours was quicker, that is as good.
            let _ = self
                .ask(
                    session,
                    element(
                        "retract",
                        PUBSUB,
                        &[("node", node)],
                        [element("item", PUBSUB, &[("id", &id)], [])],
                    ),
                )
                .await?;
        }
        Ok(is_complete)
    }

    /// Makes the node if it is not there.
    async fn items(&self, session: &mut Session, node: &str) -> Result<HashSet<String>> {
        match session
            .ask("get", Some(&self.service), element("query", DISCOVERY, &[("node", node)], []))
            .await?
        {
            Ok(result) => Ok(result
                .children()
                .flat_map(Element::children)
                .filter_map(|item| item.attr("name"))
                .map(str::to_owned)
                .collect()),
            Err(Refused(condition)) if condition == "item-not-found" => {
                let settings = [
                    ("FORM_TYPE", "http://jabber.org/protocol/pubsub#node_config"),
                    ("pubsub#max_items", "max"),
                    ("pubsub#persist_items", "1"),
                    ("pubsub#access_model", "open"),
                ];
                let field = |(name, value)| {
                    element(
                        "field",
                        FORMS,
                        &[("var", name)],
                        [Element::builder("value", FORMS).append(value).build()],
                    )
                };
                let form = element("x", FORMS, &[("type", "submit")], settings.map(field));
                let create = [
                    element("create", PUBSUB, &[("node", node)], []),
                    element("configure", PUBSUB, &[], [form]),
                ];
                let created = session
                    .ask("set", Some(&self.service), element("pubsub", PUBSUB, &[], create))
                    .await?;
                created
                    .map(|_| HashSet::default())
                    .with_context(|| format!("cannot make the node {node}"))
            }
            Err(refused) => Err(refused).with_context(|| format!("cannot list the node {node}")),
        }
    }

    async fn ask(
        &self,
        session: &mut Session,
        action: Element,
    ) -> Result<Result<Element, Refused>> {
        session.ask("set", Some(&self.service), element("pubsub", PUBSUB, &[], [action])).await
    }
}

fn element(
    name: &str,
    namespace: &str,
    attributes: &[(&str, &str)],
    children: impl IntoIterator<Item = Element>,
) -> Element {
    let named = |name: &str| NcName::try_from(name).expect("our own names are sound");
    let builder =
        attributes.iter().fold(Element::builder(name, namespace), |builder, &(name, value)| {
            builder.attr(named(name), value)
        });
    builder.append_all(children).build()
}

/// XMPP allows no comments or processing instructions, and only UTF-8.
fn payload(alert: &PreparedAlert) -> Result<Element> {
    let read = |body: &Body| {
        copy(xml::parse(xml::decode(&body.plain, body.charset)?.text())?.root_element())
    };
    let whole = read(&alert.bodies.whole)?;
    match alert.bodies.shorter.first() {
        Some(shorter) if String::from(&whole).len() > limits::XMPP_ALERT_BYTES => read(shorter),
        _ => Ok(whole),
    }
}

fn copy(node: roxmltree::Node) -> Result<Element> {
    let name = node.tag_name();
    NcName::try_from(name.name())?;
    let mut element =
        Element::bare(name.name(), name.namespace().unwrap_or(capcast_protocol::cap::CAP_1_2));
    for attribute in node.attributes() {
        let namespace = attribute.namespace().map_or(Namespace::NONE, |uri| uri.to_owned().into());
        element.set_attr(namespace, attribute.name().try_into()?, attribute.value());
    }
    for child in node.children() {
        match child.text().filter(|_| child.is_text()) {
            Some(text) => element.append_node(Node::Text(text.into())),
            None if child.is_element() => element.append_node(copy(child)?.into()),
            None => {}
        }
    }
    Ok(element)
}
