//! Everything that a shard keeps for one subscriber, apart from their place.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use super::dialog::Dialog;
use super::filters::Filters;
use super::hops::HopId;
use super::ledger::Ledger;
use super::pacing::RateControl;
use crate::bulletin::{Channel, Rank};
use crate::clock::{SECOND, Time};
use crate::keys::Tag;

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
    #[derive(Clone, Copy, Debug, Default)]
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
        const NO_DETOUR = 1 << 8;
        /// Large NOTIFYs do not get through.
        const BRIEF = 1 << 9;
        const DRILLS = 1 << 10;
        const STRICT_ROUTING = 1 << 11;
        /// The dialog was made with `sips:`.
        const SECURE = 1 << 12;
        /// It belongs in the store.
        const STORED = 1 << 13;
        /// The response to its last SUBSCRIBE waits for the disk.
        const UNSTORED = 1 << 14;
        /// No NOTIFY may go before that response.
        const MUTED = 1 << 15;
        /// The NOTIFY in flight has alerts.
        const CARRIES = 1 << 16;
        /// It came over UDP from an untrusted address, and has never answered.
        const UNPROVEN = 1 << 17;
    }
}

/// The bodies that a subscriber's latest SUBSCRIBE accepts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Accepts {
    /// An index into `mime::CAP_TYPES`.
    pub media_type: u8,
    pub multipart: bool,
    pub gzip: bool,
}

/// The order is fixed so that `touch` can name a field in each cache line.
#[repr(C)]
pub struct Subscription {
    pub tag: Tag,
    pub dialog: Dialog,
    pub ledger: Ledger,
    pub extras: Option<Box<Extras>>,
    /// When the last NOTIFY was first sent, or failed.
    pub sent_at: Time,
    /// The five seconds after the last NOTIFY with alerts.
    pub paced_until: Time,
    /// Milliseconds after `sent_at`: until the next retransmission, or else until the next try.
    pub wait: u32,
    /// Tells apart the subscriptions that have had this slot.
    pub generation: u32,
    pub hop: HopId,
    /// The hop of the NOTIFY in flight, if that is on a detour; otherwise `hop`.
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
    /// The bytes that an unverified UDP address may still be sent.
    pub credit: u16,
    pub peer: Peer,
    pub flags: Flags,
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
            ledger: Ledger::default(),
            extras: None,
            tag: Tag::default(),
            sent_at: Time::default(),
            paced_until: Time::default(),
            wait: 0,
            generation,
            hop: 0,
            via: 0,
            peer: Peer::default(),
            local_cseq: 0,
            remote_cseq: 0,
            remote_branch: 0,
            deadline: 0,
            announced: 0,
            armed: 0,
            credit: 0,
            flags: Flags::empty(),
            accepts: Accepts::default(),
            stage: Stage::Vacant,
            queued: Rank::NONE,
            transmissions: 0,
            failures: 0,
            failed_probes: 0,
        }
    }

    /// Reads from each of its cache lines; see `Table::warm`.
    #[inline]
    pub fn touch(&self) -> u64 {
        self.tag.0
            ^ u64::from(self.extras.is_some())
            ^ u64::from(self.deadline)
            ^ u64::from(self.failed_probes)
    }

    pub fn is(&self, flags: Flags) -> bool {
        self.flags.contains(flags)
    }

    pub fn channel(&self) -> Channel {
        if self.is(Flags::DRILLS) { Channel::Drills } else { Channel::Public }
    }

    /// The time remaining, as announced to the subscriber.
    pub fn expires(&self, now: Time) -> u32 {
        match self.stage {
            Stage::Active => Time(u64::from(self.deadline) * SECOND).seconds_from(now),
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
