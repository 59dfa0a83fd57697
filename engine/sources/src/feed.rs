//! A relay that polls an Atom or RSS feed, and fetches the alerts that it links to.
//!
//! It remembers which entries are settled, so each is fetched once. One that fails is tried again
//! later, and holds back no other.

use std::time::{Duration, Instant};

use capcast_client::sleep;
use capcast_http::fetch::{Fetcher, Page};
use capcast_model::limits;
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::feed;
use capcast_protocol::feed::{Entry, Source};
use capcast_protocol::limits::{ALERT_BYTES, FEED_BYTES};
use capcast_protocol::text::excerpt;
use foldhash::{HashMap, HashSet};

use crate::{Context, Outcome};

/// Failures double the pause, up to these. A longer interval stays as it is.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const LONGEST_ENTRY_PAUSE: Duration = Duration::from_secs(3600);
const FAILURES_OF_A_STALL: u32 = 3;

pub struct Feed {
    pub url: String,
    pub interval: Duration,
    pub fetcher: Fetcher,
}

#[derive(Default)]
struct State {
    /// Less its bytes.
    page: Option<Page>,
    /// Those that have yet to be settled, the newest first.
    open: Vec<Open>,
    settled: HashSet<Entry>,
}

struct Open {
    entry: Entry,
    failures: u32,
    due: Instant,
}

impl Feed {
    pub(crate) fn run(&self, context: &Context) {
        let (mut state, mut failures, mut pause) = (State::default(), 0, Duration::ZERO);
        while sleep(pause, &context.stop) {
            match self.poll(&mut state, context) {
                Ok(()) => failures = 0,
                Err(cause) => {
                    context.warn(&cause);
                    failures += 1;
                }
            }
            context.set_stalled(failures >= FAILURES_OF_A_STALL || state.page.is_none());
            let has_more = self.follow_links(&mut state, context);
            pause = if has_more && failures == 0 {
                Duration::ZERO
            } else {
                self.pause(failures, LONGEST_PAUSE)
            };
        }
    }

    fn pause(&self, failures: u32, longest: Duration) -> Duration {
        (self.interval * (1 << failures.min(12))).min(longest).max(self.interval)
    }

    fn poll(&self, state: &mut State, context: &Context) -> Result<(), String> {
        let mut page = self.fetcher.get(&self.url, FEED_BYTES, state.page.as_ref())?;
        if page.is_unchanged {
            return Ok(());
        }
        let read = feed::Feed::read(&std::mem::take(&mut page.bytes), page.charset.as_deref())
            .map_err(|error| error.to_string())?;
        if read.unusable > 0 {
            context.warn(&format!(
                "{} of the feed's entries are malformed or have no link",
                read.unusable
            ));
        }
        let earlier: HashMap<_, _> =
            state.open.drain(..).map(|open| (open.entry, (open.failures, open.due))).collect();
        let (was_settled, mut seen) = (std::mem::take(&mut state.settled), HashSet::default());
        for mut entry in read.entries {
            // Some feeds have an entry for each area of one alert.
            if let (Source::Link(link), Some(base)) = (&mut entry.alert, &page.url) {
                (*link, entry.id) = (
                    base.join(link).map_or_else(|_| link.clone(), String::from),
                    entry.updated.map_or(entry.id, |_| String::new()),
                );
            }
            if was_settled.contains(&entry) {
                state.settled.insert(entry);
            } else if seen.insert(entry.clone()) {
                let (failures, due) = earlier.get(&entry).copied().unwrap_or((0, Instant::now()));
                state.open.push(Open { entry, failures, due });
            }
        }
        state.page = Some(page);
        METRICS
            .feed_changed_timestamp_seconds
            .get_or_create(&[("relay", context.relay.name.clone())])
            .set(jiff::Timestamp::now().as_second());
        Ok(())
    }

    /// The newest go first, so that nothing is sent which the feed also cancels. Tells whether
    /// more are due than one round takes.
    fn follow_links(&self, state: &mut State, context: &Context) -> bool {
        let started = Instant::now();
        state.open.sort_by_key(|open| open.failures > 0);
        let mut due: Vec<_> = state.open.extract_if(.., |open| open.due <= started).collect();
        let mut taken = 0;
        while !due.is_empty()
            && taken < limits::FETCHES_PER_POLL
            && !context.is_stopped()
            && (taken == 0 || started.elapsed() < self.interval)
        {
            let round: Vec<_> = due.drain(..due.len().min(limits::PARALLEL_FETCHES)).collect();
            let results = self.pass_on(&round, context);
            taken += round.len();
            for (open, outcome) in round.into_iter().zip(results) {
                let failures = open.failures + u32::from(outcome == Outcome::Unreadable);
                match outcome {
                    Outcome::Settled => _ = state.settled.insert(open.entry),
                    _ => state.open.push(Open {
                        failures,
                        due: started + self.pause(open.failures, LONGEST_ENTRY_PAUSE),
                        ..open
                    }),
                }
            }
        }
        let has_more = !due.is_empty();
        state.open.extend(due);
        has_more
    }

    /// Fetches side by side, and takes each to the intake in turn.
    fn pass_on(&self, round: &[Open], context: &Context) -> Vec<Outcome> {
        let fetch = |entry: &Entry| match &entry.alert {
            Source::Embedded(bytes) => Ok((bytes.clone(), None)),
            Source::Link(link) => (self.fetcher.get(link, ALERT_BYTES, None))
                .map(|page| (page.bytes, page.charset))
                .map_err(|cause| format!("{}: {cause}", excerpt(link))),
        };
        std::thread::scope(|scope| {
            let fetches: Vec<_> =
                round.iter().map(|open| scope.spawn(|| fetch(&open.entry))).collect();
            let results = fetches.into_iter().map(|fetch| {
                match fetch.join().expect("fetching does not panic") {
                    Ok((bytes, charset)) => context.pass_on(&bytes, charset.as_deref()),
                    Err(cause) => {
                        context.count("unreachable");
                        context.warn(&cause);
                        Outcome::Unreadable
                    }
                }
            });
            results.collect()
        })
    }
}
