//! The HTTP listeners. They share one tokio thread, well away from the shards.

mod api;
mod listener;

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

pub use api::Api;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use listener::{Listener, Peer};
use tokio::sync::oneshot;

/// Whether the engine takes requests.
pub type Readiness = Arc<AtomicBool>;

pub struct Site {
    pub socket: TcpListener,
    pub has_tls: bool,
}

pub struct Web {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Web {
    /// `watch` is dropped when the thread ends, for any reason.
    pub fn start(
        public: Option<Site>,
        admin: Option<Site>,
        api: Api,
        readiness: Readiness,
        watch: impl Send + 'static,
    ) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let probes =
            Router::new().route("/healthz", get(|| async { "ok\n" })).route("/readyz", get(ready));
        let policy = Arc::clone(&api.policy);
        for (site, routes) in
            [(public, Router::new()), (admin, probes.with_state(readiness).merge(api::routes(api)))]
        {
            let Some(Site { socket, has_tls }) = site else { continue };
            let _context = runtime.enter();
            socket.set_nonblocking(true)?;
            let listener = Listener::new(
                tokio::net::TcpListener::from_std(socket)?,
                has_tls.then(|| Arc::clone(&policy)),
            );
            let routes = routes.fallback(|| async {
                problem(StatusCode::NOT_FOUND, "there is nothing at this path")
            });
            runtime.spawn(
                axum::serve(listener, routes.into_make_service_with_connect_info::<Peer>())
                    .into_future(),
            );
        }
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("web".into()).spawn(move || {
            let _watch = watch;
            let _ = runtime.block_on(stopped);
        })?;
        Ok(Self { stop, thread })
    }

    pub fn stop(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}

async fn ready(State(readiness): State<Readiness>) -> Response {
    match readiness.load(Ordering::Relaxed) {
        true => "ready\n".into_response(),
        false => problem(StatusCode::SERVICE_UNAVAILABLE, "the engine is starting or stopping"),
    }
}

/// RFC 9457.
fn problem(status: StatusCode, detail: &str) -> Response {
    let body = simd_json::json!({ "status": status.as_u16(), "title": status.canonical_reason(), "detail": detail });
    (
        status,
        [(header::CONTENT_TYPE, "application/problem+json")],
        simd_json::prelude::Writable::encode(&body),
    )
        .into_response()
}
