//! Recent PUBLISH requests and their responses, for retransmissions.

use capcast_protocol::sip::Request;
use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::clock::{SECOND, Time};
use crate::limits;

/// RFC 3261 §17.2.2.
const TIMER_J: u64 = 32 * SECOND;

/// A hash of what the copies of a request share, even on different paths (§8.2.2.2).
pub type RequestId = [u8; 32];

#[derive(Default)]
pub struct Recent {
    transactions: HashMap<RequestId, Transaction>,
}

struct Transaction {
    branch: RequestId,
    response: Option<Vec<u8>>,
    until: Time,
}

pub enum Sighting<'a> {
    New(RequestId),
    /// A retransmission, and the response if there is one yet.
    Again(Option<&'a [u8]>),
    /// The same request by another path.
    Merged,

    Overflow,
}

impl Recent {
    pub fn sight(&mut self, now: Time, request: &Request, publisher: &str) -> Sighting<'_> {
        let hash = |parts: &[&str]| -> RequestId { Sha256::digest(parts.join("\n")).into() };
        let id =
            hash(&[publisher, request.call_id, request.sender_tag(), &request.cseq.to_string()]);
        let branch = hash(&[request.via.head, request.branch()]);
        if self.transactions.get(&id).is_some_and(|known| now < known.until) {
            let known = &self.transactions[&id];
            return if known.branch == branch {
                Sighting::Again(known.response.as_deref())
            } else {
                Sighting::Merged
            };
        }
        if self.transactions.len() >= limits::RECENT_REQUESTS {
            return Sighting::Overflow;
        }
        self.transactions.insert(id, Transaction { branch, response: None, until: now + TIMER_J });
        Sighting::New(id)
    }

    pub fn remember(&mut self, id: RequestId, response: &[u8]) {
        self.transactions.entry(id).and_modify(|known| known.response = Some(response.to_vec()));
    }

    pub fn sweep(&mut self, now: Time) {
        self.transactions.retain(|_, known| now < known.until);
    }
}
