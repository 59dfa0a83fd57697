//! Starting the engine's parts, each after those that it needs.
//!
//! The HTTP listeners come first, so that `/healthz` answers while a large store is being read.
//! Then come the store, the cluster, the intake, and last the shards, which restore their
//! subscriptions side by side. If a step fails, dropping the engine stops what has been started.

use std::sync::Arc;

use anyhow::Result;
use capcast_access::{Authenticator, Proof};
use capcast_admin::Api;
use capcast_clock::Clock;
use capcast_cluster::{IntakeChannels, Tasks};
use capcast_http::{Admission, Readiness, Site, Stage};
use capcast_intake::{Forward, Intake, IntakeHandle, Job};
use capcast_model::alert::RestoredAlerts;
use capcast_model::keys::Key;
use capcast_model::limits;
use capcast_model::quota::Quotas;
use capcast_monitoring::audit::Audit;
use capcast_monitoring::metrics::METRICS;
use capcast_public::Lister;
use capcast_records::Saved;
use capcast_sensors::Sensors;
use capcast_shard::mail::{self, Inbox, Mail, Submission};
use capcast_shard::reception::Reception;
use capcast_shard::{Setup, Shared, Sockets, Starting};
use capcast_sources::Relays;
use capcast_store::{Folder, Store};
use crossbeam_channel::{Receiver, Sender};
use tokio::sync::mpsc;

use super::background::Background;
use super::listeners::Listeners;
use super::threads::Threads;
use super::{Engine, gauges};
use crate::config::{Config, LivePolicy, Settings};
use crate::secrets;

/// Descriptors kept back from untrusted connections, for trusted ones and for the engine itself.
const RESERVED_FILES: u64 = 256 + limits::ADMIN_CONNECTIONS as u64;
const RESERVED_FILES_PER_SHARD: u64 = 16;

/// What the parts take over as they start. The engine must not hold it: if the start fails, it has
/// to be gone before the engine is dropped, or a thread could wait for room in a channel that
/// nobody reads.
struct Unclaimed {
    listeners: Listeners,
    inboxes: Vec<Inbox>,
    jobs: Receiver<Job>,
    lister: Lister,
    open_files: u64,
}

impl Engine {
    pub fn start(Config { settings, policy, .. }: Config) -> Result<Self> {
        let open_files = capcast_shard::raise_limits()?;
        METRICS.start(settings.max_subscriptions);
        let mut live = LivePolicy::default();
        live.replace(policy);
        let listeners = Listeners::bind(&settings, &live)?;
        let address =
            |site: &Option<Site>| site.as_ref().map(|site| site.socket.local_addr()).transpose();
        let (mailboxes, inboxes) =
            listeners.shards.iter().map(|_| mail::channel()).collect::<Result<_, _>>()?;
        let (threads, failures) = Threads::new();
        let background = Background::start(threads.watch("background"))?;
        let (intake, jobs) = IntakeHandle::new();
        let lister = Lister::default();
        let mut engine = Self {
            listeners: listeners.sip.clone(),
            http: address(&listeners.public)?,
            admin: address(&listeners.admin)?,
            failures,
            policy: live,
            readiness: Readiness::default(),
            mailboxes,
            shared: None,
            threads,
            quotas: Arc::new(Quotas::new(rand::random())),
            runtime: background.runtime.clone(),
            background: Some(background),
            clock: Clock::start(),
            intake,
            listings: lister.listings(),
            relays: Relays::default(),
            cluster: None,
            xmpp: None,
        };
        engine
            .start_parts(&settings, Unclaimed { listeners, inboxes, jobs, lister, open_files })?;
        engine.start_peer_tasks()?;
        Ok(engine)
    }

