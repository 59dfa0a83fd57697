//! A shard: one pinned thread that moves bytes between its sockets and its notifier.
//!
//! Each turn collects what the ring has completed, lets the `Dispatcher` deal with that and with
//! the mail, and submits all that this gave rise to with one system call.

mod codec;
mod connection;
mod dispatcher;
mod greeting;
mod host;
mod links;
mod liveness;
pub mod mail;
mod pause;
pub mod questions;
pub mod reception;
mod resume;
mod ring;
mod runs;
mod sockets;
mod tls_session;
pub mod transactions;
mod websocket;

use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Context;
use capcast_access::Proof;
use capcast_clock::Clock;
use capcast_model::Live;
use capcast_model::alert::RestoredAlerts;
use capcast_model::flow::ShardId;
use capcast_model::refusal::Refusal;
use capcast_notifier::Answer;
use capcast_records::Saved;
use capcast_store::Store;
use capcast_trust::Trust;
use capcast_trust::tls::CrowdServer;
use crossbeam_channel::{Receiver, Sender};
use dispatcher::Dispatcher;
use futures_lite::future::or;
use glommio::io::PollableFd;
use glommio::timer::Timer;
use glommio::{LocalExecutorBuilder, Placement};
pub use host::{raise_limits, usable_cores};
use ipnet::IpNet;
use ring::Ring;
use rustls::ClientConfig;
pub use sockets::{Sockets, attach_xdp, bind, bind_tcp};

use crate::mail::{Inbox, Mailbox, Submission};
use crate::reception::{Reception, SensorRequest};

/// glommio's own rings carry only our three polls and one timer, and count against locked memory.
const EXECUTOR_RING_DEPTH: usize = 8;
const EXECUTOR_IO_MEMORY: usize = 64 << 10;

/// What all shards have in common.
pub struct Shared {
    pub clock: Clock,
    pub reception: Reception,
    pub mailboxes: Vec<Mailbox>,
    pub intake: Sender<Submission<Proof>>,
    pub sensors: Arc<dyn SensorQueue>,
    pub cluster: Option<Arc<dyn OtherNodes>>,
    pub store: Store,
    pub tls: Live<Option<Tls>>,
    pub trusted_proxies: Vec<IpNet>,
    /// How many more untrusted connections the limit on open files allows.
    pub spare_connections: AtomicUsize,
}

/// Takes sensors' reports and emergency calls. It never waits.
pub trait SensorQueue: Send + Sync {
    fn submit(&self, request: Submission<SensorRequest>) -> Result<(), Refusal>;
}

/// The rest of the cluster. Neither method waits.
pub trait OtherNodes: Send + Sync {
    /// Takes answers to NOTIFYs that other nodes sent.
    fn pass_on(&self, answers: Vec<Answer>);

    /// Takes a refresh of a dialog that is not here, with the subscriber's account. The request
    /// comes back to the shard, with its dialog if that is found.
    fn seek(&self, shard: ShardId, refresh: Submission<Option<Arc<str>>>) -> Result<(), Refusal>;
}

pub struct Tls {
    /// For the connections that we accept.
    pub accept: Arc<CrowdServer>,
    /// The same, but it asks for a certificate. `None` if nobody may log in with one.
    pub accept_asking: Option<Arc<CrowdServer>>,
    /// A client with one of these is a trusted proxy, wherever it comes from.
    pub proxies: Trust,
    /// For dialling a proxy again.
    pub dial: Arc<ClientConfig>,
}

pub struct Setup {
    pub id: ShardId,
    pub core: usize,
    pub sockets: Sockets,
    pub inbox: Inbox,
    pub shared: Arc<Shared>,
    pub last_run: Arc<LastRun>,
}

/// What the last run left.
type LastRun = (Saved, RestoredAlerts);

/// A shard that is restoring its subscriptions.
pub struct Starting(Receiver<anyhow::Result<()>>);

impl Starting {
    /// Returns once the shard is receiving.
    pub fn wait(self) -> anyhow::Result<()> {
        self.0.recv().context("a shard failed while starting")?
    }
}

