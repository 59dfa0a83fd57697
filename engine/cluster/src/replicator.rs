//! Copies this node's log of subscriptions to NATS, in batches and in order.
//!
//! Other nodes take over from that copy if this one dies. If too much waits for NATS, the copy is
//! marked as incomplete, and the shards write everything again once it is back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use anyhow::Result;
use capcast_clock::Clock;
use capcast_model::alert::Fingerprint;
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_monitoring::metrics::METRICS;
use capcast_notifier::GAP;
use capcast_records::Replicated;
use tokio::sync::{mpsc, oneshot};

use crate::Cluster;
use crate::bus::{MESSAGE_BYTES, Stream};
use crate::wire::{Event, encode, topic};

/// How long changes wait for company.
const GATHERING: Duration = Duration::from_millis(50);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) enum Entry {
    Change(Replicated),
    /// Is answered when NATS has all that came before.
    Drain(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Replicator {
    entries: mpsc::UnboundedSender<Entry>,
    state: Arc<State>,
    clock: Clock,
}

#[derive(Default)]
struct State {
    waiting_bytes: AtomicUsize,
    /// Whether NATS has all that the disk has, or will when the new log is whole.
    is_complete: AtomicBool,
    quiet_at: AtomicU64,
}

impl Replicator {
    pub(crate) fn new(clock: Clock) -> (Self, mpsc::UnboundedReceiver<Entry>) {
        let (entries, receiver) = mpsc::unbounded_channel();
        (Self { entries, state: Arc::default(), clock }, receiver)
    }

    pub fn push(&self, change: Replicated) {
        let state = &self.state;
        match change {
            Replicated::NewLog => state.is_complete.store(true, Relaxed),
            Replicated::LogIsWhole if !state.is_complete.load(Relaxed) => return,
            Replicated::Acknowledged(..) => {
                state.quiet_at.store((self.clock.now() + GAP).0, Relaxed)
            }
            _ => {}
        }
        if size(&change) > 0 && state.waiting_bytes.load(Relaxed) > limits::UNSHARED_LOG_BYTES {
            return self.mark_incomplete();
        }
        state.waiting_bytes.fetch_add(size(&change), Relaxed);
        drop(self.entries.send(Entry::Change(change)));
    }

    /// Returns once NATS has all that was pushed before.
    pub(crate) async fn drain(&self) -> Result<()> {
        let (done, is_done) = oneshot::channel();
        drop(self.entries.send(Entry::Drain(done)));
        Ok(is_done.await?)
    }

    pub(crate) fn mark_incomplete(&self) {
        self.state.is_complete.store(false, Relaxed);
    }

    pub(crate) fn was_sending(&self, now: Time) -> bool {
        now.0 < self.state.quiet_at.load(Relaxed)
    }
}

/// Entries that go out together, in this order.
#[derive(Default)]
struct Batch {
    page: Vec<u8>,
    had: Vec<(Fingerprint, Vec<u8>)>,
    events: Vec<Event>,
    bytes: usize,
}

pub async fn run(cluster: Arc<Cluster>, mut entries: mpsc::UnboundedReceiver<Entry>) {
    let (state, own) = (&cluster.replicator.state, topic("of", cluster.id));
    let (mut batch, mut outdated_end) = (Batch::default(), None);
    loop {
        let waiting = state.waiting_bytes.load(Relaxed);
        METRICS
            .cluster_unshared_bytes
            .get_or_create(&[("of", "subscriptions")])
            .set(waiting as i64);
        if waiting == 0 && !state.is_complete.load(Relaxed) && cluster.presence.is_connected() {
            cluster.ask_for_new_log();
        }
        let Ok(Some(first)) = tokio::time::timeout(Duration::from_secs(1), entries.recv()).await
        else {
            continue;
        };
        if !matches!(first, Entry::Drain(_)) && state.waiting_bytes.load(Relaxed) < MESSAGE_BYTES {
            tokio::time::sleep(GATHERING).await;
        }
        let more: Vec<_> = (0..entries.len()).filter_map(|_| entries.try_recv().ok()).collect();
        for entry in [first].into_iter().chain(more) {
            let bytes = if let Entry::Change(change) = &entry { size(change) } else { 0 };
            if bytes == 0 || batch.bytes + bytes > MESSAGE_BYTES {
                std::mem::take(&mut batch).send(&cluster, &own).await;
            }
            batch.bytes += bytes;
            let change = match entry {
                Entry::Change(change) => change,
                Entry::Drain(done) => {
                    let _ = done.send(());
                    continue;
                }
            };
            match change {
                Replicated::Page(page) => batch.page.extend(page),
                Replicated::Acknowledged(alert, tags) => batch.had.push((alert, tags)),
                Replicated::Claims(claims) => batch.events.push(Event::Claims(claims)),
                Replicated::Released(copies) => batch.events.push(Event::Released(copies)),
                Replicated::NewLog => {
                    outdated_end = Some((
                        cluster.generation(),
                        persist(|| cluster.bus.last_sequence(Stream::Logs)).await,
                    ))
                }
                Replicated::LogIsWhole => {
                    if let Some((_, last)) = outdated_end
                        .take()
                        .filter(|&(generation, _)| generation == cluster.generation())
                    {
                        persist(|| cluster.bus.purge(Stream::Logs, &own, last)).await;
                    }
                }
            }
        }
        std::mem::take(&mut batch).send(&cluster, &own).await;
    }
}

impl Batch {
    async fn send(self, cluster: &Cluster, own: &str) {
        let had = if self.had.is_empty() { Vec::new() } else { encode(&self.had) };
        let events =
            if self.events.is_empty() { Vec::new() } else { cluster.encode_events(self.events) };
        for (stream, topic, bytes) in [
            (Stream::Logs, own, self.page),
            (Stream::Deliveries, own, had),
            (Stream::Events, "dialogs", events),
        ] {
            if !bytes.is_empty() {
                let id = Some(rand::random());
                let sequence = persist(|| cluster.bus.append(stream, topic, &bytes, id)).await;
                if stream == Stream::Events {
                    cluster.announce_events(sequence).await;
                }
            }
        }
        cluster.replicator.state.waiting_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// The heartbeat is what reports an outage.
async fn persist<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> T {
    loop {
        match attempt().await {
            Ok(outcome) => return outcome,
            Err(error) => tracing::debug!("subscriptions are not replicated for now: {error:#}"),
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

fn size(change: &Replicated) -> usize {
    match change {
        Replicated::Page(bytes) | Replicated::Acknowledged(_, bytes) => bytes.len(),
        Replicated::Claims(claims) => size_of_val(&claims[..]),
        Replicated::Released(copies) => size_of_val(&copies.dialogs[..]),
        Replicated::NewLog | Replicated::LogIsWhole => 0,
    }
}
