//! How a node joins its cluster, and leaves it.
//!
//! A node's first start needs NATS, to learn the key behind all dialog tags. Later starts go on
//! without it. A node that leaves says so, and the others then take over without waiting for missed
//! heartbeats.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use capcast_access::Use;
use capcast_clock::Clock;
use capcast_model::keys::Key;
use capcast_model::limits;
use capcast_model::node::{NodeMark, Presence};
use capcast_records::{MemberRecord, Saved, Table, leading};
use capcast_shard::mail::{Mail, Mailbox};
use capcast_store::Store;
use crossbeam_channel::Receiver;
use sha2::{Digest, Sha256};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use crate::bus::{Bus, Stream};
use crate::calls::{Note, StrayRefresh};
use crate::events::{Follower, Request};
use crate::membership::Membership;
use crate::wire::{MemberId, Phase, parse_topic};
use crate::{
    Cluster, CountRequest, EventBatch, Replicator, Settings, UNPOISONED, events, heartbeat,
    replicator,
};

/// A node that has never been a member cannot start without NATS. One that has goes on alone.
const FIRST_JOIN_TIMEOUT: Duration = Duration::from_secs(30);
const JOIN_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the shards send nothing while it is learnt whom they have lost.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
const LEAVING_TIMEOUT: Duration = Duration::from_secs(5);

/// The intake's end.
pub struct IntakeChannels {
    pub cluster: Arc<Cluster>,
    pub record: MemberRecord,
    pub batches: Receiver<EventBatch>,
    pub count_requests: Receiver<CountRequest>,
}

/// What cannot begin until the shards and the intake run.
pub struct Tasks {
    follower: Follower,
    requests: mpsc::UnboundedReceiver<Request>,
    notes: mpsc::Receiver<Note>,
    strays: mpsc::Receiver<StrayRefresh>,
}

/// `own_key` becomes the cluster's if this is its first node.
pub fn join(
    settings: &Settings,
    (saved, own_key): (&Saved, [u8; 16]),
    (runtime, clock): (&Handle, Clock),
    shards: Vec<Mailbox>,
) -> Result<(IntakeChannels, Tasks)> {
    let stored = saved
        .records::<MemberRecord>(Table::Membership)
        .next()
        .transpose()?
        .map(|(_, record)| record);
    let bus = runtime.block_on(Bus::open(settings))?;
    // A folder that was copied from another node must not speak for that one.
    let record = runtime.block_on(register(
        &bus,
        settings,
        stored.filter(|record| record.name == settings.node),
        own_key,
    ))?;

    let ((replicator, entries), (requests, requested)) =
        (Replicator::new(clock), mpsc::unbounded_channel());
    let ((notes, noted), (strays, stray_refreshes)) =
        (mpsc::channel(limits::QUEUED_NOTES), mpsc::channel(limits::STRAY_REFRESHES));
    let ((batches, new), (count_requests, counts_requested)) =
        (crossbeam_channel::bounded(4), crossbeam_channel::bounded(limits::CALLS));
    let cluster = Arc::new(Cluster {
        presence: Presence::new(record.id as NodeMark).into(),
        nonce_key: Key::new(&leading(&Sha256::digest(record.dialog_key))),
        replicator,
        id: record.id,
        name: settings.node.clone(),
        bus,
        clock,
        runtime: runtime.clone(),
        shards,
        store: Mutex::default(),
        phase: watch::Sender::default(),
        generation: record.generation.into(),
        membership: Membership::new(record.id).into(),
        announcing: Default::default(),
        trouble: Mutex::default(),
        alerts: Mutex::default(),
        requests,
        last_shared: 0.into(),
        notes,
        strays,
        count_requests,
    });
    // Restoring may take longer than the others would wait for a sign of life.
    runtime.spawn(heartbeat::run(Arc::clone(&cluster)));
    runtime.spawn(replicator::run(Arc::clone(&cluster), entries));
    let follower = Follower {
        cluster: Arc::clone(&cluster),
        batches,
        dialog_key: record.dialog_key,
        cursor: record.claims_cursor,
    };
    Ok((
        IntakeChannels { cluster, record, batches: new, count_requests: counts_requested },
        Tasks { follower, requests: requested, notes: noted, strays: stray_refreshes },
    ))
}

