//! The public's ways to alerts besides SIP: discovery by LoST and Atom feeds, both over HTTP, and
//! XMPP.
//!
//! Anyone may call the HTTP routes, so each address has a rate, and heavy work goes to a few
//! threads that nothing else needs.

mod feed;
mod lost;
mod xmpp;

use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use axum::{Router, middleware};
use capcast_clock::Clock;
use capcast_http::readiness::{Readiness, await_readiness};
use capcast_http::{Caller, Workers, problem};
use capcast_lost::Directory;
use capcast_model::quota::Quotas;
use capcast_model::{Live, limits};
pub use feed::{Lister, Listings};
use tokio::sync::Semaphore;
pub use xmpp::Xmpp;

pub struct Context {
    domain: Arc<str>,
    lost: Live<Option<Arc<Directory>>>,
    quotas: Arc<Quotas>,
    clock: Clock,
    listings: Listings,
    feeds: feed::Cache,
    /// Strangers can ask for their work, so they are few.
    workers: Workers,
    recursions: Arc<Semaphore>,
}

pub fn routes(
    domain: &str,
    lost: Live<Option<Arc<Directory>>>,
    (clock, quotas): (Clock, Arc<Quotas>),
    listings: Listings,
    readiness: Readiness,
) -> Router {
    let (workers, recursions) =
        (Workers::new(limits::HTTP_WORKERS), Semaphore::new(limits::LOST_RECURSIONS).into());
    let feeds = feed::Cache::default();
    let context = Arc::new(Context {
        domain: domain.into(),
        lost,
        quotas,
        clock,
        listings,
        feeds,
        workers,
        recursions,
    });
    let guard = middleware::from_fn_with_state(Arc::clone(&context), limit_rate);
    let routes = lost::routes().merge(feed::routes()).layer(guard).with_state(context);
    routes.layer(middleware::from_fn_with_state(readiness, await_readiness))
}

async fn limit_rate(
    State(context): State<Arc<Context>>,
    ConnectInfo(caller): ConnectInfo<Caller>,
    request: Request,
    next: Next,
) -> Response {
    if caller.is_trusted
        || context.quotas.admit_web_request(context.clock.now(), caller.address.ip())
    {
        return next.run(request).await;
    }
    problem(StatusCode::TOO_MANY_REQUESTS, "too many requests from this address")
}
