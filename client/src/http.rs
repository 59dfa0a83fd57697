//! Sets up the HTTP client for capcast's outgoing requests. It follows no redirects and ignores any
//! proxy in the environment, so a request goes only to the host that was named. Names are resolved
//! through the same shared lookups as for SIP, which lets a request give up on a slow name server.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use capcast_protocol::sip::{HostPort, Transport};
use capcast_trust::{Trust, tls};
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{Connector, NextTimeout, TcpConnector};
use ureq::{Agent, Error};

use crate::https::Https;
use crate::{Server, TRANSACTION_TIMEOUT};

/// It follows no redirect, which could lead a server anywhere, and takes no status for an error.
/// If `trust` is empty, the system's authorities count.
pub fn agent(trust: &Trust, timeout: Duration) -> Agent {
    let tls = tls::client(trust, None).expect("only a key of our own can be unusable");
    let config = Agent::config_builder()
        .timeout_global(Some(timeout))
        .max_redirects(0)
        .http_status_as_error(false)
        .proxy(None)
        .user_agent(concat!("capcast/", env!("CARGO_PKG_VERSION")))
        .build();
    Agent::with_parts(config, TcpConnector::default().chain(Https(tls)), SharedLookups)
}

/// ureq's own resolver leaves a thread behind for each request that a name server keeps waiting,
/// and tells nobody.
#[derive(Debug)]
struct SharedLookups;

impl Resolver for SharedLookups {
    fn resolve(
        &self,
        uri: &Uri,
        _: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, Error> {
        let (host, usual_port) = match (uri.host(), uri.scheme_str()) {
            (Some(host), Some("http")) => (host, 80),
            (Some(host), Some("https")) => (host, 443),
            _ => return Err(Error::BadUri(uri.to_string())),
        };
        let address = HostPort { host, port: Some(uri.port_u16().unwrap_or(usual_port)) };
        let deadline = Instant::now() + TRANSACTION_TIMEOUT.min(*timeout.after);
        let hops =
            Server::new(Some(Transport::Tcp), address).hops_by(deadline).map_err(|error| {
                match error.kind() {
                    ErrorKind::TimedOut => Error::Timeout(timeout.reason),
                    _ => Error::Io(error),
                }
            })?;
        let mut addresses = self.empty();
        // It has room for the first sixteen.
        hops.into_iter().for_each(|(_, address)| _ = addresses.try_push(address));
        Ok(addresses)
    }
}