    fn start_parts(&mut self, settings: &Settings, unclaimed: Unclaimed) -> Result<()> {
        let Unclaimed { listeners, inboxes, jobs, mut lister, open_files } = unclaimed;
        let audit = Audit::start(&settings.data_dir)?;
        let api = self.api(settings, &audit);
        self.serve_http(settings, listeners.public, listeners.admin, &api)?;
        let (forwarding, forwards) = mpsc::channel(2 * limits::REPORTS);
        let sensors = self.start_sensors(settings, forwards);

        let (folder, saved) = Folder::open(&settings.data_dir)?;
        let own_key = secrets::dialog_key(&settings.data_dir)?;
        let (channels, tasks) = self.join_cluster(settings, &saved, own_key)?.unzip();
        self.cluster().into_iter().for_each(|cluster| drop(api.cluster.set(cluster)));
        let dialog_key = Key::new(&channels.as_ref().map_or(own_key, |it| it.record.dialog_key));
        let (store, writer) = self.store(folder);

        let context = capcast_intake::Context {
            policy: Arc::clone(&self.policy.alerts),
            report_rules: Arc::clone(&self.policy.reports),
            min_expires: settings.min_expires,
            clock: self.clock,
            shards: self.mailboxes.clone(),
            store: store.clone(),
            audit,
            follower: Box::new(move |changes| lister.follow(changes)),
            proxies: Arc::clone(&self.policy.proxies),
            overdue: Arc::clone(&api.overdue),
            forwarding,
        };
        let (intake, restored) = Intake::restore(context, &saved, channels)?;
        let (submit, submissions) = crossbeam_channel::bounded(limits::QUEUED_SUBMISSIONS);
        let reception = self.reception(settings, dialog_key, store);
        let shared = self.shared(settings, reception, (submit, Arc::clone(&sensors)), open_files);
        self.threads.spawn("store", writer)?;
        self.threads.spawn("intake", move || intake.run(&submissions, &jobs))?;

        self.start_shards(&shared, listeners.shards, inboxes, (saved, restored))?;
        self.become_ready(&shared, tasks);
        self.runtime.spawn(gauges::watch(
            Arc::downgrade(&shared),
            Arc::downgrade(&sensors),
            self.intake.clone(),
        ));
        self.shared = Some(shared);
        Ok(())
    }

    fn api(&self, settings: &Settings, audit: &Audit) -> Arc<Api> {
        Arc::new(Api {
            domain: settings.domain.clone(),
            audit: audit.reader(),
            policy: Arc::clone(&self.policy.alerts),
            settings: Arc::clone(&self.policy.admin),
            quotas: Arc::clone(&self.quotas),
            clock: self.clock,
            intake: self.intake.clone(),
            shards: self.mailboxes.clone(),
            readiness: self.readiness.clone(),
            cluster: Default::default(),
            proxies: Arc::clone(&self.policy.proxies),
            overdue: Default::default(),
            resources: Default::default(),
        })
    }

    fn serve_http(
        &self,
        settings: &Settings,
        public: Option<Site>,
        admin: Option<Site>,
        api: &Arc<Api>,
    ) -> std::io::Result<()> {
        let public_routes = capcast_public::routes(
            &settings.domain,
            Arc::clone(&self.policy.lost),
            (self.clock, Arc::clone(&self.quotas)),
            self.listings.clone(),
            self.readiness.clone(),
        );
        let _entered = self.runtime.enter();
        for (site, routes, most_connections) in [
            (public, public_routes, limits::PUBLIC_CONNECTIONS),
            (admin, capcast_admin::routes(Arc::clone(api)), limits::ADMIN_CONNECTIONS),
        ] {
            let admission = Admission {
                most_connections,
                quotas: Arc::clone(&self.quotas),
                trusted_proxies: settings.trusted_proxies.clone(),
            };
            site.map(|site| capcast_http::serve(site, admission, routes)).transpose()?;
        }
        Ok(())
    }

    fn start_sensors(
        &self,
        settings: &Settings,
        forwards: mpsc::Receiver<Forward>,
    ) -> Arc<Sensors> {
        let policy = (Arc::clone(&self.policy.alerts), Arc::clone(&self.policy.sensors));
        Arc::new(Sensors::start(
            &self.runtime,
            &settings.domain,
            policy,
            (self.clock, self.intake.clone()),
            forwards,
        ))
    }

    fn join_cluster(
        &mut self,
        settings: &Settings,
        saved: &Saved,
        own_key: [u8; 16],
    ) -> Result<Option<(IntakeChannels, Tasks)>> {
        let Some(table) = &settings.cluster else { return Ok(None) };
        let (channels, tasks) = capcast_cluster::join(
            table,
            (saved, own_key),
            (&self.runtime, self.clock),
            self.mailboxes.clone(),
        )?;
        self.cluster = Some((Arc::clone(&channels.cluster), table.drain));
        Ok(Some((channels, tasks)))
    }

