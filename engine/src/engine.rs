//! Starting, reloading and stopping the whole: listeners, store, shards, intake and the rest.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use capcast_access::{Authenticator, Proof};
use capcast_admin::Api;
use capcast_clock::Clock;
use capcast_cluster::Cluster;
use capcast_http::{Admission, Readiness, Site, Stage};
use capcast_intake::{Context, Intake, IntakeHandle};
use capcast_model::keys::Key;
use capcast_model::limits;
use capcast_model::quota::Quotas;
use capcast_monitoring::audit::Audit;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::sip::Transport;
use capcast_public::{Lister, Listings};
use capcast_sensors::Sensors;
use capcast_shard::mail::{Mail, Mailbox, Submission};
use capcast_shard::reception::Reception;
use capcast_shard::{Setup, Shared, Sockets, mail};
use capcast_sources::Relays;
use capcast_store::{Folder, Store};
use crossbeam_channel::{Receiver, Sender};

use crate::background::Background;
use crate::config::{Config, LivePolicy, Policy, Settings};
use crate::{config, gauges, secrets};

/// Descriptors kept back from untrusted connections, for trusted ones and for the engine itself.
const RESERVED_FILES: u64 = 256 + limits::ADMIN_CONNECTIONS as u64;
const RESERVED_FILES_PER_SHARD: u64 = 16;
/// How long a stop waits for running fan-outs and their answers.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const STOP_POLL: Duration = Duration::from_millis(10);

/// A running engine. Dropping it finishes what is in flight, and stops it.
pub struct Engine {
    /// As bound, with any port 0 chosen.
    pub listeners: Vec<(Transport, SocketAddr)>,
    pub http: Option<SocketAddr>,
    pub admin: Option<SocketAddr>,
    /// Gives the name of any thread that ends. An engine without one of them must not go on.
    pub failures: Receiver<&'static str>,
    failed: Sender<&'static str>,
    policy: LivePolicy,
    readiness: Readiness,
    mailboxes: Vec<Mailbox>,
    shared: Option<Arc<Shared>>,
    threads: Vec<JoinHandle<()>>,
    background: Option<Background>,
    clock: Clock,
    intake: IntakeHandle,
    listings: Listings,

    /// With how long it drains.
    cluster: Option<(Arc<Cluster>, Duration)>,
    /// What a reload looks at again.
    relays: Relays,
    xmpp: Option<tokio::task::JoinHandle<()>>,
}

/// Reports the end of the thread that owns it.
struct Watch(Sender<&'static str>, &'static str);

impl Drop for Watch {
    fn drop(&mut self) {
        let _ = self.0.try_send(self.1);
    }
}

