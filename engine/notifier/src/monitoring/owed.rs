//! Counting the subscribers who have yet to confirm each alert, and why.
//!
//! Nothing is counted on a NOTIFY's way but one bit for its slot. The slots that still have theirs
//! are looked through a slice at a time, and the more there are, the less often.

use std::net::SocketAddr;
use std::sync::Arc;

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::delivery::{Owed, Verdict};
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::Transport;
use foldhash::HashMap;

use crate::Notifier;
use crate::matching::SLICE_WORK;
use crate::next_hops::Hop;
use crate::recipients::Recipients;
use crate::slots::SlotSet;
use crate::subscriptions::{Entry, Flags, State, Subscription};

/// Most fan-outs are over by then, and need no count.
const FIRST_DELAY: u64 = 2 * SECOND;
const INTERVAL: u64 = SECOND;
/// Each so many slots put the next count off by a millisecond.
const SLOTS_PER_MILLISECOND: u64 = 200;
/// After this long, someone who waits for an answer or for a busy proxy is overdue.
const OVERDUE: u64 = 10 * SECOND;
/// And after this long, someone who only waits for their turn.
const OVERDUE_IN_QUEUE: u64 = 30 * SECOND;

#[derive(Default)]
pub struct OwedCount {
    due_at: Option<Time>,
    pass: Option<Pass>,
    /// The alerts that have counts of this shard's.
    reported: Vec<Arc<PreparedAlert>>,
}

#[derive(Default)]
struct Pass {
    unseen: SlotSet,
    seen: u64,
    /// How many, and how many of them are overdue.
    counts: HashMap<(AlertId, NextHop, Verdict), [u64; 2]>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum NextHop {
    Proxy(SocketAddr),
    /// Untrusted ones, which anyone can pose as, and any that there was no room to list.
    OtherProxies,
    Direct(Transport),
}

impl NextHop {
    fn of(hop: &Hop) -> Self {
        match hop.share().map(|share| share.proxy().name()) {
            Some(name) if !name.is_trusted => Self::OtherProxies,
            Some(name) if name.is_listening => Self::Proxy(name.address),
            Some(name) => Self::Proxy(SocketAddr::new(name.address.ip(), 0)),
            None => Self::Direct(hop.flow().transport()),
        }
    }

    fn name(self) -> String {
        match self {
            Self::Proxy(address) if address.port() == 0 => address.ip().to_string(),
            Self::Proxy(address) => address.to_string(),
            Self::OtherProxies => "other proxies".into(),
            Self::Direct(transport) => format!("direct {}", transport.upper()),
        }
    }
}

impl OwedCount {
    pub fn next(&self, now: Time, recipients: &Recipients) -> Option<Time> {
        let is_needed = recipients.may_be_owed_any() || !self.reported.is_empty();
        (is_needed && self.pass.is_none()).then(|| self.due_at.unwrap_or(now))
    }

    pub fn handle_timeout(&mut self, now: Time, recipients: &mut Recipients) {
        if self.next(now, recipients).is_some()
            && *self.due_at.get_or_insert(now + FIRST_DELAY) <= now
        {
            self.pass = Some(Pass { unseen: recipients.take_owed(), ..Pass::default() });
        }
    }
}

impl Notifier {
    /// Looks at some more slots, and tells whether a count was under way.
    pub(crate) fn advance_owed_count(&mut self, now: Time) -> bool {
        let Some(mut pass) = self.owed.pass.take() else { return false };
        let mut slots = Vec::new();
        pass.unseen.drain(SLICE_WORK, &mut slots);
        pass.seen += slots.len() as u64;
        for slot in slots {
            let (subscription, mut is_owed) = (&self.subscriptions[slot], false);
            for entry in self.alerts.unconfirmed(now, self.subscriptions.subscriber(slot)) {
                let reason = self.why_it_waits(now, subscription, entry.state());
                let mut key = (entry.alert(), NextHop::of(&self.hops[subscription.hop()]), reason);
                let is_full = pass.counts.len() >= limits::OWED_COUNTS;
                if is_full && matches!(key.1, NextHop::Proxy(_)) && !pass.counts.contains_key(&key)
                {
                    key.1 = NextHop::OtherProxies;
                }
                let [all, overdue] = pass.counts.entry(key).or_default();
                *all += 1;
                *overdue += u64::from(self.is_overdue(now, subscription, entry, reason));
                is_owed = true;
            }
            if is_owed {
                self.recipients.return_owed(slot);
            }
        }
        match pass.unseen.is_empty() {
            true => self.report_owed(now, pass),
            false => self.owed.pass = Some(pass),
        }
        true
    }

    fn report_owed(&mut self, now: Time, pass: Pass) {
        let mut by_alert: HashMap<_, Vec<_>> = HashMap::default();
        for ((alert, next_hop, reason), [subscribers, overdue]) in pass.counts {
            let count = Owed { next_hop: next_hop.name(), reason, subscribers, overdue };
            by_alert.entry(alert).or_default().push(count);
        }
        by_alert.retain(|&id, _| self.alerts.live(id).is_some());
        let shard = self.signer.shard();
        for alert in self.owed.reported.drain(..).filter(|it| !by_alert.contains_key(&it.id)) {
            alert.counters.owed.set(shard, Vec::new());
        }
        for (alert, counts) in
            by_alert.into_iter().filter_map(|(id, it)| Some((self.alerts.live(id)?, it)))
        {
            alert.counters.owed.set(shard, counts);
            self.owed.reported.push(Arc::clone(alert));
        }
        let pause = INTERVAL + pass.seen / SLOTS_PER_MILLISECOND;
        self.owed.due_at = (!self.owed.reported.is_empty()).then_some(now + pause);
    }

    /// For an alert in this state, which the subscriber is owed.
    pub(crate) fn why_it_waits(
        &self,
        now: Time,
        subscription: &Subscription,
        state: State,
    ) -> Verdict {
        let own_rate = subscription.rates().map_or(now, |rates| rates.earliest());
        let hop = &self.hops[subscription.via()];

        match () {
            () if hop.is_down() => Verdict::Disconnected,
            () if !subscription.is(Flags::VERIFIED) => Verdict::Unverified,
            () if subscription.is(Flags::UNREACHABLE) => Verdict::Unreachable,
            () if state == State::SetAside => Verdict::Refused,
            () if state == State::InFlight && subscription.transmissions > 0 => Verdict::Unanswered,
            () if subscription.paced_until().max(own_rate) > now => Verdict::Paced,
            () if subscription.is(Flags::IN_FLIGHT) && subscription.transmissions > 0 => {
                Verdict::Unanswered
            }
            () if hop.is_busy() => Verdict::ProxyBusy,
            () => Verdict::Queued,
        }
    }

    fn is_overdue(
        &self,
        now: Time,
        subscription: &Subscription,
        entry: Entry,
        reason: Verdict,
    ) -> bool {
        let age = || self.alerts.added_at(entry.alert()).map_or(0, |at| now - at);
        match reason {
            Verdict::Disconnected | Verdict::Unreachable | Verdict::Refused => true,
            _ if subscription.is_suspect() => true,
            Verdict::Unanswered | Verdict::Unverified => {
                subscription.is(Flags::IN_FLIGHT) && now - subscription.sent_at() >= OVERDUE
            }
            Verdict::ProxyBusy => age() >= OVERDUE,
            Verdict::Queued => age() >= OVERDUE_IN_QUEUE && !entry.is_latecomer(),
            _ => false,
        }
    }
}
