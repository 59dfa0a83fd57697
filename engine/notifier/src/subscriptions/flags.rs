//! The yes-or-no state of a subscription in one word, and the bodies that it accepts in one byte.
//!
//! Flags share a word so that the slot stays within two cache lines, and so that one comparison
//! shows that a subscriber has nothing unusual going on. A flag that some part counts or lists
//! names that part, and is changed only there.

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
        /// That address takes no TCP connections.
        const NO_TCP = 1 << 8;
        /// A proxy sends its NOTIFYs on as datagrams.
        const LAST_HOP_UDP = 1 << 9;
        const DRILLS = 1 << 10;
        const STRICT_ROUTING = 1 << 11;
        /// The dialog was made with `sips:`.
        const SECURE = 1 << 12;
        /// It belongs in the store. Set by `SubscriptionLog`.
        const STORED = 1 << 13;
        /// The response to its last SUBSCRIBE waits for the disk.
        const UNSTORED = 1 << 14;
        /// No NOTIFY may go before that response.
        const HELD_BACK = 1 << 15;
        /// The NOTIFY in flight has alerts. Set by `Transactions`.
        const CARRIES = 1 << 16;
        /// It came over UDP from an untrusted address, and has never answered. Set by `Admission`.
        const UNPROVEN = 1 << 17;
        /// Its record goes into the next page of the log. Set by `SubscriptionLog`.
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
        /// It gets every Update and Cancel, also those that only link a chain. Set by `Relays`.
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
