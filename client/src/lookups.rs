//! Puts a deadline on finding a server's addresses.
//!
//! The system's resolver cannot be told when to give up, so each lookup runs on a thread, which all
//! who ask for that name meanwhile share. While the name server is slow or failing, a name's last
//! good answer is used (as in RFC 8767), and [`slow_names`] lets that be reported.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A lookup that takes this long is slow, and the last answer stands in for it.
const SLOW: Duration = Duration::from_secs(1);
const ANSWER_MEMORY: Duration = Duration::from_secs(24 * 3600);
const SLOWNESS_MEMORY: Duration = Duration::from_secs(15 * 60);
/// That are remembered, and so also the most threads.
const MOST_NAMES: usize = 1024;

type Names = BTreeMap<String, Name>;

static NAMES: Mutex<Names> = Mutex::new(BTreeMap::new());
static ANSWERED: Condvar = Condvar::new();

/// What a lookup has come to.
pub(crate) enum Found<T> {
    Answer(T),
    /// A name server has failed, and this was made of the rest. An earlier answer is better.
    Guess(T),
    /// A name server has said that there is no such thing.
    Absence(String),
    Failure(String),
}

struct Name {
    host: String,
    /// Of the latest lookup.
    began: Instant,
    is_under_way: bool,
    /// How many lookups have ended; and of the last, whether it was slow or failed, and why.
    ended: u64,
    was_slow: bool,
    failure: Option<(ErrorKind, String)>,
    answer: Option<(Instant, Box<dyn Any + Send>)>,
    is_guess: bool,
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
            is_guess: false,
        }
    }

    fn end_lookup<T: Any + Send>(&mut self, found: Found<T>) {
        (self.is_under_way, self.ended, self.failure) = (false, self.ended + 1, None);
        let is_sure = matches!(found, Found::Answer(_) | Found::Absence(_));
        self.was_slow = self.began.elapsed() >= SLOW || !is_sure;
        match found {
            Found::Guess(_) if self.answer.is_some() && !self.is_guess => {}
            Found::Answer(answer) | Found::Guess(answer) => {
                self.answer = Some((Instant::now(), Box::new(answer)));
                self.is_guess = !is_sure;
            }
            Found::Absence(cause) => {
                (self.answer, self.failure) = (None, Some((ErrorKind::NotFound, cause)))
            }
            Found::Failure(cause) => self.failure = Some((ErrorKind::Other, cause)),
        }
    }

    fn is_slow(&self) -> bool {
        match self.is_under_way {
            true => self.was_slow || self.began.elapsed() >= SLOW,
            false => self.was_slow && self.began.elapsed() < SLOWNESS_MEMORY,
        }
    }
}

/// Runs `look_up` for `host`, unless a lookup with the same `key` is under way. An absence is an
/// error of the kind `NotFound`.
pub(crate) fn find<T: Any + Clone + Send>(
    (key, host): (String, &str),
    deadline: Instant,
    look_up: impl FnOnce() -> Found<T> + Send + 'static,
) -> io::Result<T> {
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
    let name = names.get(&key);
    let answer = name.and_then(|name| name.answer.as_ref()?.1.downcast_ref::<T>());
    match (answer, name.and_then(|name| name.failure.clone())) {
        (Some(answer), _) => Ok(answer.clone()),
        (None, Some((kind, cause))) if !waited.timed_out() => Err(io::Error::new(kind, cause)),
        _ => Err(io::Error::new(ErrorKind::TimedOut, "the name server did not answer in time")),
    }
}

/// The hosts whose latest lookup was slow or failed, if that was within a quarter of an hour.
pub fn slow_names() -> Vec<String> {
    let mut hosts: Vec<_> =
        names().values().filter(|name| name.is_slow()).map(|name| name.host.clone()).collect();
    hosts.sort_unstable();
    hosts.dedup();
    hosts
}

fn begin<T: Any + Send>(
    key: String,
    look_up: impl FnOnce() -> Found<T> + Send + 'static,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_good_answer_outlasts_failures_and_guesses_but_not_an_absence() {
        let mut name = Name::new("a.example");
        let next = |found: Found<u8>| {
            name.end_lookup(found);
            name.answer.as_ref().and_then(|(_, answer)| answer.downcast_ref::<u8>()).copied()
        };
        let failure = || Found::Failure(String::new());
        let outcomes = [
            Found::Guess(1),
            Found::Guess(2),
            Found::Answer(3),
            failure(),
            Found::Guess(4),
            Found::Absence(String::new()),
        ];
        assert_eq!(outcomes.map(next), [Some(1), Some(2), Some(3), Some(3), Some(3), None]);
    }
}
