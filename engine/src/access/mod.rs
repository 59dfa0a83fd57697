//! Who may do what, and how they show who they are.

mod authenticate;
mod principals;
mod replays;

use std::sync::Arc;

pub use authenticate::{Authenticator, Proof, origin};
use capcast_indexer::gazetteer::Gazetteer;
use capcast_trust::Trust;
use foldhash::HashMap;
pub use principals::{Account, Guards, Login, Operator, Patterns, Publisher, Role};
pub use replays::Use;
use rustls::{ClientConfig, ServerConfig};

use crate::gateway::{Directory, Xmpp};
use crate::relay::Relay;
use crate::sensors;

/// The policy in force, which SIGHUP replaces as a whole.
pub type LivePolicy = Arc<arc_swap::ArcSwap<Policy>>;

/// The settings that can change while the engine runs.
#[derive(Default)]
pub struct Policy {
    pub publishers: Vec<Arc<Publisher>>,
    pub accounts: HashMap<String, Account>,
    pub operators: Vec<Operator>,
    /// Certificates that may sign Identity headers, and for which identities.
    pub identity_signers: Vec<(Patterns, Trust)>,
    pub gazetteer: Gazetteer,
    pub lost: Option<Arc<Directory>>,
    pub sensors: sensors::Rules,
    pub relays: Vec<Arc<Relay>>,
    pub xmpp: Option<Arc<Xmpp>>,
    pub tiles: Option<crate::admin::Tiles>,
    pub tls: Option<Tls>,
}

pub struct Tls {
    pub sip: Arc<ServerConfig>,
    pub web: Arc<ServerConfig>,
    /// A client with one of these is a trusted proxy, wherever it comes from.
    pub proxies: Trust,
    /// For dialling a proxy again.
    pub dial: Arc<ClientConfig>,
}

impl Policy {
    pub fn into_live(self) -> LivePolicy {
        Arc::new(Arc::new(self).into())
    }

    pub fn publisher(&self, name: &str) -> Option<&Arc<Publisher>> {
        self.publishers.iter().find(|publisher| publisher.name() == name)
    }
}
