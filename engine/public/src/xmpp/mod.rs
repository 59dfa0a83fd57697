//! Publishing alerts to a pubsub node of an XMPP server (XEP-0127, XEP-0060).
//!
//! A node is kept the same as a feed. Its items say what has been published, so nothing is sent
//! twice after a restart or a lost connection, and nothing is left out.

mod login;
mod node;
mod payload;
mod publisher;
mod server_limits;
mod session;
mod stream;

use std::sync::Arc;

use capcast_clock::Clock;
use capcast_model::alert::Channel;
use jid::BareJid;
use minidom::Element;
use publisher::Publisher;
use rustls::ClientConfig;
use rxml::NcName;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::Listings;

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
        runtime
            .spawn(async move { Publisher::new(&self, listings, clock, &*is_our_turn).run().await })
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
