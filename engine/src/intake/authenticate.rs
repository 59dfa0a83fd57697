//! Digest authentication of publishers.
//!
//! It keeps no state, so shards do it themselves and strangers never reach the intake's queue. The
//! intake then makes sure that each nonce count is used once.

use std::sync::Arc;

use capcast_protocol::sip::digest::{Algorithm, Challenge, Credentials};
use capcast_protocol::sip::{Name, Request};

use super::Publisher;
use crate::clock::Time;
use crate::flow::Flow;
use crate::keys::Key;
use crate::limits;
use crate::refusal::Refusal;

pub struct Authenticator {
    realm: String,
    algorithms: Vec<Algorithm>,
    publishers: Vec<Arc<Publisher>>,
    /// New with each start, since the record of used nonces is too.
    key: Key,
}

/// That a request was made with a publisher's password.
pub struct Proof {
    pub publisher: Arc<Publisher>,
    pub nonce: Nonce,
    pub count: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Nonce {
    expires: u64,
    serial: u64,
}

impl Nonce {
    pub fn expires(self) -> Time {
        Time(self.expires)
    }
}

impl Authenticator {
    pub fn new(realm: String, algorithms: Vec<Algorithm>, publishers: Vec<Publisher>) -> Self {
        Self {
            realm,
            algorithms,
            publishers: publishers.into_iter().map(Arc::new).collect(),
            key: Key::random(),
        }
    }

    /// The `uri` in the credentials is not compared with the Request-URI, which proxies rewrite.
    pub fn check(&self, now: Time, flow: &Flow, request: &Request) -> Result<Proof, Refusal> {
        if !flow.ends().trusted && !flow.ends().peer.ip().is_loopback() {
            return Err(Refusal::Unprotected);
        }
        let mut given = request.message.all(Name::Authorization).filter_map(Credentials::parse);
        let credentials = given
            .find(|given| given.realm == self.realm && self.algorithms.contains(&given.algorithm));
        let credentials = credentials.ok_or_else(|| self.challenge(now, false))?;
        let publisher =
            self.publishers.iter().find(|publisher| publisher.name == credentials.username);
        // An unknown name costs the same work as a wrong password.
        let is_proved = credentials.prove("PUBLISH", publisher.map_or("", |known| &known.password));
        let publisher =
            publisher.filter(|_| is_proved).ok_or_else(|| self.challenge(now, false))?;
        let nonce = self.open(&credentials.nonce).filter(|nonce| now < nonce.expires());
        let (nonce, count) =
            nonce.zip(credentials.nonce_count()).ok_or_else(|| self.challenge(now, true))?;
        Ok(Proof { publisher: Arc::clone(publisher), nonce, count })
    }

    pub fn challenge(&self, now: Time, stale: bool) -> Refusal {
        let nonce =
            self.seal(Nonce { expires: (now + limits::NONCE_LIFETIME).0, serial: rand::random() });
        let challenge = |&algorithm| Challenge {
            realm: self.realm.clone().into(),
            nonce: nonce.clone().into(),
            opaque: None,
            algorithm,
            stale,
        };
        Refusal::Unauthenticated(self.algorithms.iter().map(challenge).collect())
    }

    fn seal(&self, Nonce { expires, serial }: Nonce) -> String {
        let seal = self.key.hash([expires, serial].map(u64::to_le_bytes).as_flattened());
        format!("{serial:016x}{seal:016x}{expires:x}")
    }

    fn open(&self, text: &str) -> Option<Nonce> {
        let number = |digits: Option<&str>| u64::from_str_radix(digits?, 16).ok();
        let nonce = Nonce { serial: number(text.get(..16))?, expires: number(text.get(32..))? };
        (self.seal(nonce) == text).then_some(nonce)
    }
}
