//! The credentials that have been used, so that each serves one request only.
//!
//! Someone who overhears a digest response or an Identity header must not be able to put it on
//! another request. A prompt copy of the same request is allowed, since SIP retransmits.

use std::sync::Mutex;

use capcast_model::flow::Flow;
use capcast_model::limits;
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::{Method, Name, Request};
use foldhash::HashMap;
use sha2::{Digest, Sha256};

/// A little less than the time for which a response is kept for retransmissions.
const COPY_WINDOW: u64 = 30 * SECOND;

/// Shared by all shards. Only requests with valid credentials take its lock.
#[derive(Default)]
pub struct Replays(Mutex<Uses>);

#[derive(Default)]
struct Uses {
    /// By a hash of the credential: a hash of its request, and when that first came.
    by_token: HashMap<[u8; 32], ([u8; 32], Time)>,
    swept_at: Time,
}

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Use {
    token: [u8; 32],
    fingerprint: [u8; 32],
    pub is_publishers: bool,
}

impl Use {
    pub fn of(token: &[u8], flow: &Flow, request: &Request) -> Self {
        let is_publishers = request.method != Method::Subscribe;
        Self {
            token: Sha256::digest(token).into(),
            fingerprint: fingerprint(flow, request),
            is_publishers,
        }
    }
}

impl Replays {
    /// Whether this is the credential's first use, or a prompt copy of that very request.
    /// `None` if there is no room to remember it.
    pub fn admit(&self, now: Time, Use { token, fingerprint, .. }: Use) -> Option<bool> {
        let mut uses = self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        if now - uses.swept_at > 10 * SECOND {
            uses.swept_at = now;
            // By then a nonce has lapsed, and an Identity header is long stale.
            uses.by_token.retain(|_, (_, at)| now - *at <= limits::NONCE_LIFETIME + SECOND);
        }
        match uses.by_token.get(&token) {
            Some(&(first, at)) => Some(first == fingerprint && now - at < COPY_WINDOW),
            None if uses.by_token.len() >= limits::RECENT_REQUESTS => None,
            None => Some(uses.by_token.insert(token, (fingerprint, now)).is_none()),
        }
    }
}

/// All that a request means. Copies of it on other paths differ only in their routing headers.
fn fingerprint(flow: &Flow, request: &Request) -> [u8; 32] {
    let mut hash = Sha256::new_with_prefix(format!(
        "{} {} ",
        flow.ends().peer.ip(),
        request.uri.without_headers
    ));
    let names = [
        Name::CallId,
        Name::From,
        Name::To,
        Name::CSeq,
        Name::Contact,
        Name::Expires,
        Name::SipIfMatch,
        Name::Require,
    ];
    for name in names.into_iter().chain([Name::Event, Name::ContentType]) {
        request.message.all(name).for_each(|value| hash.update(format!("{name}:{value}\n")));
    }
    hash.chain_update(request.message.body()).finalize().into()
}
