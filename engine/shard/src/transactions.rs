//! The responses to requests that other threads have dealt with, kept for retransmissions.
//!
//! A PUBLISH or a MESSAGE must take effect once, however often it is sent and by whichever path it
//! comes (RFC 3261 §17.2.2 and §8.2.2.2).

use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::Request;
use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::mail::{Submission, checked};

/// RFC 3261 §17.2.2.
const TIMER_J: u64 = 32 * SECOND;

/// A hash of what the copies of a request share, even on different paths (§8.2.2.2).
pub type RequestId = [u8; 32];

#[derive(Default)]
pub struct Recent {
    transactions: HashMap<RequestId, Transaction>,
    /// Past their limit, a retransmission is absorbed without an answer.
    response_bytes: usize,
}

struct Transaction {
    branch: RequestId,
    response: Option<Vec<u8>>,
    until: Time,
}

enum Seen<'a> {
    New(RequestId),
    /// A retransmission, and the response if there is one yet.
    Again(Option<&'a [u8]>),
    /// The same request by another path.
    Merged,

    Overflow,
}

impl Recent {
    /// Deals with retransmissions. A request that is new must be [concluded](Self::conclude).
    pub fn screen<S>(
        &mut self,
        now: Time,
        submission: &Submission<S>,
        sender: &str,
    ) -> Option<RequestId> {
        let response = match self.look_up(now, &checked(&submission.message()), sender) {
            Seen::New(id) => return Some(id),
            Seen::Again(response) => response?.to_vec(),
            Seen::Merged => submission.response(&Refusal::Merged.into()),
            Seen::Overflow => {
                submission.response(&Refusal::Busy("too many recent requests").into())
            }
        };
        submission.send(response);
        None
    }

    fn look_up(&mut self, now: Time, request: &Request, sender: &str) -> Seen<'_> {
        let hash = |parts: &[&str]| -> RequestId { Sha256::digest(parts.join("\n")).into() };
        let id = hash(&[sender, request.call_id, request.sender_tag(), &request.cseq.to_string()]);
        let branch = hash(&[request.via.head, request.branch()]);
        if self.transactions.get(&id).is_some_and(|known| now < known.until) {
            let known = &self.transactions[&id];
            return if known.branch == branch {
                Seen::Again(known.response.as_deref())
            } else {
                Seen::Merged
            };
        }
        if self.transactions.len() >= limits::RECENT_REQUESTS {
            return Seen::Overflow;
        }
        self.transactions.insert(id, Transaction { branch, response: None, until: now + TIMER_J });
        Seen::New(id)
    }

    pub fn conclude<S>(&mut self, id: RequestId, submission: &Submission<S>, response: Vec<u8>) {
        if self.response_bytes < limits::RECENT_RESPONSE_BYTES {
            self.response_bytes += response.len();
            self.transactions.entry(id).and_modify(|known| known.response = Some(response.clone()));
        }
        submission.send(response);
    }

    pub fn sweep(&mut self, now: Time) {
        self.transactions.retain(|_, known| now < known.until);
        self.response_bytes =
            self.transactions.values().flat_map(|known| &known.response).map(Vec::len).sum();
    }
}
