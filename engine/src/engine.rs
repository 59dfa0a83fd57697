//! Starting and stopping the whole: listeners, shards, the intake and the web thread.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use anyhow::Result;
use capcast_protocol::sip::Transport;
use crossbeam_channel::{Receiver, Sender};

use crate::admin::{Readiness, Web};
use crate::clock::Clock;
use crate::config::Config;
use crate::intake::{self, Authenticator, Intake};
use crate::mail::{self, Mail, Mailbox};
use crate::quota::Quotas;
use crate::reception::Reception;
use crate::shard::{self, Plan, Shared, Sockets};
use crate::{data_dir, limits, notifier};

/// Descriptors kept back from untrusted connections, for trusted ones and for the engine itself.
const RESERVED_FILES: u64 = 256;
const RESERVED_FILES_PER_SHARD: u64 = 16;

/// A running engine. Dropping it stops it.
pub struct Engine {
    /// As bound, with any port 0 chosen.
    pub listeners: Vec<(Transport, SocketAddr)>,
    pub http: Option<SocketAddr>,
    pub admin: Option<SocketAddr>,
    /// Gives the name of any thread that ends. An engine without one of them must not go on.
    pub failures: Receiver<&'static str>,
    readiness: Readiness,
    mailboxes: Vec<Mailbox>,
    threads: Vec<JoinHandle<()>>,
    web: Option<Web>,
}

/// Reports the end of the thread that owns it.
struct Watch(Sender<&'static str>, &'static str);

impl Drop for Watch {
    fn drop(&mut self) {
        let _ = self.0.try_send(self.1);
    }
}

impl Engine {
    pub fn start(config: Config) -> Result<Self> {
        let open_files = shard::raise_limits()?;
        let mut sockets: Vec<_> = (0..config.shards).map(|_| Sockets::default()).collect();
        let bind =
            |&(transport, address)| Ok((transport, shard::bind(transport, address, &mut sockets)?));
        let listeners = config.listen.iter().map(bind).collect::<Result<_>>()?;
        let (http, admin) = (
            config.http.map(shard::bind_tcp).transpose()?,
            config.admin.map(shard::bind_tcp).transpose()?,
        );
        let (mailboxes, inboxes): (Vec<_>, Vec<_>) =
            sockets.iter().map(|_| mail::channel()).collect::<Result<_, _>>()?;
        let (failed, failures) = crossbeam_channel::bounded(1);
        let mut engine = Self {
            listeners,
            http: http.as_ref().map(|listener| listener.local_addr()).transpose()?,
            admin: admin.as_ref().map(|listener| listener.local_addr()).transpose()?,
            failures,
            readiness: Readiness::default(),
            mailboxes,
            threads: Vec::new(),
            web: None,
        };
        engine.web = Some(Web::start(
            http,
            admin,
            Arc::clone(&engine.readiness),
            Watch(failed.clone(), "web"),
        )?);

        let shared = engine.start_intake(config, open_files, Watch(failed.clone(), "intake"))?;
        let cores = shard::usable_cores()?.into_iter().cycle();
        for (((id, sockets), inbox), core) in (0..).zip(sockets).zip(inboxes).zip(cores) {
            let plan = Plan { id, core, sockets, inbox, shared: Arc::clone(&shared) };
            engine.threads.push(shard::spawn(plan, Watch(failed.clone(), "shard"))?);
        }
        engine.readiness.store(true, Ordering::Relaxed);
        Ok(engine)
    }

    /// The intake runs for as long as anyone holds the result.
    fn start_intake(
        &mut self,
        config: Config,
        open_files: u64,
        watch: Watch,
    ) -> Result<Arc<Shared>> {
        let dialog_key = data_dir::dialog_key(&config.data_dir)?;
        let (clock, gazetteer) = (Clock::start(), Arc::new(config.gazetteer));
        let authenticator = Arc::new(Authenticator::new(
            config.domain.clone(),
            config.digest_algorithms,
            config.publishers,
        ));
        let settings = intake::Settings {
            authenticator: Arc::clone(&authenticator),
            gazetteer: Arc::clone(&gazetteer),
            min_expires: config.min_expires,
        };
        let intake = Intake::new(settings, clock, self.mailboxes.clone());
        let (submit, submissions) = crossbeam_channel::bounded(limits::QUEUED_SUBMISSIONS);
        self.threads.push(std::thread::Builder::new().name("intake".into()).spawn(move || {
            let _watch = watch;
            intake.run(&submissions);
        })?);

        let settings = Arc::new(notifier::Settings {
            domain: config.domain,
            advertise: config.advertise,
            min_expires: config.min_expires,
            max_expires: config.max_expires,
            extreme_skips_wait: config.extreme_skips_wait,
            subscriptions_per_shard: config.max_subscriptions.div_ceil(config.shards.into())
                as usize,
            gazetteer,
            quotas: Quotas::new(),
        });
        let reserved = RESERVED_FILES + RESERVED_FILES_PER_SHARD * u64::from(config.shards);
        Ok(Arc::new(Shared {
            clock,
            reception: Reception { settings, authenticator, dialog_key },
            mailboxes: self.mailboxes.clone(),
            intake: submit,
            trusted_proxies: config.trusted_proxies,
            spare_connections: (open_files.saturating_sub(reserved).max(open_files / 2) as usize)
                .into(),
        }))
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.readiness.store(false, Ordering::Relaxed);
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(Mail::Stop));
        // A thread that panicked has already said why.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
        self.web.take().into_iter().for_each(Web::stop);
    }
}