    /// Also gives the work of its thread.
    fn store(&self, folder: Folder) -> (Store, impl FnOnce() + Send + use<>) {
        let mailboxes = self.mailboxes.clone();
        let shards = capcast_store::Shards {
            count: mailboxes.len(),
            ask_to_rewrite: Box::new(move || mailboxes.iter().for_each(|it| it.send(Mail::NewLog))),
        };
        let replicate = self.cluster().map(|cluster| -> capcast_store::Replicate {
            Arc::new(move |change| cluster.replicator.push(change))
        });
        Store::new(folder, shards, replicate)
    }

    fn reception(&self, settings: &Settings, dialog_key: Key, store: Store) -> Reception {
        let authenticator = Authenticator::new(
            settings.domain.clone(),
            settings.digest_algorithms.clone(),
            Arc::clone(&self.policy.access),
            Arc::clone(&self.quotas),
            (self.clock.moment(), self.cluster().map(|cluster| cluster.shared_nonces())),
        );
        let subscriptions_per_shard = settings.max_subscriptions.div_ceil(settings.shards.into());
        let settings = Arc::new(capcast_notifier::Settings {
            domain: settings.domain.clone(),
            advertise: settings.advertise.clone(),
            min_expires: settings.min_expires,
            max_expires: settings.max_expires,
            extreme_skips_wait: settings.extreme_skips_wait,
            subscriptions_per_shard: subscriptions_per_shard as usize,
            outdated_log_bytes: limits::OUTDATED_LOG_BYTES,
            takes_shortcuts: true,
            policy: Arc::clone(&self.policy.notifier),
            quotas: Arc::clone(&self.quotas),
            proxies: Arc::clone(&self.policy.proxies),
            cluster: self.cluster().map(|cluster| Arc::clone(&cluster.presence)),
        });
        Reception { settings, authenticator, dialog_key, store, is_stopping: false.into() }
    }

    /// The intake and the store run for as long as anyone holds the result.
    fn shared(
        &self,
        settings: &Settings,
        reception: Reception,
        (intake, sensors): (Sender<Submission<Proof>>, Arc<Sensors>),
        open_files: u64,
    ) -> Arc<Shared> {
        let public = settings.http.map_or(0, |_| limits::PUBLIC_CONNECTIONS as u64);
        let reserved =
            RESERVED_FILES + public + RESERVED_FILES_PER_SHARD * u64::from(settings.shards);
        let spare_connections = open_files.saturating_sub(reserved).max(open_files / 2) as usize;
        Arc::new(Shared {
            clock: self.clock,
            cluster: self.cluster().map(|cluster| cluster as _),
            store: reception.store.clone(),
            reception,
            mailboxes: self.mailboxes.clone(),
            intake,
            sensors,
            tls: Arc::clone(&self.policy.sip_tls),
            trusted_proxies: settings.trusted_proxies.clone(),
            spare_connections: spare_connections.into(),
        })
    }

    /// Returns once all have restored their subscriptions.
    fn start_shards(
        &mut self,
        shared: &Arc<Shared>,
        sockets: Vec<Sockets>,
        inboxes: Vec<Inbox>,
        last_run: (Saved, RestoredAlerts),
    ) -> Result<()> {
        let (last_run, mut starting) = (Arc::new(last_run), Vec::new());
        let cores = capcast_shard::usable_cores()?.into_iter().cycle();
        for (((id, sockets), inbox), core) in (0..).zip(sockets).zip(inboxes).zip(cores) {
            let (shared, last_run) = (Arc::clone(shared), Arc::clone(&last_run));
            let setup = Setup { id, core, sockets, inbox, shared, last_run };
            let (thread, started) =
                capcast_shard::spawn(setup, Box::new(self.threads.watch("shard")))?;
            self.threads.add(thread);
            starting.push(started);
        }
        starting.into_iter().try_for_each(Starting::wait)
    }

    /// At once, or in a cluster when this node has caught up.
    fn become_ready(&self, shared: &Arc<Shared>, tasks: Option<Tasks>) {
        let (readiness, clock, weak) = (self.readiness.clone(), self.clock, Arc::downgrade(shared));
        let ready = move || {
            _ = readiness.send_if_modified(|stage| {
                *stage == Stage::Starting
                    && std::mem::replace(stage, Stage::Ready) == Stage::Starting
            })
        };
        let note_use = move |used| {
            if let Some(shared) = weak.upgrade() {
                shared.reception.authenticator.note_use(clock.now(), used);
            }
        };
        match tasks {
            Some(tasks) => tasks.start(shared.store.clone(), Box::new(note_use), Box::new(ready)),
            None => ready(),
        }
    }
}
