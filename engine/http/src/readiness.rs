//! Whether the engine is ready, as a load balancer and the public see it.
//!
//! The engine sets the stage as it starts and stops. `/readyz` says yes only while it is ready, but
//! the public is also served while it drains.

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::problem::problem;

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

pub async fn ready(State(readiness): State<Readiness>) -> Response {
    match *readiness.borrow() == Stage::Ready {
        true => "ready\n".into_response(),
        false => problem(StatusCode::SERVICE_UNAVAILABLE, "the engine is starting or stopping"),
    }
}

/// A feed that was served before the store had been read would say that all is well.
pub async fn await_readiness(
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
