//! One pubsub node (XEP-0060): its items, and what must be published or retracted next.
//!
//! A full node drops its oldest item for each new one, which would be the most urgent. So once items
//! are seen to vanish, it is given only as many alerts as it has kept.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use capcast_model::alert::{Channel, PreparedAlert};
use foldhash::HashSet;
use jid::BareJid;
use minidom::Element;

use super::element;
use super::session::{Refused, Session};

const PUBSUB: &str = "http://jabber.org/protocol/pubsub";
const DISCOVERY: &str = "http://jabber.org/protocol/disco#items";
const FORMS: &str = "jabber:x:data";
/// After this long, a node is tried for more room.
const ROOM_MEMORY: Duration = Duration::from_secs(3600);

pub struct Node<'a> {
    pub channel: Channel,
    service: &'a BareJid,
    name: &'a str,
    items: HashSet<String>,
    /// How many items it keeps, and when that was found.
    room: Option<(usize, Instant)>,
    /// The most urgent first.
    pub unpublished: VecDeque<Arc<PreparedAlert>>,
    stale: Vec<String>,
    /// Alerts that there is no room for.
    pub left_out: usize,
}

impl<'a> Node<'a> {
    pub fn new(channel: Channel, service: &'a BareJid, name: &'a str) -> Self {
        let (items, room, unpublished, stale, left_out) = Default::default();
        Self { channel, service, name, items, room, unpublished, stale, left_out }
    }

    /// Reads its items from the server, and makes the node if it is not there. If `was_ours`, nobody
    /// else has had a reason to change them since the last time.
    pub async fn list(&mut self, session: &mut Session, was_ours: bool) -> Result<()> {
        let (name, query) = (self.name, element("query", DISCOVERY, &[("node", self.name)], []));
        let items: HashSet<_> = match session.ask("get", Some(self.service), query).await? {
            Ok(result) => {
                let items = result.children().flat_map(Element::children);
                items.filter_map(|item| item.attr("name")).map(str::to_owned).collect()
            }
            Err(Refused(condition)) if condition == "item-not-found" => {
                let made = self.ask(session, self.creation()).await?;
                made.map(|_| HashSet::default())
                    .with_context(|| format!("cannot make the node {name}"))?
            }
            Err(refused) => Err(refused).with_context(|| format!("cannot list the node {name}"))?,
        };
        self.room.take_if(|(_, at)| at.elapsed() >= ROOM_MEMORY);
        if was_ours && (1..self.items.len()).contains(&items.len()) {
            self.room = Some((items.len(), Instant::now()));
            tracing::error!(
                node = name,
                room = items.len(),
                "the XMPP node is full, and gets only the most urgent alerts"
            );
        }
        self.items = items;
        Ok(())
    }

    fn creation(&self) -> [Element; 2] {
        let settings = [
            ("FORM_TYPE", "http://jabber.org/protocol/pubsub#node_config"),
            ("pubsub#max_items", "max"),
            ("pubsub#persist_items", "1"),
            ("pubsub#access_model", "open"),
        ];
        let field = |(name, value)| {
            let value = Element::builder("value", FORMS).append(value).build();
            element("field", FORMS, &[("var", name)], [value])
        };
        let form = element("x", FORMS, &[("type", "submit")], settings.map(field));
        [
            element("create", PUBSUB, &[("node", self.name)], []),
            element("configure", PUBSUB, &[], [form]),
        ]
    }

    /// `current` is in order, the most urgent first.
    pub fn plan(&mut self, current: &[Arc<PreparedAlert>]) {
        let mut wanted: Vec<_> = current.iter().filter(|it| it.channel == self.channel).collect();
        self.left_out = self.room.map_or(0, |(room, _)| wanted.len().saturating_sub(room));
        wanted.truncate(wanted.len() - self.left_out);
        let mut stale = self.items.clone();
        wanted.retain(|alert| !stale.remove(&alert.fingerprint.to_string()));
        self.unpublished = wanted.into_iter().cloned().collect();
        self.stale = stale.into_iter().collect();
    }

    pub fn has_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    pub async fn retract_one(&mut self, session: &mut Session) -> Result<()> {
        let Some(id) = self.stale.pop() else { return Ok(()) };
        let item = element("item", PUBSUB, &[("id", &id)], []);
        // If another node of ours was quicker, that is as good.
        let _ =
            self.ask(session, [element("retract", PUBSUB, &[("node", self.name)], [item])]).await?;
        self.items.remove(&id);
        Ok(())
    }

    /// The outer error ends the session.
    pub async fn publish(
        &mut self,
        session: &mut Session,
        alert: &PreparedAlert,
        payload: Element,
    ) -> Result<Result<(), Refused>> {
        let id = alert.fingerprint.to_string();
        let item = element("item", PUBSUB, &[("id", &id)], [payload]);
        let action = element("publish", PUBSUB, &[("node", self.name)], [item]);
        Ok(self.ask(session, [action]).await?.map(|_| _ = self.items.insert(id)))
    }

    async fn ask<const N: usize>(
        &self,
        session: &mut Session,
        actions: [Element; N],
    ) -> Result<Result<Element, Refused>> {
        session.ask("set", Some(self.service), element("pubsub", PUBSUB, &[], actions)).await
    }
}
