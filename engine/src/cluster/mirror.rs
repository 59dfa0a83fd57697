//! Copying this node's log of subscriptions to NATS, in batches and in order.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use anyhow::Result;
use capcast_clock::Clock;
use capcast_model::alert::Fingerprint;
use capcast_model::limits;
use capcast_model::time::Time;
use tokio::sync::{mpsc, oneshot};

use super::Cluster;
use super::bus::{MESSAGE_BYTES, Stream};
use super::heartbeat::topic;
use super::wire::{Event, encode};
use crate::metrics::METRICS;
use crate::notifier::{Claim, Dossiers, GAP};

/// How long changes wait for company.
const GATHERING: Duration = Duration::from_millis(50);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

pub enum Entry {
    Page(Vec<u8>),
    /// The tags of dialogs that have acknowledged an alert, end to end.
    Had(Fingerprint, Vec<u8>),
    Claims(Vec<Claim>),
    Farewell(Dossiers),
    /// The shards begin to write all their subscriptions again, and have done so.
    NewLog,
    LogIsWhole,
    /// Is answered when NATS has all that came before.
    Drain(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Mirror {
    entries: mpsc::UnboundedSender<Entry>,
    state: Arc<State>,
    clock: Clock,
}

#[derive(Default)]
struct State {
    waiting_bytes: AtomicUsize,
    /// Whether NATS has all that the disk has, or will when the new log is whole.
    is_faithful: AtomicBool,
    quiet_at: AtomicU64,
}

impl Entry {
    fn bytes(&self) -> usize {
        match self {
            Self::Page(bytes) | Self::Had(_, bytes) => bytes.len(),
            Self::Claims(claims) => size_of_val(&claims[..]),
            Self::Farewell(dossiers) => size_of_val(&dossiers.dialogs[..]),
            _ => 0,
        }
    }
}

impl Mirror {
    pub(super) fn new(clock: Clock) -> (Self, mpsc::UnboundedReceiver<Entry>) {
        let (entries, receiver) = mpsc::unbounded_channel();
        (Self { entries, state: Arc::default(), clock }, receiver)
    }

    pub fn push(&self, entry: Entry) {
        let state = &self.state;
        match entry {
            Entry::NewLog => state.is_faithful.store(true, Relaxed),
            Entry::LogIsWhole if !state.is_faithful.load(Relaxed) => return,
            Entry::Had(..) => state.quiet_at.store((self.clock.now() + GAP).0, Relaxed),
            _ => {}
        }
        if entry.bytes() > 0 && state.waiting_bytes.load(Relaxed) > limits::UNSHARED_LOG_BYTES {
            return self.distrust();
        }
        state.waiting_bytes.fetch_add(entry.bytes(), Relaxed);
        drop(self.entries.send(entry));
    }

    pub(super) fn distrust(&self) {
        self.state.is_faithful.store(false, Relaxed);
    }

    pub(super) fn was_sending(&self, now: Time) -> bool {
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
    let (state, own) = (&cluster.mirror.state, topic("of", cluster.id));
    let (mut batch, mut outdated_end) = (Batch::default(), None);
    loop {
        let waiting = state.waiting_bytes.load(Relaxed);
        METRICS
            .cluster_unshared_bytes
            .get_or_create(&[("of", "subscriptions")])
            .set(waiting as i64);
        if waiting == 0 && !state.is_faithful.load(Relaxed) && cluster.presence.is_connected() {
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
            if entry.bytes() == 0 || batch.bytes + entry.bytes() > MESSAGE_BYTES {
                std::mem::take(&mut batch).send(&cluster, &own).await;
            }
            batch.bytes += entry.bytes();
            match entry {
                Entry::Page(page) => batch.page.extend(page),
                Entry::Had(alert, tags) => batch.had.push((alert, tags)),
                Entry::Claims(claims) => batch.events.push(Event::Claims(claims)),
                Entry::Farewell(dossiers) => batch.events.push(Event::Farewell(dossiers)),
                Entry::NewLog => {
                    outdated_end = Some((
                        cluster.generation(),
                        persist(|| cluster.bus.last_sequence(Stream::Logs)).await,
                    ))
                }
                Entry::LogIsWhole => {
                    if let Some((_, last)) = outdated_end
                        .take()
                        .filter(|&(generation, _)| generation == cluster.generation())
                    {
                        persist(|| cluster.bus.purge(Stream::Logs, &own, last)).await;
                    }
                }
                Entry::Drain(done) => _ = done.send(()),
            }
        }
        std::mem::take(&mut batch).send(&cluster, &own).await;
    }
}

impl Batch {
    async fn send(self, cluster: &Cluster, own: &str) {
        let had = if self.had.is_empty() { Vec::new() } else { encode(&self.had) };
        let events = if self.events.is_empty() { Vec::new() } else { cluster.seal(self.events) };
        for (stream, topic, bytes) in [
            (Stream::Logs, own, self.page),
            (Stream::Deliveries, own, had),
            (Stream::Events, "dialogs", events),
        ] {
            if !bytes.is_empty() {
                let id = Some(rand::random());
                let sequence = persist(|| cluster.bus.append(stream, topic, &bytes, id)).await;
                if stream == Stream::Events {
                    cluster.ring(sequence).await;
                }
            }
        }
        cluster.mirror.state.waiting_bytes.fetch_sub(self.bytes, Relaxed);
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
