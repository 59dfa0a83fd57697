//! Everything that a shard keeps for one subscriber, apart from their place.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use capcast_model::alert::{Channel, Rank};
use capcast_model::keys::Tag;
use capcast_model::time::{SECOND, Time};
use prefetch_index::prefetch_index;

use super::deliveries::{Deliveries, State};
use super::dialog::Dialog;
use super::filters::Filters;
use super::pacing::RateControl;
use crate::next_hops::{Hop, HopId};

/// A next_to_notify subscriber is told that it has from this long to twice as long.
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

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq)]
    pub struct Flags: u32 {
        /// The flow is known to lead to someone who wants our NOTIFYs.
        const VERIFIED = 1;
        const IN_FLIGHT = 1 << 1;
        /// A SUBSCRIBE has not had its NOTIFY yet.
        const OWES_ANSWER = 1 << 2;
        /// Alerts wait until an empty NOTIFY gets through.
        const UNREACHABLE = 1 << 3;
        /// A fetch that has not had its `pending` NOTIFY yet.
        const FETCH = 1 << 4;
        /// The NOTIFY in flight says `pending`.
        const PENDING = 1 << 5;
        /// The NOTIFY in flight has had a provisional response.
        const PROCEEDING = 1 << 6;
        /// The NOTIFY in flight waits for a connection to its UDP address.
        const DIALLING = 1 << 7;
        /// That address takes no connections.
        const NO_TCP = 1 << 8;
        /// A proxy sends its NOTIFYs on as datagrams.
        const LAST_HOP_UDP = 1 << 9;
        const DRILLS = 1 << 10;
        const STRICT_ROUTING = 1 << 11;
        /// The dialog was made with `sips:`.
        const SECURE = 1 << 12;
        /// It belongs in the store.
        const STORED = 1 << 13;
        /// The response to its last SUBSCRIBE waits for the disk.
        const UNSTORED = 1 << 14;
        /// No NOTIFY may go before that response.
        const HELD_BACK = 1 << 15;
        /// The NOTIFY in flight has alerts.
        const CARRIES = 1 << 16;
        /// It came over UDP from an untrusted address, and has never answered.
        const UNPROVEN = 1 << 17;
        /// Its record goes into the next page of the log.
        const CHANGED = 1 << 18;
        /// The NOTIFY in flight is larger than any that its proxy is known to take.
        const TRIAL = 1 << 19;
        /// Its alert is in gzip.
        const GZIP = 1 << 20;
        /// Its alert has gone out as a shorter copy.
        const SHORTENED = 1 << 21;
        /// A number: which of its alert's bodies it has.
        const COPY = 0b111 << 22;
        /// A number: how many of the copies' sizes have proved too large for this subscriber.
        const SHORTENING = 0b111 << 25;
        /// The engine is stopping and will lose its connection, so it is told to refresh soon.
        const REFRESH_SOON = 1 << 28;
        /// No NOTIFY has told it that yet.
        const OWES_STOP_NOTICE = 1 << 29;
        /// It gets every Update and Cancel, also those that only link a chain.
        const RELAY = 1 << 30;
    }
}

impl Flags {
    /// The number in these bits.
    pub fn number(self, bits: Self) -> usize {
        ((self & bits).bits() >> bits.bits().trailing_zeros()) as usize
    }

    pub fn set_number(&mut self, bits: Self, number: usize) {
        let shifted = Self::from_bits_retain((number as u32) << bits.bits().trailing_zeros());
        *self = self.difference(bits) | (shifted & bits);
    }
}

/// The bodies that a subscriber's latest SUBSCRIBE accepts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Accepts(u8);

impl Accepts {
    /// `media_type` is an index into `mime::CAP_TYPES`.
    pub fn new(media_type: u8, multipart: bool, gzip: bool) -> Self {
        Self(media_type.min(2) << 2 | u8::from(multipart) << 1 | u8::from(gzip))
    }

    pub fn media_type(self) -> u8 {
        self.0 >> 2
    }

    pub fn multipart(self) -> bool {
        self.0 & 2 != 0
    }

    pub fn gzip(self) -> bool {
        self.0 & 1 != 0
    }

    pub fn parts(self) -> (u8, bool, bool) {
        (self.media_type(), self.multipart(), self.gzip())
    }
}

/// Exactly two cache lines. The order is fixed so that `prefetch` can name a field in each.
#[repr(C, align(64))]
pub struct Subscription {
    pub tag: Tag,
    pub dialog: Dialog,
    pub deliveries: Deliveries,
    pub extras: Option<Box<Extras>>,
    sent_at: Time,
    /// Milliseconds after `sent_at`: until the next retransmission, or else until the next try.
    pub wait: u32,
    /// Tells apart the subscriptions that have had this slot.
    pub generation: u32,
    pub hop: HopId,
    /// The hop of the NOTIFY in flight, if that is on a connection; otherwise `hop`.
    pub via: HopId,
    pub local_cseq: u32,
    pub remote_cseq: u32,
    /// A hash of the last SUBSCRIBE's branch, which marks its retransmissions.
    pub remote_branch: u32,
    /// The second at which an active subscription expires, and any other is removed.
    pub deadline: u32,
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
    pub accepts: Accepts,
    pub stage: Stage,
    /// The lane of `via` in which this slot waits.
    pub queued: Rank,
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
    pub fn vacant(generation: u32) -> Self {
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

    pub fn change_extras(&mut self, change: impl FnOnce(&mut Extras)) {
        let mut extras = self.extras.take().map(|extras| *extras).unwrap_or_default();
        change(&mut extras);
        self.extras =
            (extras.rates.is_some() || extras.filters.is_some() || extras.account.is_some())
                .then(|| Box::new(extras));
    }
}

/// A socket address in 18 bytes. It has no `Debug`, so that it cannot reach a log by accident.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Peer {
    octets: [u8; 16],
    port: u16,
}

impl From<SocketAddr> for Peer {
    fn from(address: SocketAddr) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        Self { octets: ip.octets(), port: address.port() }
    }
}

impl Peer {
    pub fn address(self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.octets).to_canonical(), self.port)
    }
}
