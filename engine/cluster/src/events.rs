//! Reads the cluster's stream of events, and adds this node's own.
//!
//! All nodes read the same events in the same order. What this node adds waits in a queue until
//! NATS has it, so an alert that was published during an outage is shared afterwards.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use capcast_model::limits;
use crossbeam_channel::{Sender, TrySendError};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use crate::bus::{Bus, Message, Stream};
use crate::wire::{ClusterIdentity, Envelope, Event, decode, encode};
use crate::{Cluster, bus};

/// A notice of new events may get lost, so the stream is looked at this often without one.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const IDENTITY_TOPIC: &str = "charter";

pub enum Request {
    /// With a sequence number, unless that has been read already.
    Pull(Option<u64>, Option<Sender<()>>),
    /// A serial number and an [`Envelope`].
    Share(u64, Vec<u8>, Sender<()>),
}

/// For the intake.
pub struct EventBatch {
    /// With their sequence numbers.
    pub envelopes: Vec<(u64, Envelope)>,
    pub generation: u64,
    pub cursor: u64,
    pub applied: oneshot::Sender<()>,
}

/// The cluster's identity, which becomes ours if it has none.
pub async fn join(bus: &Bus, dialog_key: [u8; 16]) -> Result<ClusterIdentity> {
    bus.check_connection()?;
    bus.make_streams().await?;
    bus.replace(
        IDENTITY_TOPIC,
        0,
        &encode(&ClusterIdentity { dialog_key, generation: rand::random() }),
    )
    .await?;
    let mut found = None;
    bus.read(Stream::Members, IDENTITY_TOPIC, 0, |message| {
        found = Some(message.bytes);
        ControlFlow::Break(())
    })
    .await?;
    decode(&found.context("the cluster's identity has gone from NATS")?)
}

pub struct Follower {
    pub cluster: Arc<Cluster>,
    pub batches: Sender<EventBatch>,
    pub dialog_key: [u8; 16],
    pub cursor: u64,
}

impl Follower {
    pub async fn run(mut self, mut requests: mpsc::UnboundedReceiver<Request>) {
        let mut outbox = VecDeque::new();
        loop {
            let is_connected = self.cluster.presence.is_connected();
            let first =
                timeout(if is_connected { POLL_INTERVAL } else { RETRY_INTERVAL }, requests.recv())
                    .await
                    .ok()
                    .flatten();
            let (mut must_pull, mut pulling) = (first.is_none(), Vec::new());
            for request in first.into_iter().chain(std::iter::from_fn(|| requests.try_recv().ok()))
            {
                match request {
                    Request::Pull(last, done) => {
                        must_pull |= last.is_none_or(|last| last > self.cursor);
                        pulling.extend(done);
                    }
                    Request::Share(serial, bytes, done) => {
                        outbox.push_back((serial, rand::random(), bytes, done))
                    }
                }
            }
            let outcome = async {
                let is_connected = self.cluster.presence.is_connected();
                match is_connected {
                    false => self.recover().await?,
                    true if must_pull => drop(self.pull("*").await?),
                    true => {}
                }
                pulling.into_iter().for_each(|done| _ = done.try_send(()));
                while let Some((serial, id, bytes, done)) = outbox.front() {
                    let sequence =
                        self.cluster.bus.append(Stream::Events, "alerts", bytes, Some(*id)).await?;
                    self.cluster.last_shared.store(*serial, Relaxed);
                    let _ = done.try_send(());
                    self.cluster.announce_events(sequence).await;
                    outbox.pop_front();
                }
                if !is_connected {
                    self.cluster.note_reconnected();
                }
                anyhow::Ok(())
            };
            outcome
                .await
                .unwrap_or_else(|error| self.cluster.note_cut_off(&format_args!("{error:#}")));
        }
    }

    /// Those who took over from us learn what their subscribers have had before they learn of the
    /// alerts that we took meanwhile.
    async fn recover(&mut self) -> Result<()> {
        let identity = join(&self.cluster.bus, self.dialog_key).await?;
        anyhow::ensure!(
            identity.dialog_key == self.dialog_key,
            "the cluster has been founded anew with another key; restart this node"
        );
        if self.cluster.generation.swap(identity.generation, Relaxed) != identity.generation {
            self.cursor = 0;
            self.cluster.replicator.mark_incomplete();
            // What became of dialogs before a member's time is nothing to it.

            self.pull("alerts").await?;
        }
        let (has_claims, applied) = self.pull("*").await?;
        if let Some(applied) = applied {
            applied.await?;
        }
        if has_claims {
            let _ = timeout(bus::TIMEOUT, self.cluster.flush()).await;
        }
        Ok(())
    }

    /// Tells whether there were claims, and gives what will say that all has been acted on.
    async fn pull(&mut self, topic: &str) -> Result<(bool, Option<oneshot::Receiver<()>>)> {
        let (mut has_claims, mut last) = (false, None);
        loop {
            let (mut envelopes, mut cursor, mut size) = (Vec::new(), self.cursor, 0);
            let collect = |Message { sequence, bytes, .. }| {
                (cursor, size) = (sequence, size + bytes.len());
                match decode::<Envelope>(&bytes) {
                    Ok(envelope) => envelopes.push((sequence, envelope)),
                    Err(error) => tracing::error!(sequence, "an event was passed over: {error}"),
                }
                if size < limits::CATCH_UP_BYTES {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            };
            self.cluster.bus.read(Stream::Events, topic, self.cursor, collect).await?;
            if cursor > self.cursor || !self.cluster.presence.is_connected() {
                has_claims |= envelopes
                    .iter()
                    .flat_map(|(_, one)| &one.events)
                    .any(|event| matches!(event, Event::Claims(_)));
                let (applied, is_applied) = oneshot::channel();
                let mut batch = EventBatch {
                    envelopes,
                    generation: self.cluster.generation(),
                    cursor,
                    applied,
                };
                while let Err(TrySendError::Full(returned)) = self.batches.try_send(batch) {
                    batch = returned;
                    sleep(Duration::from_millis(1)).await;
                }
                (self.cursor, last) = (cursor, Some(is_applied));
            }
            if size < limits::CATCH_UP_BYTES {
                return Ok((has_claims, last));
            }
        }
    }
}
