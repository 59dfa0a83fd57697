//! The largest NOTIFY that a proxy takes, as far as its behaviour has shown it.
//!
//! A NOTIFY that is larger than any that has passed is a trial. A proxy that cannot take it drops
//! the link, refuses it or says nothing, and it does all of those for other reasons too. So a limit
//! is learnt only at the second failure, and only for a time: a later alert tries again.

use capcast_model::alert::AlertId;
use capcast_model::time::{HOUR, MINUTE, SECOND, Time};

/// The limits that are assumed in turn. They are just under the largest datagram, and under
/// Kamailio's read buffer as it is by default and as it used to be.
const STEPS: [usize; 3] = [65_000, COMMON_BYTES, SAFE_BYTES];
pub const COMMON_BYTES: usize = 16_000;
const SAFE_BYTES: usize = 4000;
/// The NOTIFYs of one alert differ by their dialogs, and one of them is trial enough.
const SLACK_BYTES: usize = 512;
/// A link that drops later than this after a trial has dropped for some other reason.
const DROP_FOLLOWS_WITHIN: u64 = 10 * SECOND;
/// So many trials must fail, and nearly all that were sent. Those for dead phones fail too, and
/// often sooner than the others are answered.
const FAILURES: u32 = 8;
/// By then a trial has ended, one way or another.
const LONGEST_TRIAL: u64 = 40 * SECOND;
/// How long a first limit stands. A trial that fails by silence costs far more than any other.
const FIRST_TERM: u64 = 10 * SECOND;
const FIRST_TERM_AFTER_SILENCE: u64 = 10 * MINUTE;
const LONGEST_TERM: u64 = HOUR;

#[derive(Default)]
pub struct SizeLimit {
    /// The largest that has passed since the link last dropped.
    passed: usize,
    trials: Option<Trials>,
    doubt: Doubt,
    learnt: Option<Learnt>,
    dropped_at: Option<Time>,
    /// How often in a row a limit was learnt again.
    repeats: u32,
}

/// Those since the last that showed anything.
#[derive(Clone, Copy, Default)]
struct Trials {
    largest: usize,
    last_at: Time,
    sent: u32,
    failed: u32,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Doubt {
    #[default]
    None,
    /// Trials failed at this time. Only small NOTIFYs go, until one shows that the proxy works.
    Checking(Time),
    /// One more failure of the same kind settles it.
    AfterFailures,
    AfterDrop,
}

#[derive(Clone, Copy)]
struct Learnt {
    bytes: usize,
    until: Time,
    /// It holds for this alert and all before it, however long their fan-outs take.
    newest_alert: AlertId,
}

impl SizeLimit {
    /// Up to this size a NOTIFY is no trial.
    pub fn proven(&self, now: Time) -> usize {
        if self.is_checking(now) { 0 } else { SAFE_BYTES.max(self.passed) }
    }

    pub fn limit(&self, now: Time, alert: AlertId) -> Option<usize> {
        let holds = |learnt: &Learnt| now < learnt.until || alert <= learnt.newest_alert;
        match self.is_checking(now) {
            true => Some(SAFE_BYTES.max(self.passed)),
            false => self.learnt.filter(holds).map(|learnt| learnt.bytes),
        }
    }

    fn is_checking(&self, now: Time) -> bool {
        matches!(self.doubt, Doubt::Checking(since) if now - since < LONGEST_TRIAL)
    }

    /// The last limit that was found, unless something larger has passed since.
    pub fn learnt(&self) -> Option<usize> {
        self.learnt.map(|learnt| learnt.bytes)
    }

    pub fn note_trial(&mut self, now: Time, bytes: usize) {
        if bytes > SAFE_BYTES.max(self.passed) {
            let so_far =
                self.trials.filter(|it| now - it.last_at < LONGEST_TRIAL).unwrap_or_default();
            let (largest, sent) = (so_far.largest.max(bytes), so_far.sent.saturating_add(1));
            self.trials = Some(Trials { largest, last_at: now, sent, ..so_far });
        }
    }

    pub fn note_passed(&mut self, now: Time, bytes: usize) {
        if self.is_checking(now) {
            self.doubt = Doubt::AfterFailures;
        }
        if bytes <= SAFE_BYTES.max(self.passed) {
            return;
        }
        if self.learnt.take_if(|learnt| bytes > learnt.bytes).is_some() {
            self.repeats = 0;
        }
        self.passed = (bytes + SLACK_BYTES).min(self.learnt().unwrap_or(usize::MAX));
        self.trials.take_if(|trials| trials.largest <= bytes + SLACK_BYTES);
        if self.trials.is_none() {
            self.doubt = Doubt::None;
        }
    }

    pub fn note_failed(&mut self, now: Time, bytes: usize, kind: Failed, newest_alert: AlertId) {
        let is_known = self.limit(now, newest_alert).is_some_and(|limit| bytes > limit);
        if is_known || bytes <= self.proven(now) || self.is_checking(now) {
            return;
        }
        let Some(Trials { sent, failed, .. }) = &mut self.trials else { return };
        *failed += 1;
        if *failed < FAILURES.max(*sent - *sent / 20) {
            return;
        }
        self.trials = None;
        match (kind, self.doubt) {
            (Failed::AsTooLarge, _) | (Failed::Otherwise, Doubt::AfterFailures) => {
                self.learn(now, bytes, FIRST_TERM, newest_alert)
            }
            (Failed::BySilence, Doubt::AfterFailures) => {
                self.learn(now, bytes, FIRST_TERM_AFTER_SILENCE, newest_alert)
            }
            _ => self.doubt = Doubt::Checking(now),
        }
    }

    /// The proxy closed a link at this time. Every shard that used the link says so.
    pub fn note_drop(&mut self, at: Time, newest_alert: AlertId) {
        if self.dropped_at.is_some_and(|last| at <= last) {
            return;
        }
        let last = self.dropped_at.replace(at);
        match self.trials.take().filter(|trials| at - trials.last_at < DROP_FOLLOWS_WITHIN) {
            Some(Trials { largest: bytes, .. })
                if self.doubt == Doubt::AfterDrop || self.learnt.is_some() =>
            {
                self.learn(at, bytes, FIRST_TERM, newest_alert)
            }
            Some(_) => self.doubt = Doubt::AfterDrop,
            // Its other links go the same way.
            None if last.is_some_and(|last| at - last < SECOND) => self.passed = 0,
            // It may have been restarted, with other settings.
            None => *self = Self { dropped_at: Some(at), ..Self::default() },
        }
    }

    fn learn(&mut self, now: Time, failed: usize, term: u64, newest_alert: AlertId) {
        let step = STEPS.into_iter().find(|&step| step < failed).unwrap_or(SAFE_BYTES);
        let until = now + (term << self.repeats.min(16)).min(LONGEST_TERM);
        let bytes = if self.passed < failed { step.max(self.passed) } else { step };
        self.repeats += u32::from(self.learnt().is_none_or(|earlier| earlier <= bytes));
        (self.learnt, self.doubt) = (Some(Learnt { bytes, until, newest_alert }), Doubt::None);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failed {
    /// With 413 or 513.
    AsTooLarge,
    BySilence,
    Otherwise,
}
