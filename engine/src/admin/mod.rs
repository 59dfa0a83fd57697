//! The HTTP listeners.

pub mod api;
mod console;
mod listener;
mod problem;

use std::net::TcpListener;
use std::sync::Arc;

pub use api::Api;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Router, middleware};
use capcast_access::Operator;
use capcast_model::{Live, limits};
use capcast_monitoring::metrics::METRICS;
pub use console::Tiles;
use ipnet::IpNet;
pub use listener::Caller;
use listener::{Door, Listener};
pub use problem::{Problem, problem};
use prometheus_client::encoding::prometheus_text;
use rustls::ServerConfig;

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

/// The settings of the console and the API that a reload replaces.
#[derive(Default)]
pub struct Settings {
    pub operators: Vec<Operator>,
    pub tiles: Option<Tiles>,
    /// The names of the relays that the status reports on.
    pub relays: Vec<String>,
}

pub struct Site {
    pub socket: TcpListener,
    pub has_tls: bool,
}

/// Serves on the runtime that is current.
pub fn listen(
    (public, gateway): (Option<Site>, Router),
    (admin, api): (Option<Site>, Arc<Api>),
    trusted_proxies: &[IpNet],
    tls: &Live<Option<Arc<ServerConfig>>>,
) -> std::io::Result<()> {
    let probes = Router::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(api.readiness.clone());
    let (settings, quotas) = (Arc::clone(&api.settings), Arc::clone(&api.quotas));
    let unready = middleware::from_fn_with_state(api.readiness.clone(), await_readiness);
    let operators = probes.merge(console::routes(settings)).merge(api::routes(api));
    for (name, site, routes, most_connections) in [
        ("public", public, gateway.layer(unready), limits::PUBLIC_CONNECTIONS),
        ("admin", admin, operators, limits::ADMIN_CONNECTIONS),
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
            has_tls.then(|| Arc::clone(tls)),
            door,
        );
        let routes = routes
            .fallback(|| async { problem(StatusCode::NOT_FOUND, "there is nothing at this path") })
            .layer(middleware::map_response(problem::from_plain))
            .layer(middleware::map_response_with_state(name, count));
        tokio::spawn(
            axum::serve(listener, routes.into_make_service_with_connect_info::<Caller>())
                .into_future(),
        );
    }
    Ok(())
}

async fn count(State(listener): State<&'static str>, response: Response) -> Response {
    let labels = [("listener", listener.into()), ("status", response.status().as_str().into())];
    METRICS.http_responses.get_or_create(&labels).inc();
    response
}

async fn metrics(State(readiness): State<Readiness>) -> impl IntoResponse {
    METRICS.ready.set((*readiness.borrow() == Stage::Ready).into());
    ([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], METRICS.text())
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
        false => ready(State(Readiness::default())).await,
    }
}
