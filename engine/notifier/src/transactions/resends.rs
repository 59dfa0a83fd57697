//! Sending again what was in flight on a proxy's link when it dropped.
//!
//! A link keeps no list of its NOTIFYs in flight, since that would cost something for each of them.
//! So when it is back, the whole table is looked through for them, a slice at a time.

use std::collections::VecDeque;
use std::ops::Range;

use capcast_model::flow::LinkId;
use capcast_model::time::Time;

use crate::next_hops::{HopId, NextHops};
use crate::slots::Slot;
use crate::subscriptions::{Flags, SCANNED_SLOTS, Subscription, Table};

/// The links that are being looked through, in turn. Each is here at most once.
#[derive(Default)]
pub struct Resends(VecDeque<Resend>);

struct Resend {
    link: LinkId,
    sent_by: Time,
    next: Slot,
}

/// What may have been lost with a link.
#[derive(Clone, Copy)]
pub struct Loss {
    hop: HopId,
    sent_by: Time,
}

impl Loss {
    pub fn includes(self, subscription: &Subscription) -> bool {
        subscription.is(Flags::IN_FLIGHT)
            && subscription.hop() == self.hop
            && subscription.sent_at() <= self.sent_by
    }
}

impl Resends {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn start(&mut self, link: LinkId, down_at: Time) {
        self.0.retain(|resend| resend.link != link);
        self.0.push_back(Resend { link, sent_by: down_at, next: 0 });
    }

    /// The next slots to look at, and what to look for.
    pub fn next_slice(&mut self, table: &Table, hops: &NextHops) -> Option<(Range<Slot>, Loss)> {
        let Resend { link, sent_by, next } = self.0.pop_front()?;
        let (hop, slots) = (hops.of_link(link)?, table.slots_from(next, SCANNED_SLOTS));
        if slots.end < table.end() {
            self.0.push_back(Resend { link, sent_by, next: slots.end });
        }
        Some((slots, Loss { hop, sent_by }))
    }
}
