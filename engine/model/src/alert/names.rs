//! The names that an alert goes by inside the engine, and the channel that it is on.
//!
//! A node numbers its own alerts, which keeps a subscription's entries small. Operators and
//! other nodes use the fingerprint, which is the same everywhere.

use capcast_protocol::cap::Status;
use capcast_protocol::sip::{Hex, Uri};
use serde::{Deserialize, Serialize};

/// One node's own number for an alert. It counts up from 1, and is never used again.
pub type AlertId = u32;

/// Names a list, on each shard, of those who were sent one message.
pub type RecipientListId = u32;

/// What operators, feeds and other nodes know an alert by: a hash of its bytes, in the form of a UUID.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Fingerprint(#[serde(with = "hex_for_people")] pub [u8; 16]);

impl Fingerprint {
    pub fn of(digest: &[u8; 32], is_report: bool) -> Self {
        let mut bytes: [u8; 16] =
            std::array::from_fn(|at| digest[at + 16 * usize::from(is_report)]);
        // Version 8, which is for UUIDs made in one's own way (RFC 9562).
        (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x80, bytes[8] & 0x3f | 0x80);
        Self(bytes)
    }

    pub fn parse(text: &str) -> Option<Self> {
        Hex::parse(text).map(|Hex(bytes)| Self(bytes))
    }
}

impl std::fmt::Display for Fingerprint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

mod hex_for_people {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8; 16], out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            hex::encode(bytes).serialize(out)
        } else {
            bytes.serialize(out)
        }
    }

    pub fn deserialize<'d, D: Deserializer<'d>>(input: D) -> Result<[u8; 16], D::Error> {
        match input.is_human_readable() {
            true => hex::FromHex::from_hex(String::deserialize(input)?)
                .map_err(serde::de::Error::custom),
            false => Deserialize::deserialize(input),
        }
    }
}

/// `alerts` is live, and reaches the public.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Channel {
    #[serde(rename = "alerts")]
    Public,
    Drills,
}

impl Channel {
    pub fn of(uri: &Uri) -> Self {
        if uri.user_is(Self::Drills.user()) { Self::Drills } else { Self::Public }
    }

    pub fn for_status(status: Status) -> Self {
        if status == Status::Actual { Self::Public } else { Self::Drills }
    }

    pub fn user(self) -> &'static str {
        match self {
            Self::Public => "alerts",
            Self::Drills => "drills",
        }
    }
}
