//! What nodes ask and tell each other directly, with nothing stored.
//!
//! Behind anycast, an answer or a refresh can reach a node that does not have its dialog, and is
//! then passed on or looked up here. Counts of recipients and operators' questions also go to all
//! nodes this way.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_nats::{Message, Subject};
use capcast_access::Use;
use capcast_model::flow::ShardId;
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::node::NodeMark;
use capcast_model::question::{Findings, Question};
use capcast_monitoring::metrics::METRICS;
use capcast_notifier::Answer;
use capcast_records::Source;
use capcast_shard::mail::{Mail, Submission};
use capcast_shard::questions;
use capcast_shard::questions::Counting;
use foldhash::HashMap;
use futures_util::stream::{FuturesUnordered, StreamExt, select};
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{timeout, timeout_at};

use crate::bus::Stream;
use crate::events::Request;
use crate::wire::{Call, Copies, MemberId, decode, encode};
use crate::{Cluster, bus};

/// How long a refresh waits for the other nodes.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(700);
const QUESTION_TIMEOUT: Duration = Duration::from_secs(1);
const ANSWERS_PER_CALL: usize = 8192;
const EVERYONE: &str = "capcast.calls.all";

/// A refresh of a dialog that its shard does not have, with the subscriber's account.
pub struct StrayRefresh {
    pub shard: ShardId,
    pub came: Instant,
    pub refresh: Submission<Option<Arc<str>>>,
}

pub enum Note {
    Answers(Vec<Answer>),
    Used(Use),
}

/// Another node wants an alert's recipients counted. `None` stands for nobody.
pub struct CountRequest {
    pub source: Source,
    pub answer: oneshot::Sender<Option<Counting>>,
}

/// The other nodes' count, as far as it has got.
#[derive(Clone, Copy, Default)]
pub struct RemoteCount {
    pub recipients: u64,
    pub asked_subscriptions: u64,
    pub unasked_subscriptions: u64,
    pub unasked_nodes: usize,
}

fn subject_of(mark: NodeMark) -> String {
    format!("capcast.calls.{mark:04x}")
}

impl Cluster {
    async fn call<A: DeserializeOwned>(&self, member: MemberId, call: &[u8]) -> Result<A> {
        self.bus.check_connection()?;
        let packed = self.bus.pack(Stream::Deliveries, "calls", call).await?;
        let answer = self.bus.client.request(subject_of(member as NodeMark), packed).await?;
        decode(&self.bus.unpack(Stream::Deliveries, answer.payload).await?)
    }

    /// It may get lost.
    async fn tell(&self, subject: impl Into<Subject>, bytes: &[u8]) {
        if let Ok(packed) = async {
            self.bus.check_connection().and(self.bus.pack(Stream::Deliveries, "calls", bytes).await)
        }
        .await
        {
            let _ = timeout(bus::TIMEOUT, self.bus.client.publish(subject.into(), packed)).await;
        }
    }

    pub(crate) async fn announce_events(&self, sequence: u64) {
        self.tell(EVERYONE, &encode(&Call::NewEvents(sequence))).await;
    }

    /// Sends a [`RemoteCount`] at once, and a better one after each node's answer.
    pub fn count(self: &Arc<Self>, source: Source) -> crossbeam_channel::Receiver<RemoteCount> {
        let holders: Vec<_> =
            self.membership().holders().map(|(id, status)| (id, status.subscriptions)).collect();
        let ((updates, receiver), cluster) =
            (crossbeam_channel::bounded(holders.len() + 1), Arc::clone(self));
        let mut count_so_far = RemoteCount {
            unasked_subscriptions: holders.iter().map(|(_, count)| count).sum(),
            unasked_nodes: holders.len(),
            ..RemoteCount::default()
        };
        let _ = updates.try_send(count_so_far);
        self.runtime.spawn(async move {
            let (call, cluster) = (&encode(&Call::Count(source)), &cluster);
            let asked = holders.into_iter().filter(|_| cluster.presence.is_connected());
            let mut answers: FuturesUnordered<_> = asked
                .map(|(id, held)| async move { (cluster.call::<u64>(id, call).await, held) })
                .collect();
            while let Some((answer, held)) = answers.next().await {
                let Ok(recipients) = answer else { continue };
                (count_so_far.recipients, count_so_far.unasked_nodes) =
                    (count_so_far.recipients + recipients, count_so_far.unasked_nodes - 1);
                (count_so_far.asked_subscriptions, count_so_far.unasked_subscriptions) = (
                    count_so_far.asked_subscriptions + held,
                    count_so_far.unasked_subscriptions - held,
                );
                let _ = updates.try_send(count_so_far);
            }
        });
        receiver
    }

