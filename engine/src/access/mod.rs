//! Who may do what, and how they show who they are.

mod authenticate;
mod principals;
mod replays;

use std::net::IpAddr;
use std::sync::Arc;

pub use authenticate::{Authenticator, Proof, origin};
use capcast_indexer::gazetteer::Gazetteer;
use capcast_model::patterns::Patterns;
use capcast_trust::Trust;
use foldhash::HashMap;
use ipnet::IpNet;
pub use principals::{Account, Guards, Login, Operator, Publisher, Role};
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
    /// The largest message that the proxies in each network take.
    pub message_limits: Vec<(IpNet, usize)>,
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

    /// By the narrowest network that has this address.
    pub fn message_limit(&self, proxy: IpAddr) -> Option<usize> {
        let fitting = self.message_limits.iter().filter(|(network, _)| network.contains(&proxy));
        fitting.max_by_key(|(network, _)| network.prefix_len()).map(|&(_, bytes)| bytes)
    }

    pub fn publisher(&self, name: &str) -> Option<&Arc<Publisher>> {
        self.publishers.iter().find(|publisher| publisher.name() == name)
    }
}
