//! Puts a deadline on finding a server's addresses.
//!
//! The system's resolver cannot be told when to give up, so each lookup runs on a thread, which all
//! who ask for that name meanwhile share. While the name server is slow, a name's last answer is
//! used (as in RFC 8767), and [`slow_names`] lets that be reported.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::dns::Hop;

/// A lookup that takes this long is slow, and the last answer stands in for it.
const SLOW: Duration = Duration::from_secs(1);
const ANSWER_MEMORY: Duration = Duration::from_secs(24 * 3600);
const SLOWNESS_MEMORY: Duration = Duration::from_secs(15 * 60);
/// That are remembered, and so also the most threads.
const MOST_NAMES: usize = 1024;

type Names = BTreeMap<String, Name>;

static NAMES: Mutex<Names> = Mutex::new(BTreeMap::new());
static ANSWERED: Condvar = Condvar::new();

struct Name {
    host: String,
    /// Of the latest lookup.
    began: Instant,
    is_under_way: bool,
    /// How many lookups have ended; and of the last, whether it was slow and why it failed.
    ended: u64,
    was_slow: bool,
    failure: Option<String>,
    answer: Option<(Instant, Vec<Hop>)>,
}

impl Name {
    fn new(host: &str) -> Self {
        Self {
            host: host.into(),
            began: Instant::now(),
            is_under_way: false,
            ended: 0,
            was_slow: false,
            failure: None,
            answer: None,
        }
    }

    fn end_lookup(&mut self, outcome: io::Result<Vec<Hop>>) {
        (self.is_under_way, self.ended) = (false, self.ended + 1);
        self.was_slow = self.began.elapsed() >= SLOW;
        self.failure = outcome.as_ref().err().map(io::Error::to_string);
        // A quick failure may well be the truth about the name.
        if outcome.is_ok() || !self.was_slow {
            self.answer = outcome.ok().map(|hops| (Instant::now(), hops));
        }
    }

    fn is_slow(&self) -> bool {
        match self.is_under_way {
            true => self.was_slow || self.began.elapsed() >= SLOW,
            false => self.was_slow && self.began.elapsed() < SLOWNESS_MEMORY,
        }
    }
}

/// Runs `look_up` for `host`, unless a lookup with the same `key` is under way.
pub(crate) fn find(
    (key, host): (String, &str),
    deadline: Instant,
    look_up: impl FnOnce() -> io::Result<Vec<Hop>> + Send + 'static,
) -> io::Result<Vec<Hop>> {
    let mut names = names();
    if !names.contains_key(&key) {
        make_room(&mut names)?;
    }
    let name = names.entry(key.clone()).or_insert_with(|| Name::new(host));
    name.answer.take_if(|(at, _)| at.elapsed() >= ANSWER_MEMORY);
    if !name.is_under_way {
        begin(key.clone(), look_up)?;
        (name.began, name.is_under_way) = (Instant::now(), true);
    }
    let until = if name.answer.is_some() { deadline.min(name.began + SLOW) } else { deadline };
    let (ended, patience) = (name.ended, until.saturating_duration_since(Instant::now()));
    let is_pending = |names: &mut Names| names.get(&key).is_some_and(|name| name.ended == ended);
    let (names, waited) = ANSWERED
        .wait_timeout_while(names, patience, is_pending)
        .unwrap_or_else(PoisonError::into_inner);
    match names.get(&key) {
        Some(Name { answer: Some((_, hops)), .. }) => Ok(hops.clone()),
        Some(Name { failure: Some(cause), .. }) if !waited.timed_out() => {
            Err(io::Error::other(cause.clone()))
        }
        _ => Err(io::Error::new(ErrorKind::TimedOut, "the name server did not answer in time")),
    }
}

/// The hosts whose latest lookup was slow, if that was within a quarter of an hour.
pub fn slow_names() -> Vec<String> {
    let mut hosts: Vec<_> =
        names().values().filter(|name| name.is_slow()).map(|name| name.host.clone()).collect();
    hosts.sort_unstable();
    hosts.dedup();
    hosts
}

fn begin(
    key: String,
    look_up: impl FnOnce() -> io::Result<Vec<Hop>> + Send + 'static,
) -> io::Result<()> {
    let work = move || {
        let outcome = look_up();
        if let Some(name) = names().get_mut(&key) {
            name.end_lookup(outcome);
        }
        ANSWERED.notify_all();
    };
    std::thread::Builder::new().name("lookup".into()).spawn(work).map(drop)
}

fn make_room(names: &mut Names) -> io::Result<()> {
    if names.len() >= MOST_NAMES {
        let idle = names.iter().filter(|(_, name)| !name.is_under_way);
        let oldest = idle.min_by_key(|(_, name)| name.began).map(|(key, _)| key.clone());
        names
            .remove(&oldest.ok_or_else(|| io::Error::other("too many names are being looked up"))?);
    }
    Ok(())
}

fn names() -> MutexGuard<'static, Names> {
    NAMES.lock().unwrap_or_else(PoisonError::into_inner)
}