    /// The other nodes' findings, and the names of those that did not answer.
    pub async fn ask_others(&self, question: &Question) -> (Findings, Vec<String>) {
        let holders: Vec<_> =
            self.membership().holders().map(|(id, status)| (id, status.name.clone())).collect();
        let (call, mut all, mut silent) =
            (&encode(&Call::Question(question.clone())), Findings::default(), Vec::new());
        let ask = |(id, name)| async move {
            (timeout(QUESTION_TIMEOUT, self.call(id, call)).await, name)
        };
        for (answer, name) in futures_util::future::join_all(holders.into_iter().map(ask)).await {
            match answer {
                Ok(Ok(findings)) => all.add(findings),
                _ => silent.push(name),
            }
        }
        (all, silent)
    }

    pub(crate) async fn serve_calls(self: Arc<Self>, note_use: impl Fn(Use)) -> Result<()> {
        let (client, room) = (&self.bus.client, Arc::new(Semaphore::new(limits::CALLS)));
        let mut calls = select(
            client.subscribe(subject_of(self.presence.mark)).await?,
            client.subscribe(EVERYONE).await?,
        );
        while let Some(Message { payload, reply, .. }) = calls.next().await {
            match (
                self.bus.unpack(Stream::Deliveries, payload).await.and_then(|bytes| decode(&bytes)),
                reply,
            ) {
                (Ok(Call::NewEvents(sequence)), _) => {
                    drop(self.requests.send(Request::Pull(Some(sequence), None)))
                }
                (Ok(Call::Used(uses)), _) => uses.into_iter().for_each(&note_use),
                (Ok(Call::Answers(answers)), _) => {
                    let known = by_key(answers, Answer::shard).into_iter().filter_map(
                        |(shard, answers)| Some((self.shards.get(usize::from(shard))?, answers)),
                    );
                    known.for_each(|(shard, answers)| shard.send(Mail::Answers(answers)));
                }
                (Ok(call), Some(reply))
                    if let Ok(permit) = Arc::clone(&room).try_acquire_owned() =>
                {
                    let cluster = Arc::clone(&self);
                    tokio::spawn(async move {
                        // An empty answer cannot be read, and so ends the caller's wait.
                        cluster.tell(reply, &cluster.answer(call).await.unwrap_or_default()).await;
                        drop(permit);
                    });
                }
                _ => METRICS.count_transfers("calls_dropped", 1),
            }
        }
        Ok(())
    }

    async fn answer(&self, call: Call) -> Result<Vec<u8>> {
        match call {
            Call::Copy(tags) => {
                let mut copies = Copies::new();
                for (shard, tags) in by_key(tags, |tag| tag.owner(self.shards.len() as ShardId)) {
                    let (answer, answered) = oneshot::channel();
                    self.shards[usize::from(shard)].send(Mail::Copy(tags, answer));
                    copies.push(answered.await?);
                }
                Ok(encode(&copies))
            }
            Call::Count(source) => {
                let (answer, answered) = oneshot::channel();
                self.count_requests
                    .try_send(CountRequest { source, answer })
                    .ok()
                    .context("the intake is busy")?;
                let Some(Counting { counts, shards }) = answered.await? else {
                    return Ok(encode(&0_u64));
                };
                let deadline = Instant::now() + bus::TIMEOUT;
                let total = tokio::task::spawn_blocking(move || {
                    (0..shards).map(|_| counts.recv_deadline(deadline)).sum::<Result<u64, _>>()
                });
                Ok(encode(&total.await??))
            }
            Call::Question(question) => Ok(encode(&questions::ask(&self.shards, &question).await?)),
            _ => anyhow::bail!("that call has no answer"),
        }
    }