impl Engine {
    pub fn start(Config { settings, policy, .. }: Config) -> Result<Self> {
        let open_files = capcast_shard::raise_limits()?;
        METRICS.start(settings.max_subscriptions);
        let mut sockets: Vec<_> = (0..settings.shards).map(|_| Sockets::default()).collect();
        let bind = |&(transport, address)| {
            Ok((transport, capcast_shard::bind(transport, address, &mut sockets)?))
        };
        let listeners = settings.listen.iter().map(bind).collect::<Result<_>>()?;
        let mut live = LivePolicy::default();
        live.replace(policy);
        let site = |name, web: Option<config::Web>| {
            let Some(web) = web else { return anyhow::Ok(None) };
            let tls = web.tls.then(|| Arc::clone(&live.web_tls));
            Ok(Some(Site { name, socket: capcast_shard::bind_tcp(web.listen)?, tls }))
        };
        let (http, admin) = (site("public", settings.http)?, site("admin", settings.admin)?);
        let (mailboxes, inboxes): (Vec<_>, Vec<_>) =
            sockets.iter().map(|_| mail::channel()).collect::<Result<_, _>>()?;
        let (failed, failures) = crossbeam_channel::bounded(1);
        let (background, mut lister) =
            (Background::start(Watch(failed.clone(), "background"))?, Lister::default());
        let (runtime, clock, (intake, jobs)) =
            (background.runtime.clone(), Clock::start(), IntakeHandle::new());
        let mut engine = Self {
            listeners,
            http: http.as_ref().map(|site| site.socket.local_addr()).transpose()?,
            admin: admin.as_ref().map(|site| site.socket.local_addr()).transpose()?,
            failures,
            failed,
            policy: live,
            readiness: Readiness::default(),
            mailboxes,
            shared: None,
            threads: Vec::new(),
            background: Some(background),
            clock,
            intake: intake.clone(),
            listings: lister.listings(),

            relays: Relays::default(),
            cluster: None,
            xmpp: None,
        };
        // Dropped before the engine if starting fails, so that no thread waits for room in them.
        let inboxes = inboxes;

        let quotas = Arc::new(Quotas::new(rand::random()));
        let audit = Audit::start(&settings.data_dir)?;
        let api = Arc::new(Api {
            domain: settings.domain.clone(),
            audit: audit.reader(),
            policy: Arc::clone(&engine.policy.alerts),
            settings: Arc::clone(&engine.policy.admin),
            quotas: Arc::clone(&quotas),
            clock,
            intake: intake.clone(),
            shards: engine.mailboxes.clone(),
            readiness: engine.readiness.clone(),
            cluster: Default::default(),
            proxies: Arc::clone(&engine.policy.proxies),
            overdue: Default::default(),
            resources: Default::default(),
        });
        let context = capcast_public::routes(
            &settings.domain,
            Arc::clone(&engine.policy.lost),
            (clock, Arc::clone(&quotas)),
            lister.listings(),
            engine.readiness.clone(),
        );
        let entered = runtime.enter();
        for (site, routes, most_connections) in [
            (http, context, limits::PUBLIC_CONNECTIONS),
            (admin, capcast_admin::routes(Arc::clone(&api)), limits::ADMIN_CONNECTIONS),
        ] {
            let (quotas, trusted_proxies) = (Arc::clone(&quotas), settings.trusted_proxies.clone());
            let admission = Admission { most_connections, quotas, trusted_proxies };
            site.map(|site| capcast_http::serve(site, admission, routes)).transpose()?;
        }
        drop(entered);
        let (forwarding, forwards) = tokio::sync::mpsc::channel(2 * limits::REPORTS);
        let sensors = Sensors::start(
            &runtime,
            &settings.domain,
            (Arc::clone(&engine.policy.alerts), Arc::clone(&engine.policy.sensors)),
            (clock, intake),
            forwards,
        );

        let sensors = Arc::new(sensors);
        let (folder, saved) = Folder::open(&settings.data_dir)?;
        let own_key = secrets::dialog_key(&settings.data_dir)?;
        let join = |table| {
            capcast_cluster::join(
                table,
                (&saved, own_key),
                (&runtime, clock),
                engine.mailboxes.clone(),
            )
        };
        let (channels, tasks) = settings.cluster.as_ref().map(join).transpose()?.unzip();
        engine.cluster = channels
            .as_ref()
            .zip(settings.cluster.as_ref())
            .map(|(channels, table)| (Arc::clone(&channels.cluster), table.drain));
        engine.cluster().into_iter().for_each(|cluster| drop(api.cluster.set(cluster)));
        let dialog_key =
            Key::new(&channels.as_ref().map_or(own_key, |channels| channels.record.dialog_key));
        let (store, writer) = engine.store(folder);
        let shards = engine.mailboxes.clone();
        let context = Context {
            policy: Arc::clone(&engine.policy.alerts),
            report_rules: Arc::clone(&engine.policy.reports),
            min_expires: settings.min_expires,
            clock,
            shards,
            store: store.clone(),
            audit,
            follower: Box::new(move |changes| lister.follow(changes)),
            proxies: Arc::clone(&engine.policy.proxies),
            overdue: Arc::clone(&api.overdue),
            forwarding,
        };
        let (worker, restored) = Intake::restore(context, &saved, channels)?;
        let (submit, submissions) = crossbeam_channel::bounded(limits::QUEUED_SUBMISSIONS);
        let shared = Arc::new(engine.share(
            settings,
            (dialog_key, quotas),
            (store, submit, Arc::clone(&sensors)),
            open_files,
        )?);
        engine.spawn("store", writer)?;
        engine.spawn("intake", move || worker.run(&submissions, &jobs))?;

        let (last_run, cores) =
            (Arc::new((saved, restored)), capcast_shard::usable_cores()?.into_iter().cycle());
        let mut starting = Vec::new();
        for (((id, sockets), inbox), core) in (0..).zip(sockets).zip(inboxes).zip(cores) {
            let setup = Setup {
                id,
                core,
                sockets,
                inbox,
                shared: Arc::clone(&shared),
                last_run: Arc::clone(&last_run),
            };
            let (thread, started) = capcast_shard::spawn(setup, engine.watch("shard"))?;
            engine.threads.push(thread);
            starting.push(started);
        }
        starting.into_iter().try_for_each(capcast_shard::Starting::wait)?;
        let (readiness, users) = (engine.readiness.clone(), Arc::downgrade(&shared));
        let ready = move || {
            _ = readiness.send_if_modified(|stage| {
                *stage == Stage::Starting
                    && std::mem::replace(stage, Stage::Ready) == Stage::Starting
            })
        };
        let note_use = move |used| {
            users
                .upgrade()
                .iter()
                .for_each(|shared| shared.reception.authenticator.note_use(clock.now(), used))
        };
        match tasks {
            Some(tasks) => tasks.start(shared.store.clone(), note_use, ready),
            None => ready(),
        }
        runtime.spawn(gauges::watch(
            Arc::downgrade(&shared),
            Arc::downgrade(&sensors),
            engine.intake.clone(),
        ));
        engine.shared = Some(shared);
        engine.start_peer_tasks()?;
        Ok(engine)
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

    /// The intake and the store run for as long as anyone holds the result.
    fn share(
        &self,
        settings: Settings,
        (dialog_key, quotas): (Key, Arc<Quotas>),
        (store, intake, sensors): (Store, Sender<Submission<Proof>>, Arc<Sensors>),
        open_files: u64,
    ) -> Result<Shared> {
        let authenticator = Authenticator::new(
            settings.domain.clone(),
            settings.digest_algorithms,
            Arc::clone(&self.policy.access),
            Arc::clone(&quotas),
            (self.clock.moment(), self.cluster().map(|cluster| cluster.shared_nonces())),
        );
        let notifying = Arc::new(capcast_notifier::Settings {
            domain: settings.domain,
            advertise: settings.advertise,
            min_expires: settings.min_expires,
            max_expires: settings.max_expires,
            extreme_skips_wait: settings.extreme_skips_wait,
            subscriptions_per_shard: settings.max_subscriptions.div_ceil(settings.shards.into())
                as usize,
            outdated_log_bytes: limits::OUTDATED_LOG_BYTES,
            takes_shortcuts: true,
            policy: Arc::clone(&self.policy.notifier),
            quotas,
            proxies: Arc::clone(&self.policy.proxies),
            cluster: self.cluster().map(|cluster| Arc::clone(&cluster.presence)),
        });
        let public = settings.http.map_or(0, |_| limits::PUBLIC_CONNECTIONS as u64);
        let reserved =
            RESERVED_FILES + public + RESERVED_FILES_PER_SHARD * u64::from(settings.shards);
        Ok(Shared {
            clock: self.clock,
            cluster: self.cluster().map(|cluster| cluster as _),
            reception: Reception {
                settings: notifying,
                authenticator,
                dialog_key,
                store: store.clone(),
                is_stopping: false.into(),
            },
            mailboxes: self.mailboxes.clone(),
            intake,
            sensors,
            store,
            tls: Arc::clone(&self.policy.sip_tls),
            trusted_proxies: settings.trusted_proxies,
            spare_connections: (open_files.saturating_sub(reserved).max(open_files / 2) as usize)
                .into(),
        })
    }

    fn cluster(&self) -> Option<Arc<Cluster>> {
        self.cluster.as_ref().map(|(cluster, _)| Arc::clone(cluster))
    }

    pub fn is_ready(&self) -> bool {
        *self.readiness.borrow() == Stage::Ready
    }

    fn watch(&self, name: &'static str) -> Watch {
        Watch(self.failed.clone(), name)
    }

    fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<()> {
        let watch = self.watch(name);
        let watched = move || {
            let _watch = watch;
            work();
        };
        self.threads.push(std::thread::Builder::new().name(name.into()).spawn(watched)?);
        Ok(())
    }

    /// Puts a new policy in force. No subscription or connection is touched.
    pub fn reload(&mut self, policy: Policy) -> std::io::Result<()> {
        self.policy.replace(policy);
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(Mail::Reloaded));
        self.start_peer_tasks()
    }

