//! The intake's side of a cluster: what it tells the other nodes, and how long it waits for them.
//!
//! Events go into an outbox on disk with the change that they describe. A request waits less than a
//! second for NATS in all; after that the alert goes out here, and its publisher is warned.

mod events;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use capcast_alerts::{Candidate, prepare_again};
use capcast_cluster::{
    Cluster, CountRequest, Decision, Event, EventBatch, IntakeChannels, RemoteCount,
};
use capcast_model::alert::{PreparedAlert, RestoredAlerts};
use capcast_model::delivery::Progress;
use capcast_model::limits;
use capcast_model::reply::EntityTag;
use capcast_model::time::{HOUR, Moment, SECOND, Time};
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::cap::{RemarkKind, Remarks};
use capcast_records::{MemberRecord, PublicationRecord, Saved, Source, Table, leading};
use capcast_shard::questions::Counting;
use crossbeam_channel::{Receiver, never, select_biased};

use crate::Intake;

/// All that one request waits for NATS and for other nodes.
const WAIT_BUDGET: Duration = Duration::from_millis(900);
/// Of that, what a count leaves for storing the alert.
const STORING: Duration = Duration::from_millis(250);
/// Events are kept for a week, so what is still in force is stated again well before that.
const RESTATE_AFTER: u64 = 48 * HOUR;
/// By then the shards have stored what a claim did to them.
const CLAIMS_SETTLE: u64 = 10 * SECOND;

pub struct Sharing {
    channels: IntakeChannels,
    pub record: MemberRecord,
    is_changed: bool,
    /// Since the last commit.
    events: Vec<Event>,
    /// What came during a wait. It is older than all that is still in the channel.
    postponed: VecDeque<EventBatch>,
    /// The serial numbers and sizes of what NATS does not have yet.
    outbox: VecDeque<(u64, usize)>,
    serial: u64,
    /// What is left of [`WAIT_BUDGET`].
    wait_budget: Duration,
    pub must_restate: bool,
    /// A cursor, and when it becomes that of the claims.
    settling: (u64, Time),
}

impl Sharing {
    pub fn restore(
        channels: IntakeChannels,
        saved: &Saved,
        restored: &RestoredAlerts,
    ) -> anyhow::Result<Self> {
        channels.cluster.follow(restored.before.iter());
        let mut outbox = VecDeque::new();
        for (key, bytes) in saved.table(Table::Outbox) {
            outbox.push_back((u64::from_be_bytes(leading(key)), bytes.len()));
            channels.cluster.share(u64::from_be_bytes(leading(key)), bytes.to_vec());
        }
        let (record, serial) =
            (channels.record.clone(), outbox.back().map_or(0, |&(serial, _)| serial));
        let settling = (record.claims_cursor, Time::default());
        Ok(Self {
            channels,
            record,
            is_changed: true,
            events: Vec::new(),
            postponed: VecDeque::new(),
            outbox,
            serial,
            wait_budget: WAIT_BUDGET,
            must_restate: false,
            settling,
        })
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.channels.cluster
    }

    pub fn channels(&self) -> (Receiver<EventBatch>, Receiver<CountRequest>) {
        (self.channels.batches.clone(), self.channels.count_requests.clone())
    }

    pub fn change(&mut self) -> &mut MemberRecord {
        self.is_changed = true;
        &mut self.record
    }
}

impl Intake {
    /// Has the other nodes told, with the next commit.
    pub(crate) fn share(&mut self, event: impl FnOnce(&Self) -> Event) {
        let event = self.sharing.is_some().then(|| event(self));
        self.sharing.iter_mut().zip(event).for_each(|(sharing, event)| sharing.events.push(event));
    }

    /// Learns what other nodes have answered for, before a request is judged.
    pub fn catch_up(&mut self) {
        let Some(sharing) = &mut self.sharing else { return };
        sharing.wait_budget = WAIT_BUDGET;
        let Some(done) = sharing.cluster().pull() else { return };
        let batches = sharing.channels.batches.clone();
        self.wait_for_nats(&done);
        while let Some(batch) = self.postponed_batch() {
            self.apply(batch);
        }
        batches.try_iter().for_each(|batch| self.apply(batch));
    }

    pub(crate) fn postponed_batch(&mut self) -> Option<EventBatch> {
        self.sharing.as_mut()?.postponed.pop_front()
    }

