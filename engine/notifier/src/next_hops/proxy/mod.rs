//! What is known of each proxy that NOTIFYs go through: how much it takes, and how large.
//!
//! The engine can send faster than any proxy can pass on, and a proxy has one memory however many
//! links and shards lead to it. So all shards share one [`Proxy`] for each, behind a lock that is
//! taken about once a turn. docs/next-hops.md gives the rules.

mod capacity;
mod history;
mod limiter;
mod rate;
mod share;
mod size_limit;
mod window;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use arc_swap::ArcSwap;
use capcast_model::time::Time;
use foldhash::HashMap;
pub use history::Outcome;
use ipnet::IpNet;
use limiter::Limiter;
pub use share::ProxyShare;
use size_limit::SizeLimit;
pub use size_limit::{COMMON_BYTES, Failed};

/// Tells proxies apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProxyName {
    pub address: SocketAddr,
    /// Whether the port is one that it listens on, and not just that of one connection.
    pub is_listening: bool,
    pub is_trusted: bool,
}

pub struct Proxy {
    name: ProxyName,
    /// Subscriptions whose link to it is down.
    cut_off: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    limiter: Limiter,
    /// For the links that it has opened, and for those that we have dialled. Kamailio may give them
    /// read buffers of different sizes.
    sizes: [SizeLimit; 2],
}

impl Proxy {
    pub fn name(&self) -> ProxyName {
        self.name
    }

    pub fn add_cut_off(&self, subscriptions: usize) {
        self.cut_off.fetch_add(subscriptions, Relaxed);
    }

    pub fn remove_cut_off(&self, subscriptions: usize) {
        self.cut_off.fetch_sub(subscriptions, Relaxed);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// How one trusted proxy is, for people.
pub struct ProxyHealth {
    pub address: SocketAddr,
    pub cut_off: usize,
    pub is_strained: bool,
    pub learnt_limit: Option<usize>,
    /// The smaller of what was learnt and what was configured.
    pub max_message_bytes: Option<usize>,
}

/// Every proxy that some subscription goes through.
#[derive(Default)]
pub struct Proxies {
    known: Mutex<HashMap<ProxyName, Weak<Proxy>>>,
    /// The largest message that the proxies in each network take, as configured.
    message_limits: ArcSwap<Vec<(IpNet, usize)>>,
}

impl Proxies {
    /// Each notifier takes them up with its next `handle_reload`.
    pub fn set_message_limits(&self, limits: Vec<(IpNet, usize)>) {
        self.message_limits.store(Arc::new(limits));
    }

    /// By the narrowest network that has this address.
    pub(crate) fn message_limit(&self, proxy: IpAddr) -> Option<usize> {
        let limits = self.message_limits.load();
        let fitting = limits.iter().filter(|(network, _)| network.contains(&proxy));
        fitting.max_by_key(|(network, _)| network.prefix_len()).map(|&(_, bytes)| bytes)
    }

    pub fn get(&self, name: ProxyName) -> Arc<Proxy> {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if known.len() == known.capacity() {
            known.retain(|_, proxy| proxy.strong_count() > 0);
        }
        let entry = known.entry(name).or_default();
        let proxy = entry.upgrade().unwrap_or_else(|| {
            Arc::new(Proxy { name, cut_off: 0.into(), state: Mutex::default() })
        });
        *entry = Arc::downgrade(&proxy);
        proxy
    }

    /// Of the trusted ones that stay in their dialogs' paths, in the order of their addresses.
    pub fn health(&self, now: Time) -> Vec<ProxyHealth> {
        let known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        let listed = known.iter().filter(|(name, _)| name.is_trusted && name.is_listening);
        let mut proxies: Vec<_> = listed.filter_map(|(_, proxy)| proxy.upgrade()).collect();
        drop(known);
        proxies.sort_by_key(|proxy| proxy.name.address);
        let describe = |proxy: Arc<Proxy>| {
            let state = proxy.state();
            let learnt_limit = state.sizes.iter().filter_map(SizeLimit::learnt).min();
            let configured = self.message_limit(proxy.name.address.ip());
            ProxyHealth {
                address: proxy.name.address,
                cut_off: proxy.cut_off.load(Relaxed),
                is_strained: state.limiter.is_strained(now),
                learnt_limit,
                max_message_bytes: learnt_limit.into_iter().chain(configured).min(),
            }
        };
        proxies.into_iter().map(describe).collect()
    }
}
