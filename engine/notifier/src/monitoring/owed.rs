//! Counting the subscribers who have yet to confirm each alert, and why.
//!
//! Nothing is counted on a NOTIFY's way but one bit for its slot. The slots that still have theirs
//! are looked through a slice at a time, and the more there are, the less often.

use std::net::SocketAddr;
use std::sync::Arc;

use capcast_model::alert::{AlertId, PreparedAlert};
use capcast_model::delivery::{Owed, Verdict};
use capcast_model::flow::ShardId;
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::Transport;
use foldhash::HashMap;

use super::verdict::{is_overdue, why_it_waits};
use crate::active_alerts::ActiveAlerts;
use crate::matching::SLICE_WORK;
use crate::next_hops::{Hop, NextHops};
use crate::recipients::Recipients;
use crate::slots::{Slot, SlotSet};
use crate::subscriptions::Subscriptions;

/// Most fan-outs are over by then, and need no count.
const FIRST_DELAY: u64 = 2 * SECOND;
const INTERVAL: u64 = SECOND;
/// Each so many slots, or entries of one, put the next count off by a millisecond.
const SLOTS_PER_MILLISECOND: u64 = 200;

/// An alert has counts of this shard exactly while it is in `reported`.
pub struct OwedCount {
    shard: ShardId,
    due_at: Option<Time>,
    pass: Option<Pass>,
    /// The alerts that have counts of this shard's.
    reported: Vec<Arc<PreparedAlert>>,
}

#[derive(Default)]
struct Pass {
    unseen: SlotSet,
    /// Taken out of `unseen`, and next.
    slice: Vec<Slot>,
    /// Slots and their entries.
    seen: u64,
    /// What the last call did beyond a slice's work. So much is left undone by the next calls.
    excess_work: usize,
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

impl OwedCount {
    pub fn new(shard: ShardId) -> Self {
        Self { shard, due_at: None, pass: None, reported: Vec::new() }
    }

    pub fn next(&self, now: Time, recipients: &Recipients) -> Option<Time> {
        let is_needed = recipients.may_be_owed_any() || !self.reported.is_empty();
        (is_needed && self.pass.is_none()).then(|| self.due_at.unwrap_or(now))
    }

    /// Begins a count if one is due.
    pub fn handle_timeout(&mut self, now: Time, recipients: &mut Recipients) {
        if self.next(now, recipients).is_some()
            && *self.due_at.get_or_insert(now + FIRST_DELAY) <= now
        {
            self.pass = Some(Pass { unseen: recipients.take_owed(), ..Pass::default() });
        }
    }

    /// Looks at some more slots, and tells whether a count was under way.
    pub fn advance(
        &mut self,
        now: Time,
        subscriptions: &Subscriptions,
        alerts: &ActiveAlerts,
        hops: &NextHops,
        recipients: &mut Recipients,
    ) -> bool {
        let Some(pass) = &mut self.pass else { return false };
        if pass.slice.is_empty() {
            pass.unseen.drain(SLICE_WORK, &mut pass.slice);
        }
        let mut work = pass.excess_work;
        while let Some(slot) = pass.slice.pop_if(|_| work < SLICE_WORK) {
            let (subscriber, mut entries) = (subscriptions.subscriber(slot), 0);
            for entry in alerts.unconfirmed(now, subscriber) {
                let reason = why_it_waits(now, &subscriber, entry.state(), hops);
                let key = (entry.alert(), NextHop::of(&hops[subscriber.hop()]), reason);
                pass.count(key, is_overdue(now, &subscriber, entry, reason, alerts));
                recipients.return_owed(slot);
                entries += 1;
            }
            work += entries.max(1);
            pass.seen += entries.max(1) as u64;
        }
        pass.excess_work = work.saturating_sub(SLICE_WORK);
        if let Some(pass) = self.pass.take_if(|it| it.unseen.is_empty() && it.slice.is_empty()) {
            self.report(now, pass, alerts);
        }
        true
    }

    fn report(&mut self, now: Time, pass: Pass, alerts: &ActiveAlerts) {
        let mut by_alert: HashMap<_, Vec<_>> = HashMap::default();
        for ((alert, next_hop, reason), [subscribers, overdue]) in pass.counts {
            let count = Owed { next_hop: next_hop.name(), reason, subscribers, overdue };
            by_alert.entry(alert).or_default().push(count);
        }
        by_alert.retain(|&id, _| alerts.live(id).is_some());
        for alert in self.reported.drain(..).filter(|it| !by_alert.contains_key(&it.id)) {
            alert.counters.owed.set(self.shard, Vec::new());
        }
        for (alert, counts) in
            by_alert.into_iter().filter_map(|(id, it)| Some((alerts.live(id)?, it)))
        {
            alert.counters.owed.set(self.shard, counts);
            self.reported.push(Arc::clone(alert));
        }
        let pause = INTERVAL + pass.seen / SLOTS_PER_MILLISECOND;
        self.due_at = (!self.reported.is_empty()).then_some(now + pause);
    }
}

impl Pass {
    fn count(&mut self, mut key: (AlertId, NextHop, Verdict), is_overdue: bool) {
        let is_full = self.counts.len() >= limits::OWED_COUNTS;
        if is_full && matches!(key.1, NextHop::Proxy(_)) && !self.counts.contains_key(&key) {
            key.1 = NextHop::OtherProxies;
        }
        let [all, overdue] = self.counts.entry(key).or_default();
        *all += 1;
        *overdue += u64::from(is_overdue);
    }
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
