//! What the engine's two HTTP listeners have in common, and the fetching of what others' documents
//! point to.
//!
//! The operators' listener and the public one bring their own routes. This crate gives them TLS,
//! limits on connections, and one form for refusals.

pub mod fetch;
mod listener;
pub mod problem;
pub mod readiness;
mod stream;
mod workers;

use std::net::TcpListener;
use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Router, middleware};
use capcast_model::Live;
use capcast_monitoring::metrics::METRICS;
use listener::Listener;
pub use listener::{Admission, Caller};
pub use problem::{Problem, problem};
pub use readiness::{Readiness, Stage};
use rustls::ServerConfig;
pub use workers::Workers;

pub struct Site {
    /// For the metrics.
    pub name: &'static str,
    pub socket: TcpListener,
    /// Its certificate, if it has TLS.
    pub tls: Option<Live<Option<Arc<ServerConfig>>>>,
}

/// Serves on the runtime that is current.
pub fn serve(
    Site { name, socket, tls }: Site,
    admission: Admission,
    routes: Router,
) -> std::io::Result<()> {
    socket.set_nonblocking(true)?;
    let listener = Listener::new(tokio::net::TcpListener::from_std(socket)?, tls, admission);
    let routes = routes
        .fallback(|| async { problem(StatusCode::NOT_FOUND, "there is nothing at this path") })
        .layer(middleware::map_response(problem::from_plain))
        .layer(middleware::map_response_with_state(name, count));
    tokio::spawn(listener.serve(routes));
    Ok(())
}

async fn count(State(listener): State<&'static str>, response: Response) -> Response {
    let labels = [("listener", listener.into()), ("status", response.status().as_str().into())];
    METRICS.http_responses.get_or_create(&labels).inc();
    response
}
