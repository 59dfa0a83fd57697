//! The settings that SIGHUP reloads, and how they are shared out among the engine's parts.
//!
//! A [`Policy`] is read and checked as a whole, so a file with one mistake changes nothing. Only
//! then is each part handed its own share, and it never sees the rest.

use std::sync::Arc;

use capcast_indexer::gazetteer::Gazetteer;
use capcast_lost::Directory;
use capcast_model::Live;
use capcast_model::alert::Accounts;
use capcast_monitoring::metrics::METRICS;
use capcast_public::Xmpp;
use capcast_sources::Relay;
use capcast_trust::Validity;
use ipnet::IpNet;
use rustls::ServerConfig;

#[derive(Default)]
pub struct Policy {
    pub access: capcast_access::Policy,
    pub accounts: Accounts,
    pub admin: capcast_admin::Settings,
    pub gazetteer: Arc<Gazetteer>,
    pub lost: Option<Arc<Directory>>,
    pub sensors: capcast_sensors::Rules,
    pub relays: Vec<Arc<Relay>>,
    pub xmpp: Option<Arc<Xmpp>>,
    /// For SIP, and for HTTP.
    pub tls: Option<(capcast_shard::Tls, Arc<ServerConfig>)>,
    /// The largest message that the proxies in each network take.
    pub message_limits: Vec<(IpNet, usize)>,
}

/// The policy in force, as each part reads it.
#[derive(Default)]
pub struct LivePolicy {
    pub access: Live<capcast_access::Policy>,
    pub alerts: Live<capcast_alerts::Policy>,
    pub reports: Live<capcast_intake::ReportRules>,
    pub notifier: Live<capcast_notifier::Policy>,
    pub proxies: Arc<capcast_notifier::Proxies>,
    pub sip_tls: Live<Option<capcast_shard::Tls>>,
    pub web_tls: Live<Option<Arc<ServerConfig>>>,
    pub sensors: Live<capcast_sensors::Rules>,
    pub relays: Live<Vec<Arc<Relay>>>,
    pub lost: Live<Option<Arc<Directory>>>,
    pub xmpp: Option<Arc<Xmpp>>,
    pub admin: Live<capcast_admin::Settings>,
}

impl LivePolicy {
    /// The parts that let requests in come last, so that the others are ready for what they admit.
    pub fn replace(&mut self, policy: Policy) {
        let Policy { access, admin, gazetteer, lost, sensors, relays, .. } = policy;
        let (accounts, (sip_tls, web_tls)) = (Arc::new(policy.accounts), policy.tls.unzip());
        let publishers = access.publishers.clone();
        let names = relays.iter().map(|relay| relay.name.clone()).collect();
        let takes_unverified_calls = sensors.strangers.is_some();

        report_expiry(&admin.certificates);
        self.xmpp = policy.xmpp;
        self.proxies.set_message_limits(policy.message_limits);
        set(&self.alerts, capcast_alerts::Policy { publishers, gazetteer: Arc::clone(&gazetteer) });
        set(
            &self.notifier,
            capcast_notifier::Policy { accounts: Arc::clone(&accounts), gazetteer },
        );
        set(
            &self.reports,
            capcast_intake::ReportRules {
                has_webhook: sensors.webhook.is_some(),
                escalate_from: sensors.escalation.as_ref().map(|rule| rule.severity),
                accounts,
            },
        );
        set(&self.sensors, capcast_sensors::Rules { lost: lost.clone(), ..sensors });
        set(&self.lost, lost);
        set(&self.relays, relays);
        set(&self.sip_tls, sip_tls);
        set(&self.web_tls, web_tls);
        set(&self.admin, capcast_admin::Settings { relays: names, ..admin });
        set(&self.access, capcast_access::Policy { takes_unverified_calls, ..access });
    }
}

/// The metric has the earliest end for each file.
fn report_expiry(certificates: &[Validity]) {
    let files = certificates.chunk_by(|a, b| a.file == b.file).filter_map(|validities| {
        let first = validities.iter().min_by_key(|validity| validity.until)?;
        Some(([("file", first.file.display().to_string())], first.until.as_second().max(0) as u64))
    });
    METRICS.certificate_expiry_timestamp_seconds.replace(files);
}

fn set<T>(live: &Live<T>, value: T) {
    live.store(Arc::new(value));
}