    fn start_peer_tasks(&mut self) -> std::io::Result<()> {
        self.xmpp.take().inspect(|task| task.abort());
        METRICS.xmpp_stalled.set(self.policy.xmpp.is_some().into());
        if let Some((xmpp, background)) = self.policy.xmpp.clone().zip(self.background.as_ref()) {
            let cluster = self.cluster();
            let is_our_turn = move || cluster.as_deref().is_none_or(Cluster::is_leader);
            self.xmpp = Some(background.runtime.spawn(xmpp.run(
                self.listings.clone(),
                self.clock,
                is_our_turn,
            )));
        }
        self.relays.follow(&self.policy.relays, &self.policy.alerts, &self.intake)
    }

    /// Takes no new work, and waits until what was taken has been sent and answered.
    fn finish(&self, shared: &Shared) {
        shared.reception.is_stopping.store(true, Ordering::Relaxed);
        let deadline = Instant::now() + STOP_TIMEOUT;
        let is_quiet = |mailbox: &Mailbox| {
            let (answer, answered) = crossbeam_channel::bounded(1);
            mailbox.send(Mail::WindDown(answer));
            answered.recv_deadline(deadline).unwrap_or(true)
        };
        // Twice in a row, since the intake may have been in the middle of an alert.
        let mut quiet_rounds = 0;
        while quiet_rounds < 2 && Instant::now() < deadline {
            std::thread::sleep(STOP_POLL);
            quiet_rounds = if shared.intake.is_empty() && self.mailboxes.iter().all(is_quiet) {
                quiet_rounds + 1
            } else {
                0
            };
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Some((cluster, drain)) = &self.cluster {
            cluster.begin_draining();
            if self.readiness.send_replace(Stage::Draining) == Stage::Ready {
                std::thread::sleep(*drain);
            }
        }
        self.readiness.send_replace(Stage::Stopping);
        self.relays = Relays::default();
        self.shared.take().inspect(|shared| self.finish(shared));
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(Mail::Stop));
        // A thread that panicked has already said why.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
        self.cluster().iter().for_each(|cluster| cluster.leave());
        self.background.take().into_iter().for_each(Background::stop);
    }
}