    pub(crate) async fn pass_notes(self: Arc<Self>, mut notes: mpsc::Receiver<Note>) {
        let mut batch = Vec::new();
        while notes.recv_many(&mut batch, limits::QUEUED_NOTES).await > 0 {
            let (mut answers, mut uses) = (Vec::new(), Vec::new());
            batch.drain(..).for_each(|note| match note {
                Note::Answers(more) => answers.extend(more),
                Note::Used(used) => uses.push(used),
            });
            if !uses.is_empty() {
                self.tell(EVERYONE, &encode(&Call::Used(uses))).await;
            }
            for (mark, mut answers) in by_key(answers, Answer::node) {
                // Anyone can send us an answer, for any node.
                let is_known = self
                    .membership()
                    .others()
                    .any(|(id, member)| id as NodeMark == mark && !member.is_gone());
                METRICS.count_transfers(
                    if is_known { "answers_passed_on" } else { "answers_dropped" },
                    answers.len(),
                );
                while is_known && !answers.is_empty() {
                    let call = Call::Answers(
                        answers.split_off(answers.len().saturating_sub(ANSWERS_PER_CALL)),
                    );
                    self.tell(subject_of(mark), &encode(&call)).await;
                }
            }
        }
    }

    pub(crate) async fn look_up_strays(self: Arc<Self>, mut strays: mpsc::Receiver<StrayRefresh>) {
        let room = Arc::new(Semaphore::new(limits::CALLS / 4));
        loop {
            let (permit, mut batch) = (Arc::clone(&room).acquire_owned().await, Vec::new());
            if strays.recv_many(&mut batch, limits::STRAY_REFRESHES_PER_CALL).await == 0 {
                return;
            }
            let cluster = Arc::clone(&self);
            tokio::spawn(async move {
                let tags = batch.iter().map(|stray| stray.refresh.tag).collect();
                let (copies, is_certain) = cluster.find(tags, batch[0].came + LOOKUP_TIMEOUT).await;
                METRICS.count_transfers(
                    "dialogs_fetched",
                    copies.iter().map(|copy| copy.dialogs.len()).sum(),
                );
                let copies = Arc::new(copies);
                for (shard, strays) in by_key(batch, |stray| stray.shard) {
                    let strays = strays.into_iter().map(|stray| stray.refresh).collect();
                    cluster.shards[usize::from(shard)].send(Mail::StrayRefreshes(
                        strays,
                        Arc::clone(&copies),
                        is_certain,
                    ));
                }
                drop(permit);
            });
        }
    }

    /// Also tells whether every node that may hold a dialog has answered.
    async fn find(&self, mut tags: Vec<Tag>, deadline: Instant) -> (Copies, bool) {
        let is_complete = self.membership().is_complete();
        let holders: Vec<_> = self.membership().holders().map(|(id, _)| id).collect();
        let call = encode(&Call::Copy(tags.clone()));
        let mut answers: FuturesUnordered<_> =
            holders.iter().map(|&id| self.call::<Copies>(id, &call)).collect();
        let (mut copies, mut answered) = (Copies::new(), 0);
        while !tags.is_empty()
            && let Ok(Some(answer)) = timeout_at(deadline.into(), answers.next()).await
        {
            let Ok(more) = answer else { continue };
            tags.retain(|&tag| {
                !more.iter().flat_map(|copy| &copy.dialogs).any(|copy| copy.tag == tag)
            });
            copies.extend(more);
            answered += 1;
        }
        (copies, is_complete && answered == holders.len())
    }
}

fn by_key<T, K: Eq + std::hash::Hash>(items: Vec<T>, key: impl Fn(&T) -> K) -> HashMap<K, Vec<T>> {
    let mut groups: HashMap<K, Vec<T>> = HashMap::default();
    items.into_iter().for_each(|item| groups.entry(key(&item)).or_default().push(item));
    groups
}
