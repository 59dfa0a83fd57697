//! Finding out who sent a request: by client certificate, a trusted proxy's word, an Identity
//! header, or digest.
//!
//! The shards do this themselves, so that strangers never reach the intake's queue. A nonce carries
//! its own proof of origin, which means that a challenge takes no memory until it has been answered
//! correctly.

use std::net::IpAddr;
use std::sync::Arc;

use capcast_model::flow::Flow;
use capcast_model::keys::Key;
use capcast_model::node::Presence;
use capcast_model::quota::Quotas;
use capcast_model::refusal::Refusal;
use capcast_model::time::{Moment, Time};
use capcast_model::{Live, limits};
use capcast_protocol::sip::digest::{Algorithm, Challenge, Credentials};
use capcast_protocol::sip::{Address, Name, Request, Via, canonical_identity};
use capcast_trust::passport::PassportError;
use capcast_trust::{Certificate, passport};
use jiff::Timestamp;

use crate::replays::{Replays, Use};
use crate::{Login, Policy, Publisher};

/// Checking an Identity header takes about as long as so many requests.
const PASSPORT_WORK: usize = 16;

pub struct Authenticator {
    realm: String,
    algorithms: Vec<Algorithm>,
    policy: Live<Policy>,
    quotas: Arc<Quotas>,
    /// New with each start, since the record of used nonces is too; in a cluster, the same for all.
    key: Key,
    /// Starts our own nonces.
    run: u32,
    /// The date at which the engine's time began.
    epoch: u64,
    cluster: Option<SharedNonces>,
    /// Subscribers' and publishers' apart, so that no crowd can leave a publisher without room.
    replays: [Replays; 2],
}

/// What lets a challenge from one node of a cluster be answered at another, but only once.
pub struct SharedNonces {
    pub key: Key,
    pub presence: Arc<Presence>,
    /// Tells the other nodes that a credential has been used.
    pub announce: Box<dyn Fn(Use) + Send + Sync>,
}

/// That a request comes from a publisher.
pub struct Proof {
    pub publisher: Arc<Publisher>,
    /// Whether nobody on the way could have changed the request.
    pub is_protected: bool,
}

/// One request, as it is being looked at.
#[derive(Clone, Copy)]
struct Claim<'c, 'a> {
    now: Time,
    flow: &'c Flow,
    request: &'c Request<'c, 'a>,
    policy: &'c Policy,
}

impl Authenticator {
    pub fn new(
        realm: String,
        algorithms: Vec<Algorithm>,
        policy: Live<Policy>,
        quotas: Arc<Quotas>,
        (now, cluster): (Moment, Option<SharedNonces>),
    ) -> Self {
        let key = cluster.as_ref().map_or_else(|| Key::new(&rand::random()), |cluster| cluster.key);
        let (run, epoch) = (rand::random(), now.date_of(Time::default()) as u64);
        Self {
            realm,
            algorithms,
            policy,
            quotas,
            key,
            run,
            epoch,
            cluster,
            replays: Default::default(),
        }
    }

    /// Of another node.
    pub fn note_use(&self, now: Time, used: Use) {
        self.replays[usize::from(used.is_publishers)].admit(now, used);
    }

    pub fn publisher(&self, now: Time, flow: &Flow, request: &Request) -> Result<Proof, Refusal> {
        let (policy, ends) = (self.policy.load(), flow.ends());
        let is_protected = flow.is_protected() || ends.peer.ip().is_loopback();
        // On an open path only a signature can do, so nobody else is asked for a password.
        let eligible: Vec<_> = policy
            .publishers
            .iter()
            .filter(|known| is_protected || !known.signers.trust.is_empty())
            .collect();
        if eligible.is_empty() && !is_protected {
            return Err(Refusal::Unprotected);
        }
        let (claim, logins) = (
            Claim { now, flow, request, policy: &policy },
            eligible.iter().map(|known| &known.login),
        );
        let login = match self.vouched_for(claim, logins.clone())? {
            Some(login) => login,
            None => self.digest(claim, logins)?,
        };
        let publisher = policy.publishers.named(&login.name).expect("the login is a publisher's");
        Ok(Proof { publisher: Arc::clone(publisher), is_protected })
    }

