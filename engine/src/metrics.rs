//! What Prometheus is told. Like the log, it is there for any part of the engine to write to.

use std::sync::LazyLock;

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
    /// Reports that the webhook or an answering point has yet to take.
    reports_owed: Family<Labels<1>, Gauge>,
    /// Alerts from relays, by what became of them.
    relayed: Family<Labels<2, String>, Counter>,
    /// 1 while a relay is not subscribed, or its feed cannot be read.
    relay_stalled: Family<Labels<1, String>, Gauge>,
    /// When a feed last had new content, in seconds since 1970.
    feed_changed: Family<Labels<1, String>, Gauge>,
    /// 1 while the XMPP server is connected and has every active alert.
    xmpp_current: Gauge,
}

impl Metrics {
    pub fn text(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("writing to memory cannot fail");
        text
    }
}
