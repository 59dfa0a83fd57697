//! All that a shard keeps for one subscriber, apart from their place, which is in the index.
//!
//! There are millions of these, so each is a flat record of 128 bytes, with what few subscribers
//! have behind a pointer. The fields that the table, the index or a hop depends on can be changed
//! only in this folder. The public ones are the state of the NOTIFY in flight, which the other
//! parts work on.

use std::sync::Arc;

use capcast_model::alert::{Channel, Rank};
use capcast_model::keys::Tag;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::Rates;
use prefetch_index::prefetch_index;

use super::deliveries::{Deliveries, State};
use super::dialog::Dialog;
use super::filters::Filters;
use super::flags::{Accepts, Flags};
use super::pacing::RateControl;
use crate::next_hops::{Hop, HopId};

/// At a stop, a subscriber is told that it has from this long to twice as long.
const REFRESH_SOON_SECONDS: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The slot is free.
    Vacant,
    Active,
    /// The final NOTIFY is owed.
    Ending,
    /// The final NOTIFY is in flight.
    Ended,
    /// Kept only to absorb retransmissions of the last SUBSCRIBE.
    Closed,
}

/// Exactly two cache lines. The order is fixed so that `prefetch` can name a field in each.
#[repr(C, align(64))]
pub struct Subscription {
    pub(super) tag: Tag,
    pub(super) dialog: Dialog,
    pub deliveries: Deliveries,
    pub(super) extras: Option<Box<Extras>>,
    sent_at: Time,
    /// Milliseconds after `sent_at`: until the next retransmission, or else until the next try.
    pub wait: u32,
    /// Tells apart the subscriptions that have had this slot.
    pub(super) generation: u32,
    pub(super) hop: HopId,
    /// The hop of the NOTIFY in flight, if that has fallen back to TCP; otherwise `hop`.
    pub(super) via: HopId,
    pub local_cseq: u32,
    pub(super) remote_cseq: u32,
    /// A hash of the last SUBSCRIBE's branch, which marks its retransmissions.
    pub(super) remote_branch: u32,
    /// The second at which an active subscription expires, and any other is removed.
    pub(super) deadline: u32,
    /// The `expires` of the NOTIFY in flight, so that a retransmission is the same.
    pub announced: u32,
    /// The wheel's tick with an entry for this slot, or 0.
    pub armed: u32,
    pub flags: Flags,
    /// The bytes that an unverified UDP address may still be sent.
    pub credit: u16,
    /// Of its latest record in the log.
    pub stored_size: u16,
    /// Milliseconds after `sent_at`: what is left of the five seconds after the last alert.
    paced_for: u16,
    pub(super) accepts: Accepts,
    pub(super) stage: Stage,
    /// The rank with which this slot waits in the queue of `via`.
    pub(super) queued: Rank,
    /// Of the NOTIFY in flight.
    pub transmissions: u8,
    /// NOTIFYs with alerts that failed in a row, and likewise empty ones.
    pub failures: u8,
    pub failed_probes: u8,
}

const _: () = assert!(size_of::<Subscription>() == 128);

/// What few subscribers have.
#[derive(Default)]
pub struct Extras {
    pub rates: Option<RateControl>,
    /// Unless there is just one, enabled filter, which the index and the dialog hold between them.
    pub filters: Option<Filters>,
    pub account: Option<Arc<str>>,
}

impl Subscription {
    pub(super) fn vacant(generation: u32) -> Self {
        Self {
            dialog: Dialog::default(),
            deliveries: Deliveries::default(),
            extras: None,
            tag: Tag::default(),
            sent_at: Time::default(),
            paced_for: 0,
            wait: 0,
            generation,
            hop: 0,
            via: 0,
            local_cseq: 0,
            remote_cseq: 0,
            remote_branch: 0,
            deadline: 0,
            announced: 0,
            armed: 0,
            credit: 0,
            stored_size: 0,
            flags: Flags::empty(),
            accepts: Accepts::default(),
            stage: Stage::Vacant,
            queued: Rank::NONE,
            transmissions: 0,
            failures: 0,
            failed_probes: 0,
        }
    }

