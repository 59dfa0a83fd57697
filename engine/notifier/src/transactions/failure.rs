//! What follows when a NOTIFY fails and its subscription stands.
//!
//! Nothing is given up while it is in force. The alerts of a failed NOTIFY are set aside, so that
//! any others go first, and are tried again after a pause that grows. Where it is in doubt whether
//! anything gets through, an empty NOTIFY finds out, and alerts wait until one does.

use capcast_model::time::{MINUTE, SECOND, Time};
use capcast_protocol::sip::Status;

use super::Transactions;
use super::form::{note_size_outcome, shorten};
use crate::active_alerts::ActiveAlerts;
use crate::next_hops::{Failed, Hop, NextHops};
use crate::subscriptions::{Flags, GAP, Stage, State, Subscription};

/// With the five seconds of pacing and a slow answer, a try is still within a minute of the last.
const LONGEST_PAUSE: u64 = 45 * SECOND;
/// After so many probes without an answer, which take about ten minutes, the pause is longer.
const PROBES_UNTIL_LONG_SILENT: u8 = 9;
const LONG_SILENT_PAUSE: u64 = 3 * MINUTE;
/// How often a subscriber may itself refuse the NOTIFY that verifies it.
const VERIFICATION_ATTEMPTS: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A timeout, ours or a proxy's.
    Silence,
    /// A large NOTIFY has had no answer for a while, and another alert is waiting.
    Overtaken,
    Refused {
        status: Status,
        retry_after: Option<u32>,
    },
}

impl Failure {
    fn status(self) -> Option<Status> {
        if let Self::Refused { status, .. } = self { Some(status) } else { None }
    }

    /// For the size limits, which learn more from some kinds than from others.
    fn kind(self) -> Failed {
        match self {
            _ if self.is_for_size() => Failed::AsTooLarge,
            Self::Silence | Self::Overtaken => Failed::BySilence,
            Self::Refused { .. } => Failed::Otherwise,
        }
    }

    fn is_for_size(self) -> bool {
        matches!(self.status(), Some(Status::ENTITY_TOO_LARGE | Status::MESSAGE_TOO_LARGE))
    }

    /// Whether a proxy may have said this in the subscriber's place.
    fn may_be_a_proxys(self) -> bool {
        matches!(self.status(), Some(Status::SEND_FAILED | Status(500..600)))
    }

    fn retry_after(self) -> Option<u64> {
        let Self::Refused { retry_after, .. } = self else { return None };
        retry_after.map(|seconds| u64::from(seconds) * SECOND)
    }
}

/// What a failure leaves for other parts to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Consequence {
    /// Nothing: the NOTIFY will be tried again.
    Retry,
    /// The same, but this is how a subscriber answers a CSeq below one that another node has used.
    RetryWithHigherCSeq,
    /// The subscription is to be closed. Its transaction has not been ended.
    GiveUp,
}

impl Transactions {
    pub fn fail(
        &mut self,
        now: Time,
        subscription: &mut Subscription,
        failure: Failure,
        alerts: &ActiveAlerts,
        hops: &mut NextHops,
    ) -> Consequence {
        let hop = &hops[subscription.hop()];
        if subscription.stage() == Stage::Active && hop.is_down() {
            // Not the subscriber's fault: its NOTIFY waits for the link, or for a refresh.
            self.end(subscription, hops);
            return Consequence::Retry;
        }
        note_size_outcome(now, subscription, hop, alerts, Some(failure.kind()));
        if is_fatal(subscription, failure) {
            return Consequence::GiveUp;
        }
        let (count, pause) = match subscription.is(Flags::CARRIES) {
            true => fail_alerts(subscription, failure, hop, alerts),
            false => fail_empty(subscription, failure),
        };
        self.end(subscription, hops);
        let asked = failure.retry_after().unwrap_or(0).min(LONGEST_PAUSE);
        subscription.set_sent_at(now);
        subscription.wait = pause.max(asked) as u32;
        match failure.status() {
            Some(Status::SERVER_ERROR) if count <= 2 => Consequence::RetryWithHigherCSeq,
            _ => Consequence::Retry,
        }
    }
}

/// Gives the number of such failures in a row, and the pause that they earn.
fn fail_alerts(
    subscription: &mut Subscription,
    failure: Failure,
    hop: &Hop,
    alerts: &ActiveAlerts,
) -> (u8, u64) {
    let count = subscription.failures.saturating_add(1);
    // An overloaded proxy also refuses sizes that it is known to take.
    let may_be_overload =
        failure.may_be_a_proxys() && !subscription.is(Flags::TRIAL) && hop.is_strained();
    let enough = if may_be_overload { 4 } else { 2 };
    let may_be_for_size = count >= enough && failure.retry_after().is_none();
    let is_shortened = (failure.is_for_size() || may_be_for_size)
        && shorten(subscription, hop, alerts, failure.kind());
    // Size is the cause only if an empty NOTIFY gets through where this one did not.
    let needs_probe = failure == Failure::Silence || (is_shortened && !failure.is_for_size());

    subscription.failures = count;
    subscription.deliveries.shift(State::InFlight, State::SetAside);
    subscription.flags.set(Flags::UNREACHABLE, needs_probe);
    let pause = match failure {
        Failure::Silence => GAP,
        _ if is_shortened => 0,
        _ => backoff(SECOND, count - 1),
    };
    (count, pause)
}

/// A proxy's trouble is no reason to drop a subscriber who has been told that all is well.
fn is_fatal(subscription: &Subscription, failure: Failure) -> bool {
    let is_silence = failure == Failure::Silence;
    let has_refused =
        subscription.failed_probes >= VERIFICATION_ATTEMPTS - 1 && !failure.may_be_a_proxys();
    match subscription.stage() {
        Stage::Active => !subscription.is(Flags::VERIFIED) && (is_silence || has_refused),
        _ => is_silence || subscription.is(Flags::PENDING),
    }
}

/// Gives the number of such failures in a row, and the pause that they earn.
fn fail_empty(subscription: &mut Subscription, failure: Failure) -> (u8, u64) {
    subscription.failed_probes = subscription.failed_probes.saturating_add(1);
    // Then size was not the trouble.
    subscription.flags.remove(Flags::SHORTENING);
    subscription.failures = subscription.failures.min(1);
    if failure == Failure::Silence || failure.may_be_a_proxys() {
        subscription.flags.insert(Flags::UNREACHABLE);
    }
    let pause = match failure {
        Failure::Silence if subscription.failed_probes >= PROBES_UNTIL_LONG_SILENT => {
            LONG_SILENT_PAUSE
        }
        Failure::Silence => backoff(GAP, subscription.failed_probes),
        _ => backoff(SECOND, subscription.failed_probes - 1),
    };
    (subscription.failed_probes, pause)
}

/// A new alert is a reason not to wait for the next probe.
pub fn hasten_probe(subscription: &mut Subscription) {
    match (subscription.is(Flags::UNREACHABLE), subscription.is(Flags::IN_FLIGHT)) {
        (false, _) => {}
        (true, false) => subscription.wait = subscription.wait.min(GAP as u32),
        // The pause that follows this probe is a short one again.
        (true, true) => subscription.failed_probes = subscription.failed_probes.min(1),
    }
}

fn backoff(first: u64, doublings: u8) -> u64 {
    (first << doublings.min(8)).min(LONGEST_PAUSE)
}
