//! The operators' API, under /api/v1.
//!
//! Each handler's comment is its entry in /openapi.json. The API owns no alerts: it asks the intake
//! and the shards, and does heavy reading on threads of its own, so that looking never holds up an
//! alert.

mod actions;
mod alerts;
mod decisions;
mod login;
mod map;
mod openapi;
mod publishing;
mod records;
mod status;

use std::sync::{Arc, OnceLock};

pub use alerts::Listing;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Router, middleware};
use capcast_alerts::Policy;
use capcast_clock::Clock;
use capcast_cluster::Cluster;
use capcast_http::{Problem, Readiness, Workers};
use capcast_intake::{Intake, IntakeHandle, OverdueSentences};
use capcast_model::question::{Findings, Question};
use capcast_model::quota::Quotas;
use capcast_model::{Live, limits};
use capcast_monitoring::audit;
use capcast_notifier::Proxies;
use capcast_protocol::cap::Severity;
use capcast_protocol::limits::ALERT_BYTES;
use capcast_shard::mail::Mailbox;
use capcast_shard::questions;
pub use openapi::description;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use status::Status;
use tokio::sync::Semaphore;

use crate::{Settings, views};

pub struct Api {
    pub domain: String,
    pub audit: audit::Reader,
    pub policy: Live<Policy>,
    pub settings: Live<Settings>,
    pub quotas: Arc<Quotas>,
    pub clock: Clock,
    pub intake: IntakeHandle,
    pub shards: Vec<Mailbox>,
    pub readiness: Readiness,
    /// Once it has been joined.
    pub cluster: OnceLock<Arc<Cluster>>,
    pub proxies: Arc<Proxies>,
    pub overdue: OverdueSentences,
    pub resources: Resources,
}

pub struct Resources {
    sessions: login::Sessions,
    densities: map::Densities,
    read_permits: Semaphore,
    /// For what is only looked at.
    readers: Workers,
    /// For what is to be sent, which must not wait behind that.
    writers: Workers,
    /// For reading large alerts, by their severity.
    large_writers: [Workers; Severity::ALL.len()],
    /// For the audit record, whose disk may hang.
    file_readers: Workers,
}

impl Default for Resources {
    fn default() -> Self {
        let [readers, writers, file_readers] = [limits::API_WORKERS; 3].map(Workers::new);
        Self {
            sessions: Default::default(),
            densities: Default::default(),
            read_permits: Semaphore::new(limits::READ_ONLY_REQUESTS),
            readers,
            writers,
            large_writers: std::array::from_fn(|_| Workers::new(limits::API_WORKERS)),
            file_readers,
        }
    }
}

type Shared = axum::extract::State<Arc<Api>>;
type Answer = Result<Json, Problem>;

struct Json(String);

impl Json {
    fn of(value: &impl Serialize) -> Self {
        Self(views::json(value))
    }
}

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, "application/json")], self.0).into_response()
    }
}

pub fn routes(api: Arc<Api>) -> Router {
    let publish = post(publishing::publish).layer(DefaultBodyLimit::max(ALERT_BYTES));
    let routes = Router::new()
        .route("/session", get(login::identity).post(login::log_in).delete(login::log_out))
        .route("/status", get(status::status))
        .route("/nodes", get(status::nodes))
        .route("/alerts", publish.get(alerts::list))
        .route("/alerts/{id}", get(alerts::one))
        .route("/alerts/{id}/content", get(alerts::content))
        .route("/alerts/{id}/area", get(alerts::area))
        .route("/alerts/{id}/why", get(alerts::why))
        .route("/alerts/{id}/cancel", post(publishing::cancel))
        .route("/alerts/{id}/release", post(decisions::release))
        .route("/alerts/{id}/reject", post(decisions::reject))
        .route("/alerts/{id}/stop", post(decisions::stop))
        .route("/publishers", get(decisions::publishers))
        .route("/publishers/{name}/suspend", post(decisions::suspend))
        .route("/publishers/{name}/resume", post(decisions::resume))
        .route("/incidents", get(records::incidents))
        .route("/audit", get(records::audit))
        .route("/map/density", get(map::density))
        .route("/map/gazetteer", get(map::gazetteer))
        .layer(DefaultBodyLimit::max(limits::JSON_BODY_BYTES))
        .layer(middleware::from_fn(guard));
    Router::new()
        .route("/openapi.json", get(|| async { Json(description()) }))
        .nest("/api/v1", routes)
        .with_state(api)
}

async fn guard(request: Request, next: Next) -> Response {
    // A browser that was asked for Basic would open a dialog of its own, and keep the password.
    let challenge = match request.headers().contains_key("sec-fetch-site") {
        true => r#"Bearer realm="capcast""#,
        false => r#"Basic realm="capcast", charset="UTF-8""#,
    };
    let mut response = match is_cross_site(request.headers()) {
        true => {
            Problem::forbidden("requests from other sites' pages are not taken").into_response()
        }
        false => next.run(request).await,
    };
    let challenge = (response.status() == StatusCode::UNAUTHORIZED)
        .then_some((header::WWW_AUTHENTICATE, challenge));
    let always = [
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // So that no request is begun on a connection whose time is nearly up.
        (header::CONNECTION, "close"),
    ];
    response.headers_mut().extend(
        always
            .into_iter()
            .chain(challenge)
            .map(|(name, value)| (name, HeaderValue::from_static(value))),
    );
    response
}

fn is_cross_site(headers: &HeaderMap) -> bool {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            origin.split_once("://").is_none_or(|(_, host)| Some(host) != text("host"))
        }
        (None, None) => false,
    }
}

/// No body is the same as an empty object.
fn read_json<T: DeserializeOwned>(body: &Bytes) -> Result<T, Problem> {
    let mut bytes = if body.trim_ascii().is_empty() { b"{}".to_vec() } else { body.to_vec() };
    simd_json::from_slice(&mut bytes).map_err(|error| {
        let cause = match error.error() {
            simd_json::ErrorType::Serde(cause) => cause.clone(),
            _ => "it must be a JSON object whose values are strings".into(),
        };
        Problem::new(StatusCode::BAD_REQUEST, format!("the body cannot be read: {cause}"))
    })
}

fn page_size(asked: Option<usize>) -> usize {
    asked.unwrap_or(100).min(limits::LISTED_ITEMS)
}

impl Api {
    /// For what changes nothing.
    async fn look<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Intake) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let _turn = self.resources.read_permits.acquire().await;
        Ok(self.intake.ask(job).await?)
    }

    /// Of all nodes, and the names of those that did not answer.
    async fn ask_shards(&self, question: Question) -> Result<(Findings, Vec<String>), Problem> {
        let elsewhere = async {
            match self.cluster.get() {
                Some(cluster) => cluster.ask_others(&question).await,
                None => Default::default(),
            }
        };
        let (own, (mut findings, silent)) =
            tokio::join!(questions::ask(&self.shards, &question), elsewhere);
        findings.add(own?);
        Ok((findings, silent))
    }
}
