//! Who is asking: an operator or a publisher, by password or by a session's token.
//!
//! There are no cookies, so a browser adds nothing to a request that another site has it make.

use std::sync::{Arc, Mutex, MutexGuard};

use axum::body::Bytes;
use axum::extract::{ConnectInfo, FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use base64::Engine;
use capcast_access::{Publisher, Role};
use capcast_http::{Caller, Problem};
use capcast_model::alert::DEFAULT_CANCEL_NOTE;
use capcast_model::limits;
use capcast_model::refusal::{Guard, Refusal};
use capcast_model::time::Time;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use utoipa::ToSchema;

use super::{Answer, Api, Json, Shared, read_json};
use crate::Tiles;

type Hash = [u8; 32];

/// An operator, or a publisher's own credential.
#[derive(Clone)]
pub struct Principal {
    pub name: String,
    pub is_operator: bool,
    pub is_approver: bool,
    pub publisher: Option<Arc<Publisher>>,
}

/// A principal that is an operator.
pub struct Operator(pub Principal);

#[derive(Default)]
pub struct Sessions(Mutex<Vec<Session>>);

struct Session {
    token: Hash,
    operator: String,
    /// So that a new password ends it.
    password: Hash,
    until: Time,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    name: String,
    password: String,
}

#[derive(Serialize, ToSchema)]
pub struct Grant {
    /// For `Authorization: Bearer`.
    token: String,
}

#[derive(Serialize, ToSchema)]
pub struct Identity {
    name: String,
    roles: Vec<Role>,
    /// As whom they publish.
    publisher: Option<String>,
    /// Patterns for the values of CAP's `sender` that they may use.
    senders: Vec<String>,
    tiles: Option<Tiles>,
    /// What a Cancel says if it is given no note.
    cancel_note: &'static str,
}

fn hash(secret: &str) -> Hash {
    Sha256::digest(secret).into()
}

fn unknown(detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}

impl Sessions {
    fn current(&self, now: Time) -> MutexGuard<'_, Vec<Session>> {
        let mut sessions = self.0.lock().expect("nothing panics while it holds this");
        sessions.retain(|session| now < session.until);
        sessions
    }
}

impl Principal {
    fn of(operator: &capcast_access::Operator) -> Self {
        Self {
            name: operator.name.clone(),
            is_operator: true,
            is_approver: operator.is_approver,
            publisher: operator.publisher.clone(),
        }
    }

    pub fn speaks_for(&self, sender: &str) -> bool {
        self.publisher.as_ref().is_some_and(|publisher| publisher.speaks_for(sender))
    }

    pub fn may_see(&self, sender: &str) -> bool {
        self.is_operator || self.speaks_for(sender)
    }
}

impl Api {
    fn by_password(
        &self,
        caller: Caller,
        name: &str,
        password: &str,
    ) -> Result<Principal, Problem> {
        let (now, address, policy) = (self.clock.now(), caller.address.ip(), self.policy.load());
        if !self.quotas.guesses.may_try(now, address, name) {
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, Refusal::TooManyGuesses));
        }
        let is_right = |known: &String| bool::from(hash(known).ct_eq(&hash(password)));
        let settings = self.settings.load();
        if let Some(operator) =
            settings.operators.iter().find(|one| one.name == name && is_right(&one.password))
        {
            return Ok(Principal::of(operator));
        }
        match policy.publisher(name).filter(|one| one.login.password.as_ref().is_some_and(is_right))
        {
            Some(sensor) if sensor.guards.reports_only => {
                Err(Problem::forbidden(Guard::ReportsOnly))
            }
            Some(publisher) => Ok(Principal {
                name: name.into(),
                is_operator: false,
                is_approver: false,
                publisher: Some(Arc::clone(publisher)),
            }),
            None => {
                self.quotas.guesses.count_failure(now, address, name);
                Err(unknown("the name or password is wrong"))
            }
        }
    }

    fn by_token(&self, token: &str) -> Option<Principal> {
        let (token, sessions, settings) =
            (hash(token), self.resources.sessions.current(self.clock.now()), self.settings.load());
        let session = sessions.iter().find(|session| session.token == token)?;
        let is_theirs = |one: &&capcast_access::Operator| {
            one.name == session.operator && hash(&one.password) == session.password
        };
        settings.operators.iter().find(is_theirs).map(Principal::of)
    }
}

