//! The public's other ways in: discovery by LoST and feeds, both over HTTP, and XMPP.

mod feed;
mod lost;
mod xmpp;

use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
pub use feed::{Listings, Shelf};
pub use lost::{Coverage, Directory, Peer, Provider};
use tokio::sync::Semaphore;
pub use xmpp::Xmpp;

use crate::access::LivePolicy;
use crate::admin::{Caller, problem};
use crate::clock::Clock;
use crate::limits;
use crate::quota::Quotas;

pub struct Gateway {
    domain: Arc<str>,
    policy: LivePolicy,
    quotas: Arc<Quotas>,
    clock: Clock,
    listings: Listings,
    feeds: feed::Cache,
    workers: Arc<Semaphore>,
    recursions: Arc<Semaphore>,
}

pub fn routes(
    domain: &str,
    policy: LivePolicy,
    (clock, quotas): (Clock, Arc<Quotas>),
    listings: Listings,
) -> Router {
    let [workers, recursions] =
        [limits::HTTP_WORKERS, limits::LOST_RECURSIONS].map(|most| Semaphore::new(most).into());
    let feeds = feed::Cache::default();
    let gateway = Arc::new(Gateway {
        domain: domain.into(),
        policy,
        quotas,
        clock,
        listings,
        feeds,
        workers,
        recursions,
    });
    let guard = middleware::from_fn_with_state(Arc::clone(&gateway), limit_rate);
    lost::routes().merge(feed::routes()).layer(guard).with_state(gateway)
}

async fn limit_rate(
    State(gateway): State<Arc<Gateway>>,
    ConnectInfo(caller): ConnectInfo<Caller>,
    request: Request,
    next: Next,
) -> Response {
    if caller.is_trusted
        || gateway.quotas.admit_web_request(gateway.clock.now(), caller.address.ip())
    {
        return next.run(request).await;
    }
    let refusal = problem(StatusCode::TOO_MANY_REQUESTS, "too many requests from this address");
    ([(header::RETRY_AFTER, "5")], refusal).into_response()
}

impl Gateway {
    /// Strangers can ask for this work, so it gets only a few threads, and not the listeners'.
    async fn work<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let permit = Arc::clone(&self.workers).acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (job(), permit).0).await;
        done.expect("a job neither panics nor outlives the runtime")
    }
}
