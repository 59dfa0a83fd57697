//! The HTTP listeners.

mod api;
mod listener;

use std::net::TcpListener;
use std::sync::Arc;

pub use api::Api;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ipnet::IpNet;
pub use listener::Caller;
use listener::{Door, Listener};

use crate::limits;
use crate::metrics::METRICS;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Stage {
    #[default]
    Starting,
    Ready,
    /// It still serves whatever comes, but should be sent no more.
    Draining,
    Stopping,
}

pub type Readiness = tokio::sync::watch::Sender<Stage>;

pub struct Site {
    pub socket: TcpListener,
    pub has_tls: bool,
}

/// Serves on the runtime that is current.
pub fn listen(
    (public, gateway): (Option<Site>, Router),
    (admin, api): (Option<Site>, Api),
    trusted_proxies: &[IpNet],
    readiness: Readiness,
) -> std::io::Result<()> {
    let metrics = || async {
        (
            [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
            METRICS.text(),
        )
    };
    let probes = Router::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics));
    let (policy, quotas) = (Arc::clone(&api.policy), Arc::clone(&api.quotas));
    let unready = middleware::from_fn_with_state(readiness.clone(), await_readiness);
    for (site, routes, most_connections) in [
        (public, gateway.layer(unready), limits::PUBLIC_CONNECTIONS),
        (admin, probes.with_state(readiness).merge(api::routes(api)), limits::ADMIN_CONNECTIONS),
    ] {
        let Some(Site { socket, has_tls }) = site else { continue };
        socket.set_nonblocking(true)?;
        let door = Door {
            most_connections,
            quotas: Arc::clone(&quotas),
            trusted_proxies: trusted_proxies.to_vec(),
        };
        let listener = Listener::new(
            tokio::net::TcpListener::from_std(socket)?,
            has_tls.then(|| Arc::clone(&policy)),
            door,
        );
        let routes = routes
            .fallback(|| async { problem(StatusCode::NOT_FOUND, "there is nothing at this path") });
        tokio::spawn(
            axum::serve(listener, routes.into_make_service_with_connect_info::<Caller>())
                .into_future(),
        );
    }
    Ok(())
}

async fn ready(State(readiness): State<Readiness>) -> Response {
    match *readiness.borrow() == Stage::Ready {
        true => "ready\n".into_response(),
        false => problem(StatusCode::SERVICE_UNAVAILABLE, "the engine is starting or stopping"),
    }
}

/// A feed that was served before the store had been read would say that all is well.
async fn await_readiness(
    State(readiness): State<Readiness>,
    request: Request,
    next: Next,
) -> Response {
    let stage = *readiness.borrow();
    match matches!(stage, Stage::Ready | Stage::Draining) {
        true => next.run(request).await,
        false => {
            ([(header::RETRY_AFTER, "5")], ready(State(Readiness::default())).await).into_response()
        }
    }
}

/// RFC 9457.
pub fn problem(status: StatusCode, detail: &str) -> Response {
    let body = simd_json::json!({ "status": status.as_u16(), "title": status.canonical_reason(), "detail": detail });
    (
        status,
        [(header::CONTENT_TYPE, "application/problem+json")],
        simd_json::prelude::Writable::encode(&body),
    )
        .into_response()
}