async fn register(
    bus: &Bus,
    settings: &Settings,
    stored: Option<MemberRecord>,
    own_key: [u8; 16],
) -> Result<MemberRecord> {
    let deadline =
        Instant::now() + if stored.is_some() { JOIN_TIMEOUT } else { FIRST_JOIN_TIMEOUT };
    let attempt = async || {
        let dialog_key =
            events::join(bus, stored.as_ref().map_or(own_key, |record| record.dialog_key))
                .await?
                .dialog_key;
        anyhow::Ok(match stored.clone() {
            Some(record) => MemberRecord { dialog_key, ..record },
            None => MemberRecord {
                name: settings.node.clone(),
                id: unused_id(bus).await?,
                dialog_key,
                ..MemberRecord::default()
            },
        })
    };
    loop {
        match attempt().await {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(100)).await,
            Err(_) if let Some(record) = stored.clone() => return Ok(record),
            outcome => {
                return outcome
                    .context("cannot join the cluster, which a node's first start needs");
            }
        }
    }
}

/// With a mark that no other member has.
async fn unused_id(bus: &Bus) -> Result<MemberId> {
    let mut marks = vec![0];
    let note = |message: crate::bus::Message| {
        marks.extend(parse_topic(&message.topic).map(|(_, id, _)| id as NodeMark));
        ControlFlow::Continue(())
    };
    bus.read(Stream::Members, "*", 0, note).await?;
    std::iter::repeat_with(rand::random::<MemberId>)
        .take(1000)
        .find(|&id| !marks.contains(&(id as NodeMark)))
        .context("the cluster has too many members")
}

impl Tasks {
    /// Returns when the node has caught up or has waited long enough, and calls `ready` for the first.
    pub fn start(
        self,
        store: Store,
        note_use: Box<dyn Fn(Use) + Send>,
        ready: Box<dyn FnOnce() + Send>,
    ) {
        let cluster = Arc::clone(&self.follower.cluster);
        let (runtime, mut phase) = (&cluster.runtime, cluster.phase.subscribe());
        *cluster.store.lock().expect(UNPOISONED) = Some(store);
        runtime.spawn(Arc::clone(&cluster).serve_calls(note_use));
        runtime.spawn(Arc::clone(&cluster).pass_notes(self.notes));
        runtime.spawn(Arc::clone(&cluster).look_up_strays(self.strays));
        runtime.spawn(self.follower.run(self.requests));
        let caught_up = runtime.spawn(async move {
            if phase.wait_for(|phase| *phase == Phase::Serving).await.is_ok() {
                ready();
            }
        });
        let longest_wait =
            if cluster.bus.check_connection().is_ok() { CATCH_UP_TIMEOUT } else { Duration::ZERO };
        let _ = runtime.block_on(async { timeout(longest_wait, caught_up).await });
        cluster.shards.iter().for_each(|shard| shard.send(Mail::Proceed));
    }
}

impl Cluster {
    /// From here on, this node takes over nothing.
    pub fn begin_draining(&self) {
        self.phase.send_replace(Phase::Draining);
        self.store.lock().expect(UNPOISONED).take();
    }

    /// After the shards and the store have stopped. The others then take over at once.
    pub fn leave(&self) {
        let released = async {
            self.replicator.drain().await?;
            self.phase.send_replace(Phase::Left);
            self.announce().await
        };
        if self.bus.check_connection().is_err()
            || !matches!(
                self.runtime.block_on(async { timeout(LEAVING_TIMEOUT, released).await }),
                Ok(Ok(_))
            )
        {
            tracing::warn!(
                "the other nodes could not be told, and will take this stop for a crash"
            );
        }
    }
}
