//! The one way in for every alert: parse, authorise, resolve areas, guard, store, and tell the shards.
//!
//! Alerts are prepared side by side on rayon pools, and then admitted to the [`Registry`] one at a
//! time, the most urgent first, by one thread. Its output is a single ordered stream of changes,
//! each of which is on disk before a shard or the publisher hears of it, unless the disk is too slow.

mod decisions;
mod handle;
mod overview;
mod publishing;
mod reports;
mod sharing;
mod shortfalls;
mod storing;
mod totals;

use std::sync::Arc;
use std::time::Duration;

use capcast_access::Proof;
use capcast_alerts::{Holds, Policy, Publications, Rates, Registry, Suspensions};
use capcast_clock::Clock;
use capcast_cluster::IntakeChannels;
use capcast_model::Live;
use capcast_model::alert::{AlertChange, RestoredAlerts};
use capcast_model::reply::{CUT_OFF, NOT_STORED};
use capcast_model::time::{SECOND, Time};
use capcast_monitoring::audit::Audit;
use capcast_notifier::Proxies;
use capcast_records::{Saved, Table, Write};
use capcast_shard::mail::{Mail, Mailbox, Submission};
use capcast_shard::transactions::Recent;
use capcast_store::Store;
use crossbeam_channel::{Receiver, never, select};
pub use handle::{IntakeHandle, Job};
use overview::Overview;
pub use overview::{State, Summary};
use publishing::Queue;
pub use publishing::{Candidates, Terms};
pub use reports::incidents::Destination;
use reports::incidents::Incidents;
pub use reports::{Forward, Report, ReportRules};
use sharing::Sharing;
pub use shortfalls::OverdueSentences;
use shortfalls::Shortfalls;
use storing::Storing;
use totals::RecordedTotals;

const SWEEP_INTERVAL: u64 = 2 * SECOND;

/// Is told of each change to the alerts, just after the shards.
pub type Follower = Box<dyn FnMut(&[AlertChange]) + Send>;

/// What the intake works with.
pub struct Context {
    pub policy: Live<Policy>,
    pub report_rules: Live<ReportRules>,
    pub min_expires: u32,
    pub clock: Clock,
    pub shards: Vec<Mailbox>,
    pub store: Store,
    pub audit: Audit,
    pub follower: Follower,
    pub proxies: Arc<Proxies>,
    pub overdue: OverdueSentences,
    pub forwarding: tokio::sync::mpsc::Sender<Forward>,
}

/// How far a commit got.
#[derive(Clone, Copy)]
struct Committed {
    is_stored: bool,
    is_shared: bool,
}

impl Committed {
    fn warnings(self) -> impl Iterator<Item = String> {
        [(self.is_stored, NOT_STORED), (self.is_shared, CUT_OFF)]
            .into_iter()
            .filter(|(is, _)| !is)
            .map(|(_, text)| text.into())
    }
}

pub struct Intake {
    context: Context,
    queue: Queue,
    registry: Registry,
    publications: Publications,
    holds: Holds,
    rates: Rates,
    suspensions: Suspensions,
    incidents: Incidents,
    overview: Overview,
    shortfalls: Shortfalls,
    recent: Recent,
    sharing: Option<Sharing>,
    /// For the store, besides what the parts above have collected.
    writes: Vec<Write>,
    storing: Storing,
    totals: RecordedTotals,
}

impl Intake {
    /// Also gives what the shards must be told to carry on where the last run ended.
    pub fn restore(
        mut context: Context,
        saved: &Saved,
        channels: Option<IntakeChannels>,
    ) -> anyhow::Result<(Self, RestoredAlerts)> {
        let now = context.clock.moment();
        let incidents = Incidents::restore(saved)?;
        incidents.owed().for_each(|forward| drop(context.forwarding.try_send(forward)));
        let locate = |id| incidents.location(id);
        let policy = context.policy.load_full();
        let (mut registry, mut restored) = Registry::restore(now, saved, &policy, &locate)?;
        let holds = Holds::restore(now, saved, &policy, &mut registry)?;
        let publications = Publications::restore(now, saved, &mut registry)?;
        restored.after.extend(registry.take_alert_changes());
        (context.follower)(&[&restored.before[..], &restored.after].concat());
        let suspensions = Suspensions::restore(saved)?;
        let sharing =
            channels.map(|channels| Sharing::restore(channels, saved, &restored)).transpose()?;
        let (overview, recent, writes, storing) = Default::default();
        let totals = RecordedTotals::restore(&registry);
        Ok((
            Self {
                context,
                queue: Queue::default(),
                registry,
                publications,
                holds,
                rates: Rates::default(),
                suspensions,
                incidents,
                overview,
                shortfalls: Shortfalls::default(),
                recent,
                sharing,
                writes,
                storing,
                totals,
            },
            restored,
        ))
    }