    #[inline]
    pub fn tag(&self) -> Tag {
        self.tag
    }

    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation
    }

    #[inline]
    pub fn hop(&self) -> HopId {
        self.hop
    }

    #[inline]
    pub fn via(&self) -> HopId {
        self.via
    }

    #[inline]
    pub fn remote_cseq(&self) -> u32 {
        self.remote_cseq
    }

    #[inline]
    pub fn stage(&self) -> Stage {
        self.stage
    }

    #[inline]
    pub fn accepts(&self) -> Accepts {
        self.accepts
    }

    #[inline]
    pub fn dialog(&self) -> &Dialog {
        &self.dialog
    }

    /// Whether it has rates, several filters or an account.
    #[inline]
    pub fn has_extras(&self) -> bool {
        self.extras.is_some()
    }

    /// Whether it can still be sent alerts, if only in its final NOTIFY.
    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self.stage, Stage::Active | Stage::Ending)
    }

    /// Whether its NOTIFYs arrive as datagrams, ours or a proxy's.
    pub fn gets_datagrams(&self, hop: &Hop) -> bool {
        hop.flow().is_datagram() || self.is(Flags::LAST_HOP_UDP)
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_index(std::slice::from_ref(&self.tag), 0);
        prefetch_index(std::slice::from_ref(&self.sent_at), 0);
    }

    /// When the last NOTIFY was first sent, or failed.
    pub fn sent_at(&self) -> Time {
        self.sent_at
    }

    pub fn set_sent_at(&mut self, now: Time) {
        let paced_until = self.paced_until();
        self.sent_at = now;
        self.pace_until(paced_until);
    }

    /// The response to its last SUBSCRIBE is on its way, so the NOTIFY that follows it may go.
    pub fn note_responded(&mut self) {
        self.flags.remove(Flags::UNSTORED | Flags::HELD_BACK);
        self.flags.set(Flags::OWES_ANSWER, self.stage != Stage::Closed);
    }

    /// Forgets its failures, and the wait that they earned.
    pub fn try_afresh(&mut self) {
        self.flags.remove(Flags::UNREACHABLE);
        (self.failures, self.failed_probes) = (0, 0);
        self.deliveries.shift(State::SetAside, State::Owed);
        if !self.is(Flags::IN_FLIGHT) {
            self.wait = 0;
        }
    }

    pub fn paced_until(&self) -> Time {
        self.sent_at + self.paced_for.into()
    }

    /// Its last NOTIFY must have been first sent less than a minute before `end`.
    pub fn pace_until(&mut self, end: Time) {
        self.paced_for = (end - self.sent_at).try_into().unwrap_or(u16::MAX);
    }

    #[inline]
    pub fn begin_notify(&mut self, now: Time) {
        (self.announced, self.local_cseq) = (self.expires(now), self.local_cseq + 1);
        self.restart_transmissions(now);
    }

    #[inline]
    pub fn restart_transmissions(&mut self, now: Time) {
        self.set_sent_at(now);
        (self.wait, self.transmissions) = (0, 0);
    }

    pub fn is(&self, flags: Flags) -> bool {
        self.flags.contains(flags)
    }

    /// Whether its last NOTIFY failed, so that another failure says nothing about its proxy.
    #[inline]
    pub fn is_suspect(&self) -> bool {
        self.failures | self.failed_probes != 0
    }

    pub fn channel(&self) -> Channel {
        if self.is(Flags::DRILLS) { Channel::Drills } else { Channel::Public }
    }

    /// Our Contact in this dialog.
    #[inline]
    pub fn contact<'h>(&self, hop: &'h Hop) -> &'h str {
        hop.contact(self.channel(), self.is(Flags::SECURE))
    }

    /// The time remaining, as announced to the subscriber.
    pub fn expires(&self, now: Time) -> u32 {
        let left = Time(u64::from(self.deadline) * SECOND).seconds_from(now);
        match self.stage {
            // Spread out, so that they do not all come back at once.
            Stage::Active if self.is(Flags::REFRESH_SOON) => {
                left.min(REFRESH_SOON_SECONDS + self.tag.0 as u32 % REFRESH_SOON_SECONDS)
            }
            Stage::Active => left,
            _ => 0,
        }
    }

    pub fn rates(&self) -> Option<&RateControl> {
        self.extras.as_ref()?.rates.as_ref()
    }

    pub fn account(&self) -> Option<&Arc<str>> {
        self.extras.as_ref()?.account.as_ref()
    }

    /// Puts the rates that it asks for in force, for a subscription of this `lifetime`.
    pub fn agree_rates(&mut self, now: Time, asked: Rates, lifetime: u64) {
        self.change_extras(|extras| {
            extras.rates = RateControl::agree(extras.rates.take(), asked, lifetime, now);
        });
    }

    /// Counts a NOTIFY against its rates, if it has any.
    pub fn count_against_rates(&mut self, now: Time) {
        if let Some(rates) = self.extras.as_mut().and_then(|extras| extras.rates.as_mut()) {
            rates.count(now);
        }
    }

    /// The NOTIFY that begins now is its last, if it is ending.
    pub fn note_final_notify(&mut self) {
        if self.stage == Stage::Ending {
            self.stage = Stage::Ended;
        }
    }

    pub(super) fn change_extras(&mut self, change: impl FnOnce(&mut Extras)) {
        let mut extras = self.extras.take().map(|extras| *extras).unwrap_or_default();
        change(&mut extras);
        self.extras =
            (extras.rates.is_some() || extras.filters.is_some() || extras.account.is_some())
                .then(|| Box::new(extras));
    }
}