/// `watch` is dropped when the thread ends, for any reason. Were this function generic, the shard's
/// loop would be compiled in the caller's crate, which is less optimised.
pub fn spawn(setup: Setup, watch: Box<dyn Send>) -> io::Result<(JoinHandle<()>, Starting)> {
    let (report, started) = crossbeam_channel::bounded(1);
    let thread =
        std::thread::Builder::new().name(format!("shard-{}", setup.id)).spawn(move || {
            let _watch = watch;
            let Setup { id, core, sockets, inbox, shared, last_run } = setup;
            let (clock, builder) =
                (shared.clock, LocalExecutorBuilder::new(Placement::Fixed(core)));
            let builder = builder.ring_depth(EXECUTOR_RING_DEPTH).io_memory(EXECUTOR_IO_MEMORY);
            let rings = Ring::new()
                .and_then(|ring| Ok((ring, builder.make().map_err(host::executor_error)?)));
            let restored = rings.map_err(host::explain).and_then(move |(mut ring, executor)| {
                let mut dispatcher = Dispatcher::new(id, shared, sockets, &mut ring);
                dispatcher.restore(&last_run).map(|()| (ring, executor, dispatcher))
            });
            match restored {
                Err(error) => drop(report.send(Err(error))),
                Ok((ring, executor, dispatcher)) => {
                    let _ = report.send(Ok(()));
                    if let Err(error) = executor.run(run(ring, dispatcher, inbox, clock)) {
                        tracing::error!(%error, "a shard's io_uring failed");
                    }
                }
            }
        })?;
    Ok((thread, Starting(started)))
}

async fn run(
    mut ring: Ring,
    mut dispatcher: Dispatcher,
    inbox: Inbox,
    clock: Clock,
) -> io::Result<()> {
    let (waker, completions) =
        (PollableFd::new(inbox.waker().as_raw_fd())?, PollableFd::new(ring.descriptor())?);
    let responses = dispatcher.xdp_descriptor().map(PollableFd::new).transpose()?;
    let mut timer = Timer::new(Duration::ZERO);
    let mut has_had_events = false;
    loop {
        // Mail comes first, so that a request sent after a publisher's 200 sees what that changed.
        let now = clock.now();
        for mail in inbox.collect() {
            if dispatcher.handle_mail(now, mail).is_break() {
                return Ok(());
            }
        }
        while let Some(event) = ring.next_event() {
            dispatcher.handle_event(now, event);
            has_had_events = true;
        }
        has_had_events |= dispatcher.receive_from_xdp(now);
        let wake_at = dispatcher.work(clock.now(), &mut ring);
        let now = clock.now();
        let is_busy = ring.turn()? || wake_at.is_some_and(|at| at <= now);
        if !is_busy && std::mem::take(&mut has_had_events) && dispatcher.awaits_many() {
            ring.pause(dispatcher.next_pause())?;
            ring.turn()?;
            continue;
        }
        if is_busy || !inbox.prepare_to_sleep() {
            continue;
        }
        if dispatcher.awaits_many() {
            // Before it sleeps, glommio interrupts every other core (membarrier). A fan-out would
            // have each shard do that thousands of times a second.
            let others = [Some(inbox.waker().as_raw_fd()), dispatcher.xdp_descriptor()];
            ring.wait(others, wake_at.map(|at| at - now))?;
            continue;
        }
        let timeout = async {
            let Some(at) = wake_at else { return std::future::pending().await };
            sleep(&mut timer, Duration::from_millis(at - now)).await;
            Ok(())
        };
        let diverted = async {
            let Some(responses) = &responses else { return std::future::pending().await };
            responses.readable().await
        };
        or(or(completions.readable(), waker.readable()), or(diverted, timeout)).await?;
        ring.turn()?;
    }
}

/// glommio enters a timer anew each time that it is polled, and looks through all entries at every
/// turn. A reset takes the last one out.
async fn sleep(timer: &mut Timer, time: Duration) {
    let deadline = Instant::now() + time;
    let poll = |context: &mut std::task::Context| {
        timer.reset(deadline.saturating_duration_since(Instant::now()));
        Pin::new(&mut *timer).poll(context)
    };
    std::future::poll_fn(poll).await;
}
