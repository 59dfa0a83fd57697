//! Turns the tables about servers that the engine itself calls into their settings: relays, the
//! webhook, answering points and XMPP.
//!
//! A path on which alerts could be forged or locations overheard is refused here, unless the table
//! allows it in so many words.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use capcast_client::{Server, Watch, http};
use capcast_http::fetch::{Fetcher, is_protected};
use capcast_model::alert::Channel;
use capcast_protocol::sip::{HostPort, Transport, Uri};
use capcast_protocol::urn::ServiceUrn;
use capcast_sensors::{Allowance, Escalation, Rules};
use capcast_sources::{Relay, Source};
use capcast_trust::tls;
use sha2::{Digest, Sha256};
use url::Position;

use super::file::{Emergency, Feed, File, Reports, Upstream, Xmpp};
use super::first_repeat;
use super::loader::Loader;
use super::policy::Policy;
use super::values::WebUrl;

const HTTP_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_INTERVAL: u32 = 30;
const DEFAULT_STRANGERS_IN_ALL: u32 = 60;
const UPSTREAM_EXPIRES: u32 = 120;
const UNPROTECTED: &str = "nothing protects its alerts on their way; use TLS, give its publisher signers, or set allow_unprotected";

impl Loader<'_> {
    pub(super) fn add_peers(&self, file: &mut File, policy: &mut Policy) -> Result<()> {
        self.add_reports(std::mem::take(&mut file.reports), &mut policy.sensors)
            .context("[reports]")?;
        self.add_emergency(std::mem::take(&mut file.emergency), &mut policy.sensors)
            .context("[emergency]")?;
        let can_route = |rule: &Escalation| {
            policy.sensors.default_route.is_some()
                || policy.lost.as_ref().is_some_and(|lost| lost.knows(&rule.service))
        };
        ensure!(
            policy.sensors.escalation.iter().all(can_route),
            "reports.escalate_from needs emergency.default_route, or a [lost] table that knows urn:service:sos"
        );
        for entry in file.upstream.drain(..) {
            let context = format!("upstream {:?}", entry.name);
            policy.relays.push(self.upstream(entry, policy).context(context)?.into());
        }
        for entry in file.feed.drain(..) {
            let context = format!("feed {:?}", entry.name);
            policy.relays.push(self.feed(entry, policy).context(context)?.into());
        }
        let names: Vec<_> = policy.relays.iter().map(|relay| &relay.name).collect();
        ensure!(
            first_repeat(&names).is_none(),
            "two relays have the name {:?}",
            first_repeat(&names).map_or("", |name| name)
        );
        policy.xmpp = file
            .xmpp
            .take()
            .map(|table| self.xmpp(table).map(Arc::new))
            .transpose()
            .context("[xmpp]")?;
        Ok(())
    }

    fn agent(&self, certificates: &[PathBuf]) -> Result<ureq::Agent> {
        Ok(http::agent(&self.trust(certificates)?, HTTP_TIMEOUT))
    }

    fn add_reports(&self, table: Reports, rules: &mut Rules) -> Result<()> {
        if !table.fetch_from.0.is_empty() {
            rules.fetcher = Some(Fetcher {
                agent: self.agent(&table.certificates)?,
                hosts: table.fetch_from,
                allows_unprotected: false,
            });
        }
        if let Some(WebUrl(url)) = table.webhook {
            ensure!(is_protected(&url), "the webhook is told where sensors are, so it needs HTTPS");
            let text = self
                .password(table.webhook_secret, table.webhook_secret_file)?
                .context("the webhook needs a webhook_secret or a webhook_secret_file")?;
            let secret = match text.strip_prefix("whsec_") {
                Some(encoded) => base64::engine::general_purpose::STANDARD
                    .decode(encoded)
                    .ok()
                    .context("what follows whsec_ is not base 64")?,
                None => text.into_bytes(),
            };
            rules.webhook = Some(capcast_sensors::Webhook {
                url: url.into(),
                secret,
                agent: self.agent(&table.certificates)?,
            });
        }
        let service = table.escalate_to.map_or_else(ServiceUrn::sos, |service| service.0);
        ensure!(
            service.is_within(&ServiceUrn::sos()),
            "escalate_to must be urn:service:sos or one of its sub-services"
        );
        rules.escalation =
            table.escalate_from.map(|least| Escalation { severity: least.0, service });
        Ok(())
    }

    fn add_emergency(&self, table: Emergency, rules: &mut Rules) -> Result<()> {
        let in_all = table.unverified_per_minute_in_all.unwrap_or(DEFAULT_STRANGERS_IN_ALL);
        ensure!(
            (1..=100_000).contains(&in_all),
            "unverified_per_minute_in_all must be from 1 to 100000"
        );
        rules.strangers = table
            .unverified_per_minute
            .filter(|&most| most > 0)
            .map(|per_address| Allowance { per_address, in_all });
        rules.default_route = table.default_route.map(|uri| uri.0);
        if !table.certificates.is_empty() {
            rules.tls = Some(tls::client(&self.trust(&table.certificates)?, None)?);
        }
        Ok(())
    }

    fn upstream(&self, entry: Upstream, policy: &Policy) -> Result<Relay> {
        let uri = Uri::parse(&entry.uri.0)?;
        let mut server = Server::of_uri(&uri).expect("the URI has been checked");
        ensure!(
            server.transport() != Transport::Udp,
            "over UDP, alerts may arrive shortened; use TCP or TLS"
        );
        let is_protected = server.transport().is_secure() || is_loopback(uri.address);
        ensure!(
            is_signed(policy, &entry.publisher)? || is_protected || entry.allow_unprotected,
            UNPROTECTED
        );
        if server.transport().is_secure() {
            server.tls = Some(tls::client(&self.trust(&entry.certificates)?, None)?);
        }
        let password = self.password(entry.password, entry.password_file)?;
        ensure!(
            entry.user.is_some() == password.is_some(),
            "give both a user and a password, or neither"
        );
        let settings = (
            &entry.name,
            &entry.publisher,
            &entry.uri,
            &entry.user,
            &password,
            self.trust(&entry.certificates)?,
        );
        let digest = Some(Sha256::digest(format!("{settings:?}")).into());
        let watch = Watch {
            server,
            uri: entry.uri.0,
            interest: None,
            expires: UPSTREAM_EXPIRES,
            account: entry.user.zip(password),
            is_relay: true,
        };
        Ok(Relay {
            name: entry.name,
            publisher: entry.publisher,
            source: Source::Upstream(watch.into()),
            digest,
        })
    }

    fn feed(&self, entry: Feed, policy: &Policy) -> Result<Relay> {
        let (url, mut hosts) = (entry.url.0, entry.hosts);
        let allows_unprotected = is_signed(policy, &entry.publisher)? || entry.allow_unprotected;
        ensure!(allows_unprotected || is_protected(&url), UNPROTECTED);
        hosts.0.push(url[Position::BeforeHost..Position::AfterPort].to_owned());
        let seconds = entry.interval.map_or(DEFAULT_INTERVAL, |seconds| seconds.0);
        ensure!(seconds > 0, "the interval must be at least 1s");
        let fetcher =
            Fetcher { agent: self.agent(&entry.certificates)?, hosts, allows_unprotected };
        let feed = capcast_sources::Feed {
            url: url.into(),
            interval: Duration::from_secs(seconds.into()),
            fetcher,
        };
        Ok(Relay {
            name: entry.name,
            publisher: entry.publisher,
            source: Source::Feed(feed),
            digest: None,
        })
    }

    fn xmpp(&self, table: Xmpp) -> Result<capcast_public::Xmpp> {
        let account = table.account.0;
        ensure!(
            account.node().is_some(),
            "the account needs a user part, like \"capcast@alerts.example\""
        );
        let server = table.server.unwrap_or_else(|| account.domain().to_string());
        let address =
            HostPort::parse(&server).context("the server must be a host with an optional port")?;
        let has_tls = table.tls.unwrap_or(true);
        ensure!(has_tls || is_loopback(address), "only a server on loopback can do without TLS");
        let nodes = [
            (Channel::Public, table.node.or(Some("alerts".into()))),
            (Channel::Drills, table.drill_node),
        ];
        ensure!(nodes[0].1 != nodes[1].1, "drills need a node of their own");
        Ok(capcast_public::Xmpp {
            account,
            password: self
                .password(table.password, table.password_file)?
                .context("it needs a password or a password_file")?,
            server: format!("{}:{}", address.host, address.port.unwrap_or(5222)),
            tls: has_tls
                .then(|| anyhow::Ok(tls::client(&self.trust(&table.certificates)?, None)?))
                .transpose()?,
            service: table.service.0,
            nodes: nodes.into_iter().filter_map(|(channel, node)| Some((channel, node?))).collect(),
        })
    }
}

fn is_signed(policy: &Policy, publisher: &str) -> Result<bool> {
    let known = policy
        .access
        .publishers
        .named(publisher)
        .with_context(|| format!("there is no [[publisher]] named {publisher:?}"))?;
    Ok(!known.signers.trust.is_empty())
}

fn is_loopback(address: HostPort) -> bool {
    address.host == "localhost" || address.ip().is_some_and(|ip| ip.is_loopback())
}
