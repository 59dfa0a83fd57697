//! The operators' routes under /api/v1.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use base64::Engine;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::listener::Caller;
use super::problem;
use crate::access::LivePolicy;
use crate::bulletin::Fingerprint;
use crate::clock::Clock;
use crate::cluster::Decision;
use crate::intake::{Desk, Intake, Unable};
use crate::quota::Quotas;

pub struct Api {
    pub policy: LivePolicy,
    pub quotas: Arc<Quotas>,
    pub clock: Clock,
    pub desk: Desk,
}

type Shared = State<Arc<Api>>;

pub fn routes(api: Api) -> Router {
    Router::new()
        .route("/api/v1/alerts", get(list))
        .route("/api/v1/incidents", get(reports))
        .route("/api/v1/alerts/{id}/{verb}", post(act_on_alert))
        .route("/api/v1/publishers/{name}/{verb}", post(act_on_publisher))
        .with_state(Arc::new(api))
}

type Job = Box<dyn FnOnce(&mut Intake, &str) -> Result<simd_json::OwnedValue, Unable> + Send>;

async fn list(
    State(api): Shared,
    ConnectInfo(caller): ConnectInfo<Caller>,
    headers: HeaderMap,
) -> Response {
    api.order(
        caller.address,
        &headers,
        Box::new(|intake, _| Ok(simd_json::json!({ "alerts": intake.list() }))),
    )
    .await
}

async fn reports(
    State(api): Shared,
    ConnectInfo(caller): ConnectInfo<Caller>,
    headers: HeaderMap,
) -> Response {
    api.order(
        caller.address,
        &headers,
        Box::new(|intake, _| Ok(simd_json::json!({ "incidents": crate::sensors::IncidentView::group(&intake.kept_reports(200)) }))),
    )
    .await
}

async fn act_on_alert(
    State(api): Shared,
    ConnectInfo(caller): ConnectInfo<Caller>,
    Path((id, verb)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    let job = action(Fingerprint::parse(&id).and_then(|id| match &*verb {
        "release" => Some(Decision::Release(id)),
        "reject" => Some(Decision::Reject(id)),
        "stop" => Some(Decision::Stop(id)),
        _ => None,
    }));
    api.order(caller.address, &headers, job).await
}

async fn act_on_publisher(
    State(api): Shared,
    ConnectInfo(caller): ConnectInfo<Caller>,
    Path((name, verb)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    let job = action(match &*verb {
        "suspend" => Some(Decision::Suspend(name)),
        "resume" => Some(Decision::Resume(name)),
        _ => None,
    });
    api.order(caller.address, &headers, job).await
}

fn action(decision: Option<Decision>) -> Job {
    Box::new(|intake, operator| {
        Ok(
            simd_json::json!({ "stored": intake.decide(operator, decision.ok_or(Unable::Unknown("action"))?)? }),
        )
    })
}

impl Api {
    async fn order(&self, peer: SocketAddr, headers: &HeaderMap, job: Job) -> Response {
        // A browser that has an operator's password would send it along for any site's form.
        if headers.contains_key(header::ORIGIN) {
            return problem(StatusCode::FORBIDDEN, "requests from web pages are not taken");
        }
        let operator = match self.operator(peer, headers) {
            Ok(operator) => operator,
            Err(StatusCode::UNAUTHORIZED) => {
                let refusal =
                    problem(StatusCode::UNAUTHORIZED, "an operator's name and password are needed");
                return ([(header::WWW_AUTHENTICATE, "Basic realm=\"capcast\"")], refusal)
                    .into_response();
            }
            Err(status) => {
                return ([(header::RETRY_AFTER, "1")], problem(status, "too many wrong passwords"))
                    .into_response();
            }
        };
        match self.desk.ask(move |intake| job(intake, &operator)).await {
            Ok(Ok(outcome)) => {
                let body =
                    simd_json::to_string(&outcome).expect("strings and numbers can be written");
                ([(header::CONTENT_TYPE, "application/json")], body).into_response()
            }
            Ok(Err(unable @ Unable::Unknown(_))) => {
                problem(StatusCode::NOT_FOUND, &unable.to_string())
            }
            Ok(Err(unable @ Unable::OwnAlert)) => {
                problem(StatusCode::FORBIDDEN, &unable.to_string())
            }
            Ok(Err(unable @ Unable::Refused(_))) => {
                problem(StatusCode::CONFLICT, &unable.to_string())
            }
            Err(_) => problem(StatusCode::SERVICE_UNAVAILABLE, "the engine is busy or stopping"),
        }
    }

    fn operator(&self, peer: SocketAddr, headers: &HeaderMap) -> Result<String, StatusCode> {
        let basic = || {
            let (scheme, encoded) =
                headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
            let decoded = base64::engine::general_purpose::STANDARD.decode(encoded.trim()).ok()?;
            String::from_utf8(decoded).ok().filter(|_| scheme.eq_ignore_ascii_case("Basic"))
        };
        let login = basic().ok_or(StatusCode::UNAUTHORIZED)?;
        let ((name, password), now) =
            (login.split_once(':').ok_or(StatusCode::UNAUTHORIZED)?, self.clock.now());
        if !self.quotas.guesses.may_try(now, peer.ip(), name) {
            return Err(StatusCode::TOO_MANY_REQUESTS);
        }
        let policy = self.policy.load();
        let is_right =
            |known: &str| Sha256::digest(known)[..].ct_eq(&Sha256::digest(password)[..]).into();
        if policy
            .operators
            .iter()
            .any(|operator| operator.name == name && is_right(&operator.password))
        {
            return Ok(name.to_owned());
        }
        self.quotas.guesses.count_failure(now, peer.ip(), name);
        Err(StatusCode::UNAUTHORIZED)
    }
}
