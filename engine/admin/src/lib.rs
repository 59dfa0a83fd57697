//! All that the operators' listener serves: the console, the API, the metrics and the health
//! probes.
//!
//! No other part depends on this crate, so a change here rebuilds little. The commands use its
//! types to read what the API gives.

pub mod api;
mod console;
pub mod views;

use std::sync::Arc;

pub use api::Api;
use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;
use capcast_access::Operator;
use capcast_http::readiness::{Readiness, Stage, ready};
use capcast_monitoring::metrics::METRICS;
pub use console::Tiles;
use prometheus_client::encoding::prometheus_text;

/// The settings of the console and the API that a reload replaces.
#[derive(Default)]
pub struct Settings {
    pub operators: Vec<Operator>,
    pub tiles: Option<Tiles>,
    /// The names of the relays that the status reports on.
    pub relays: Vec<String>,
    /// All that are configured.
    pub certificates: Vec<capcast_trust::Validity>,
}

impl Settings {
    pub fn certificate_problems(&self, now: jiff::Timestamp) -> Vec<String> {
        self.certificates.iter().filter_map(|validity| validity.problem(now)).collect()
    }
}

pub fn routes(api: Arc<Api>) -> Router {
    let probes = Router::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(api.readiness.clone());
    probes.merge(console::routes(Arc::clone(&api.settings))).merge(api::routes(api))
}

async fn metrics(State(readiness): State<Readiness>) -> impl IntoResponse {
    METRICS.ready.set((*readiness.borrow() == Stage::Ready).into());
    ([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], METRICS.text())
}
