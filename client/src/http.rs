//! The HTTP client's settings.

use std::sync::Arc;
use std::time::Duration;

use capcast_trust::{Trust, tls};
use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

/// It follows no redirect, which could lead a server anywhere, and takes no status for an error.
/// If `trust` is empty, the system's authorities count.
pub fn agent(trust: &Trust, timeout: Duration) -> Agent {
    let own =
        |certificate: &capcast_trust::Certificate| Certificate::from_der(certificate).to_owned();
    let roots = RootCerts::Specific(Arc::new(tls::roots(trust).iter().map(own).collect()));
    let tls =
        TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(tls::provider());
    Agent::config_builder()
        .tls_config(tls.build())
        .timeout_global(Some(timeout))
        .max_redirects(0)
        .http_status_as_error(false)
        .proxy(None)
        .user_agent(concat!("capcast/", env!("CARGO_PKG_VERSION")))
        .build()
        .into()
}