fn check_path(caller: Caller) -> Result<(), Problem> {
    let cause = "passwords are taken only over TLS, from loopback or through a trusted proxy; set admin.tls";
    if caller.is_protected { Ok(()) } else { Err(Problem::forbidden(cause)) }
}

fn authorization<'h>(headers: &'h HeaderMap, wanted: &str) -> Option<&'h str> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case(wanted).then_some(value.trim())
}

impl FromRequestParts<Arc<Api>> for Principal {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, api: &Arc<Api>) -> Result<Self, Problem> {
        let &ConnectInfo(caller) =
            request.extensions.get().expect("the listener gives every request its caller");
        check_path(caller)?;
        if let Some(token) = authorization(&request.headers, "Bearer") {
            return api
                .by_token(token)
                .ok_or_else(|| unknown("the session has ended; log in again"));
        }
        let decode = |text| {
            String::from_utf8(base64::engine::general_purpose::STANDARD.decode(text).ok()?).ok()
        };
        let login = authorization(&request.headers, "Basic").and_then(decode).unwrap_or_default();
        let (name, password) =
            login.split_once(':').ok_or_else(|| unknown("a name and password are needed"))?;
        api.by_password(caller, name, password)
    }
}

impl TryFrom<Principal> for Operator {
    type Error = Problem;

    fn try_from(principal: Principal) -> Result<Self, Problem> {
        match principal.is_operator {
            true => Ok(Self(principal)),
            false => Err(Problem::forbidden(
                "this is for an [[operator]], and not for a publisher's own credential",
            )),
        }
    }
}

impl FromRequestParts<Arc<Api>> for Operator {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, api: &Arc<Api>) -> Result<Self, Problem> {
        Principal::from_request_parts(request, api).await?.try_into()
    }
}

/// Log in as an operator.
///
/// The token lasts twelve hours, on this node, unless it restarts or the password changes.
#[utoipa::path(post, path = "/session", tag = "Session", security(()), request_body = Credentials, responses((status = 200, description = "Logged in", body = Grant)))]
pub async fn log_in(
    State(api): Shared,
    ConnectInfo(caller): ConnectInfo<Caller>,
    body: Bytes,
) -> Answer {
    check_path(caller)?;
    let Credentials { name, password } = read_json(&body)?;
    Operator::try_from(api.by_password(caller, &name, &password)?)?;
    tracing::info!(operator = name, from = %caller.address.ip(), "logged in");
    let (token, now) = (hex::encode(rand::random::<[u8; 32]>()), api.clock.now());
    let mut sessions = api.resources.sessions.current(now);
    if sessions.iter().filter(|session| session.operator == name).count()
        >= limits::OPERATOR_SESSIONS
    {
        sessions.extract_if(.., |session| session.operator == name).next();
    }
    sessions.push(Session {
        token: hash(&token),
        operator: name,
        password: hash(&password),
        until: now + limits::SESSION_LIFETIME,
    });
    Ok(Json::of(&Grant { token }))
}

/// Log out.
#[utoipa::path(delete, path = "/session", tag = "Session", responses((status = 204, description = "The token no longer works")))]
pub async fn log_out(State(api): Shared, _: Principal, headers: HeaderMap) -> StatusCode {
    let token = authorization(&headers, "Bearer").map(hash);
    api.resources.sessions.current(api.clock.now()).retain(|session| Some(session.token) != token);
    StatusCode::NO_CONTENT
}

/// Who is logged in, and what they may do.
#[utoipa::path(get, path = "/session", tag = "Session", responses((status = 200, description = "The caller", body = Identity)))]
pub async fn identity(
    State(api): Shared,
    Principal { name, is_operator, is_approver, publisher }: Principal,
) -> Json {
    let roles = [
        (Role::Viewer, is_operator),
        (Role::Publisher, publisher.is_some()),
        (Role::Approver, is_approver),
    ];
    Json::of(&Identity {
        name,
        roles: roles.into_iter().filter_map(|(role, has_it)| has_it.then_some(role)).collect(),
        senders: publisher.iter().flat_map(|publisher| publisher.senders.0.clone()).collect(),
        publisher: publisher.map(|publisher| publisher.name().into()),
        tiles: api.settings.load().tiles.clone(),
        cancel_note: DEFAULT_CANCEL_NOTE,
    })
}