    /// Who makes an emergency call, or `None` for a stranger where those are taken. Then only a
    /// caller whose From names a publisher is asked for a password.
    pub fn caller(
        &self,
        now: Time,
        flow: &Flow,
        request: &Request,
    ) -> Result<Option<Proof>, Refusal> {
        let policy = self.policy.load();
        let named = request.from.sip_uri().and_then(|from| policy.publishers.named(from.user));
        let may_have_password = named.is_some_and(|publisher| publisher.login.password.is_some());
        // Nobody here checks a call's signature, so its path must be safe.
        let outcome = self.publisher(now, flow, request).and_then(|proof| {
            if proof.is_protected { Ok(proof) } else { Err(Refusal::Unprotected) }
        });
        match outcome {
            Err(Refusal::Unauthenticated { .. }) if may_have_password => outcome.map(Some),
            Err(_) if policy.takes_unverified_calls => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The subscriber's account, or `None` for the public. Only a subscriber whose From names an
    /// account is asked for a password.
    #[inline]
    pub fn subscriber(
        &self,
        now: Time,
        flow: &Flow,
        request: &Request,
    ) -> Result<Option<Arc<str>>, Refusal> {
        let policy = self.policy.load();
        if policy.accounts.is_empty() {
            return Ok(None);
        }
        let claim = Claim { now, flow, request, policy: &policy };
        let named = request.from.sip_uri().and_then(|from| policy.accounts.get(from.user));
        let login = match (self.vouched_for(claim, policy.accounts.values())?, named) {
            (Some(login), _) => login,
            (None, Some(account)) if account.password.is_some() => {
                self.digest(claim, [account].into_iter())?
            }
            (None, _) => return Ok(None),
        };
        Ok(Some(login.name.as_str().into()))
    }

    /// Of several that fit, the first by name is taken.
    fn vouched_for<'l>(
        &self,
        claim: Claim,
        logins: impl Iterator<Item = &'l Login> + Clone,
    ) -> Result<Option<&'l Login>, Refusal> {
        let Claim { flow, request, .. } = claim;
        let first = |fits: &dyn Fn(&Login) -> bool| {
            logins.clone().filter(|login| fits(login)).min_by_key(|login| &login.name)
        };
        let with_identity = |identity: String| first(&|login| login.identities.cover(&identity));
        if flow.ends().trusted {
            let asserted = request.message.list(Name::PAssertedIdentity).filter_map(Address::parse);
            if let Some(login) = asserted
                .filter_map(|address| canonical_identity(address.uri))
                .find_map(with_identity)
            {
                return Ok(Some(login));
            }
        // A proxy's certificate says nothing of those behind it.
        } else if let Flow::Stream(link) = flow
            && !link.certificates.is_empty()
        {
            let chain: Vec<_> = link.certificates.iter().cloned().map(Certificate::from).collect();
            if let Some(login) =
                first(&|login| login.certificates.accepts(&chain, Timestamp::now()))
            {
                return Ok(Some(login));
            }
        }
        let claimed =
            request.message.get(Name::Identity).and_then(|_| canonical_identity(request.from.uri));
        match claimed.and_then(|identity| Some((with_identity(identity.clone())?, identity))) {
            Some((login, identity)) => Ok(self.has_passport(claim, &identity)?.then_some(login)),
            None => Ok(None),
        }
    }

    fn has_passport(&self, claim: Claim, identity: &str) -> Result<bool, Refusal> {
        self.quotas.surcharge(claim.flow, PASSPORT_WORK);
        let signers = claim
            .policy
            .identity_signers
            .iter()
            .filter(|(identities, _)| identities.cover(identity));
        let outcomes: Vec<_> = signers
            .flat_map(|(_, trust)| passport::verify(claim.request, trust, Timestamp::now()))
            .collect();
        // Every valid one is used up, or the next could be replayed without the first.
        for token in outcomes.iter().flatten() {
            if !self.is_first_use(claim, token)? {
                return Err(refuse(PassportError::Stale));
            }
        }
        Ok(outcomes.into_iter().reduce(Result::or).transpose().map_err(refuse)?.is_some())
    }