    /// Runs until every shard has gone.
    pub fn run(mut self, submissions: &Receiver<Submission<Proof>>, jobs: &Receiver<Job>) {
        let (mut sweep_at, mut jobs) = (Time::default(), jobs.clone());
        let (batches, count_requests) =
            self.sharing.as_ref().map_or((never(), never()), Sharing::channels);
        let reads = self.queue.reads();
        loop {
            let longest_wait = if self.queue.has_ready() { 0 } else { SWEEP_INTERVAL };
            select! {
                recv(batches) -> batch => batch.into_iter().for_each(|batch| self.take_batch(batch)),
                recv(count_requests) -> request => request.into_iter().for_each(|request| self.answer(request)),
                recv(jobs) -> job => match job {
                    Ok(job) => job(&mut self),
                    Err(_) => jobs = never(),
                },
                recv(submissions) -> first => match first {
                    Ok(first) => self.enqueue(first),
                    Err(_) => break,
                },
                recv(reads) -> read => read.into_iter().for_each(|read| self.queue.note_read(read)),
                default(Duration::from_millis(longest_wait)) => {}
            }
            self.publish(submissions);
            if self.context.clock.now() >= sweep_at {
                self.sweep(submissions);
                sweep_at = self.context.clock.now() + SWEEP_INTERVAL;
            }
            while let Some(batch) = self.postponed_batch() {
                self.take_batch(batch);
            }
            self.context.audit.flush();
            if submissions.is_empty() && jobs.is_empty() && self.queue.is_empty() {
                self.storing.renew_budget();
            }
        }
        // Totals are recorded once they have stood still from one look to the next.
        (0..2).for_each(|_| self.totals.sweep(&self.registry, &mut self.context.audit));
        self.context.audit.close();
    }

    /// Some steps look at every alert, so what has come meanwhile is published between them.
    fn sweep(&mut self, submissions: &Receiver<Submission<Proof>>) {
        let now = self.context.clock.moment();
        self.totals.sweep(&self.registry, &mut self.context.audit);
        self.publish(submissions);
        self.recent.sweep(now.time);
        self.publications.sweep(now.time);
        // Every node sees for itself that they have lapsed.
        self.store_publications(false);
        self.tend_sharing(now);
        self.report_shortfalls(now.time);
        self.publish(submissions);
        self.tend_overview(now.time);
        self.registry.sweep(now.time);
        self.drop_lapsed_holds(now);
        self.incidents.sweep(now.date.as_millisecond());
        self.commit();
    }

    /// Stores what has changed, and then hands the changes to every shard, as one piece that each
    /// applies at once. Alerts go out whether or not the disk and the cluster have them.
    fn commit(&mut self) -> Committed {
        let now = self.context.clock.moment();
        self.withdraw_superseded_holds();
        self.store_publications(true);
        self.writes.extend(self.registry.take_writes(now));
        self.writes.extend(self.incidents.take_writes());
        self.writes.extend(self.holds.take_writes());
        self.writes.extend(self.suspensions.take_writes());
        let sharing = self.begin_sharing();
        let is_stored = self.storing.store(&self.context.store, &mut self.writes);
        self.context.audit.flush();
        let alert_changes: Arc<[_]> = self.registry.take_alert_changes().into();
        if !alert_changes.is_empty() {
            self.context
                .shards
                .iter()
                .for_each(|shard| shard.send(Mail::AlertChanges(Arc::clone(&alert_changes))));
            (self.context.follower)(&alert_changes);
            self.sharing.iter().for_each(|sharing| sharing.cluster().follow(alert_changes.iter()));
        }
        Committed { is_stored, is_shared: self.finish_sharing(sharing) }
    }

    fn store_publications(&mut self, is_shared: bool) {
        for (tag, record) in self.publications.take_changes(self.context.clock.moment()) {
            self.writes.push(Table::Publications.set(&tag, record.as_ref()));
            if is_shared {
                self.share(|intake| intake.publication_event(tag, record));
            }
        }
    }
}