    /// Gives what will say that NATS has it all, if there was anything.
    pub(crate) fn begin_sharing(&mut self) -> Option<Option<Receiver<()>>> {
        let sharing = self.sharing.as_mut()?;
        let shared = sharing.cluster().last_shared();
        while let Some((serial, _)) = sharing.outbox.pop_front_if(|(serial, _)| *serial <= shared) {
            self.writes.push(Table::Outbox.delete(&serial.to_be_bytes()));
        }
        let record = std::mem::take(&mut sharing.is_changed).then_some(&sharing.record);
        self.writes.extend(record.map(|record| Table::Membership.put(&[], record)));
        let waiting: usize = sharing.outbox.iter().map(|(_, bytes)| bytes).sum();
        METRICS.cluster_unshared_bytes.get_or_create(&[("of", "alerts")]).set(waiting as i64);

        let events =
            Some(std::mem::take(&mut sharing.events)).filter(|events| !events.is_empty())?;
        if waiting > limits::UNSHARED_EVENT_BYTES {
            sharing.must_restate = true;
            return Some(None);
        }
        let bytes = sharing.cluster().encode_events(events);
        sharing.serial += 1;
        sharing.outbox.push_back((sharing.serial, bytes.len()));
        self.writes.push(capcast_records::Write::Put(
            Table::Outbox.key(&sharing.serial.to_be_bytes()),
            bytes.clone(),
        ));
        Some(sharing.cluster().share(sharing.serial, bytes))
    }

    pub(crate) fn finish_sharing(&mut self, begun: Option<Option<Receiver<()>>>) -> bool {
        match begun {
            Some(done) => done.is_some_and(|done| self.wait_for_nats(&done)),
            None => self
                .sharing
                .as_ref()
                .is_none_or(|sharing| sharing.cluster().presence.is_connected()),
        }
    }

    /// Once it has been too slow, no request waits for NATS until that has recovered.
    fn wait_for_nats(&mut self, done: &Receiver<()>) -> bool {
        let is_done = self.wait_within_budget(done, Duration::ZERO).is_some();
        self.sharing
            .iter()
            .filter(|_| !is_done)
            .for_each(|sharing| sharing.cluster().note_cut_off(&"it is too slow"));
        is_done
    }

    fn wait_within_budget<T>(&mut self, answer: &Receiver<T>, spared: Duration) -> Option<T> {
        let (started, wait_budget) = (Instant::now(), self.sharing.as_ref()?.wait_budget);
        let outcome = self.wait(answer, started + wait_budget.saturating_sub(spared));
        self.sharing.as_mut()?.wait_budget = wait_budget.saturating_sub(started.elapsed());
        outcome
    }

    /// Meanwhile it answers other nodes, which may be waiting for this one in just the same way, and
    /// sets their events aside, since what is awaited may come after them.
    pub(crate) fn wait<T>(&mut self, answer: &Receiver<T>, deadline: Instant) -> Option<T> {
        let (mut batches, count_requests) =
            self.sharing.as_ref().map_or((never(), never()), Sharing::channels);
        loop {
            if self
                .sharing
                .as_ref()
                .is_some_and(|one| one.postponed.len() >= limits::POSTPONED_EVENT_BATCHES)
            {
                batches = never();
            }
            select_biased! {
                recv(answer) -> answer => return answer.ok(),
                recv(count_requests) -> request => self.answer(request.ok()?),
                recv(batches) -> batch => self.sharing.as_mut()?.postponed.push_back(batch.ok()?),
                default(deadline.saturating_duration_since(Instant::now())) => return None,
            }
        }
    }

    /// Counts for another node.
    pub(crate) fn answer(&mut self, CountRequest { source, answer }: CountRequest) {
        let policy = self.context.policy.load_full();
        let Some(publisher) = policy.publisher(&source.publisher) else { return };
        let Ok(mut candidate) = prepare_again(source, None, &policy) else { return };
        if let Ok(reach) =
            self.registry.dry_run(self.context.clock.moment(), publisher, &mut candidate)
        {
            // The other node may have stopped waiting.
            let _ = answer.send(reach.map(|reach| Counting::begin(&self.context.shards, reach)));
        }
    }

    pub(crate) fn ask_for_counts(&self, candidate: &Candidate) -> Option<Receiver<RemoteCount>> {
        Some(self.sharing.as_ref()?.cluster().count(candidate.source.clone()))
    }