    /// The `uri` in the credentials is not compared with the Request-URI, which proxies rewrite.
    fn digest<'l>(
        &self,
        claim: Claim,
        mut logins: impl Iterator<Item = &'l Login>,
    ) -> Result<&'l Login, Refusal> {
        let Claim { now, flow, request, .. } = claim;
        let origin = origin(flow, request);
        let as_proxy = request.service().is_some();
        let challenge = |stale| Refusal::Unauthenticated {
            challenges: self.challenges(now, origin, stale),
            as_proxy,
        };
        let header = if as_proxy { Name::ProxyAuthorization } else { Name::Authorization };
        let mut given = request.message.all(header).filter_map(Credentials::parse);
        let credentials = given
            .find(|given| given.realm == self.realm && self.algorithms.contains(&given.algorithm));
        let credentials = credentials.ok_or_else(|| challenge(false))?;
        // Only someone who receives at an address has its nonces, so forged guesses count for nothing.
        if !self.is_current(now, origin, &credentials.nonce) {
            return Err(challenge(true));
        }
        if !self.quotas.guesses.may_try(now, origin, &credentials.username) {
            return Err(Refusal::TooManyGuesses);
        }
        let login =
            logins.find(|login| login.name == credentials.username && login.password.is_some());
        let method = request.method_name();
        // An unknown name costs the same work as a wrong password.
        let is_proved = credentials
            .prove(method, login.and_then(|known| known.password.as_deref()).unwrap_or_default());
        let Some(login) = login.filter(|_| is_proved) else {
            self.quotas.guesses.count_failure(now, origin, &credentials.username);
            return Err(challenge(false));
        };
        let token = format!("{} {:?}", credentials.nonce, credentials.nonce_count());
        if self.is_first_use(claim, token.as_bytes())? { Ok(login) } else { Err(challenge(true)) }
    }

    fn is_first_use(
        &self,
        Claim { now, flow, request, .. }: Claim,
        token: &[u8],
    ) -> Result<bool, Refusal> {
        let used = Use::of(token, flow, request);
        let is_first = self.replays[usize::from(used.is_publishers)]
            .admit(now, used)
            .ok_or(Refusal::Busy("too many recent logins"))?;
        self.cluster.iter().filter(|_| is_first).for_each(|cluster| (cluster.announce)(used));
        Ok(is_first)
    }

    fn challenges(&self, now: Time, origin: IpAddr, stale: bool) -> Vec<Challenge<'static>> {
        let nonce = self.nonce(
            origin,
            u64::from(self.run) << 32 | u64::from(rand::random::<u32>()),
            self.epoch + now.0,
        );
        let challenge = |&algorithm| Challenge {
            realm: self.realm.clone().into(),
            nonce: nonce.clone().into(),
            opaque: None,
            algorithm,
            stale,
        };
        self.algorithms.iter().map(challenge).collect()
    }

    fn nonce(&self, origin: IpAddr, serial: u64, issued: u64) -> String {
        let seal = self.key.hash(format!("{origin} {serial} {issued}").as_bytes());
        format!("{serial:016x}{seal:016x}{issued:x}")
    }

    fn is_current(&self, now: Time, origin: IpAddr, nonce: &str) -> bool {
        let number = |digits: Option<&str>| u64::from_str_radix(digits?, 16).ok();
        (number(nonce.get(..16)).zip(number(nonce.get(32..)))).is_some_and(|(serial, issued)| {
            // Another node's is taken only if we would have heard of its use.
            let is_watched = serial >> 32 == u64::from(self.run)
                || self
                    .cluster
                    .as_ref()
                    .is_some_and(|cluster| cluster.presence.is_connected_since(issued));
            is_watched
                && (self.epoch + now.0).abs_diff(issued) < limits::NONCE_LIFETIME
                && self.nonce(origin, serial, issued) == nonce
        })
    }
}

/// The sender's address; behind a trusted proxy, the one from which that proxy had the request.
pub fn origin(flow: &Flow, request: &Request) -> IpAddr {
    let relayed =
        request.message.list(Name::Via).nth(1).and_then(Via::parse).filter(|_| flow.ends().trusted);
    let seen = relayed.and_then(|via| {
        via.params.get("received").and_then(|ip| ip.parse().ok()).or(via.sent_by.ip())
    });
    seen.unwrap_or(flow.ends().peer.ip())
}

fn refuse(error: PassportError) -> Refusal {
    Refusal::Identity { cause: error.to_string(), is_stale: error == PassportError::Stale }
}