    /// Nodes that do not answer are taken to have the same share of recipients as those that do.
    pub(crate) fn await_counts(
        &mut self,
        answers: &Receiver<RemoteCount>,
        own: u64,
        remarks: &mut Remarks,
    ) -> u64 {
        let mut count_so_far = RemoteCount::default();
        while let Some(later) = self.wait_within_budget(answers, STORING) {
            count_so_far = later;
        }
        let blind =
            self.sharing.iter().find(|one| one.cluster().subscriptions_elsewhere().is_none());
        let known = count_so_far.asked_subscriptions + count_so_far.unasked_subscriptions;
        let unknown =
            blind.map_or(0, |one| one.record.subscriptions_elsewhere.saturating_sub(known));
        count_so_far.unasked_subscriptions += unknown;
        if count_so_far.unasked_nodes == 0 && unknown == 0 {
            return count_so_far.recipients;
        }
        remarks.add(
            RemarkKind::Reach,
            "not every node could be asked, so the number of recipients is an estimate",
        );
        let share = match count_so_far.asked_subscriptions + METRICS.subscriptions.get() as u64 {
            0 => 1.0,
            asked => (own + count_so_far.recipients) as f64 / asked as f64,
        };
        count_so_far.recipients
            + (share.min(1.0) * count_so_far.unasked_subscriptions as f64).ceil() as u64
    }

    /// On all nodes.
    pub(crate) fn progress(&self, alert: &PreparedAlert) -> Progress {
        let mut progress = alert.counters.progress();
        self.sharing
            .iter()
            .for_each(|sharing| sharing.cluster().add_progress(alert.fingerprint, &mut progress));
        progress
    }

    pub(crate) fn publication_event(
        &self,
        tag: EntityTag,
        record: Option<PublicationRecord>,
    ) -> Event {
        let ids = record.iter().flat_map(|record| &record.alerts);
        let alerts = ids.filter_map(|&id| self.registry.fingerprint(id)).collect();
        Event::Publication(
            tag,
            record.map(|record| PublicationRecord { alerts: Vec::new(), ..record }),
            alerts,
        )
    }

    pub(crate) fn tend_sharing(&mut self, now: Moment) {
        let Some(sharing) = &mut self.sharing else { return };
        if now.time >= sharing.settling.1 && sharing.record.claims_cursor != sharing.record.cursor {
            let (settled, _) = std::mem::replace(
                &mut sharing.settling,
                (sharing.record.cursor, now.time + CLAIMS_SETTLE),
            );
            sharing.change().claims_cursor = settled.min(sharing.record.cursor);
        }
        let stored = sharing.record.subscriptions_elsewhere;
        if let Some(count) = sharing
            .cluster()
            .subscriptions_elsewhere()
            .filter(|count| count.abs_diff(stored) > stored / 100)
        {
            sharing.change().subscriptions_elsewhere = count;
        }
        let is_due = now.date.as_millisecond() - sharing.record.restated_at > RESTATE_AFTER as i64
            && sharing.cluster().is_leader();
        if (is_due || sharing.must_restate) && sharing.cluster().presence.is_connected() {
            (sharing.must_restate, sharing.wait_budget) = (false, WAIT_BUDGET);
            sharing.change().restated_at = now.date.as_millisecond();
            let events = self.restatement(now);
            self.sharing
                .iter_mut()
                .zip([events])
                .for_each(|(sharing, events)| sharing.events.extend(events));
        }
    }

    /// All that is in force, for nodes that have not seen how it came about.
    fn restatement(&self, now: Moment) -> Vec<Event> {
        let mut events = Vec::new();
        for (_, record, loaded) in self.registry.loaded_alerts().filter(|(_, record, loaded)| {
            record.retired_by.is_none() && loaded.source.reported_at.is_none()
        }) {
            for publisher in self.registry.publishers(loaded.alert.fingerprint) {
                events.push(Event::Admitted(Source {
                    publisher: publisher.to_owned(),
                    bytes: loaded.alert.bodies.whole.plain.to_vec(),
                    ..loaded.source.clone()
                }));
            }
            events.extend(
                record.is_stopped.then(|| {
                    Event::Decided(String::new(), Decision::Stop(loaded.alert.fingerprint))
                }),
            );
        }
        events.extend(
            self.publications
                .all(now)
                .map(|(tag, record)| self.publication_event(tag, Some(record))),
        );
        events.extend(self.holds.iter().map(|(id, held)| Event::Held(id, held.clone())));
        events.extend(
            self.suspensions
                .iter()
                .map(|(name, by)| Event::Decided(by.clone(), Decision::Suspend(name.clone()))),
        );
        events.push(Event::Restated);
        events
    }
}
