//! The LoST server's route, POST /lost (RFC 5222).
//!
//! It reads the request, asks the directory, and writes the answer. A large exchange counts as
//! several requests against the caller's rate.

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{ConnectInfo, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use capcast_http::{Caller, problem};
use capcast_lost::conclude;
use capcast_model::limits;
use capcast_protocol::limits::LOST_REQUEST_BYTES;
use capcast_protocol::lost;
use capcast_protocol::lost::{MEDIA_TYPE, Request};
use capcast_protocol::mime::MediaType;

use crate::Context;

pub fn routes() -> Router<Arc<Context>> {
    Router::new().route("/lost", post(serve))
}

async fn serve(
    State(context): State<Arc<Context>>,
    ConnectInfo(caller): ConnectInfo<Caller>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let Some(directory) = Option::clone(&context.lost.load()) else {
        return problem(StatusCode::NOT_FOUND, "this server has no [lost] table");
    };
    let media_type = headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .map(MediaType::parse);
    let Some(media_type) = media_type.filter(|given| {
        [MEDIA_TYPE, "application/xml", "text/xml"].iter().any(|name| given.is(name))
    }) else {
        return problem(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            &format!("the body must be {MEDIA_TYPE}"),
        );
    };
    let charset = media_type.param("charset").map(String::from);
    let Ok(bytes) = to_bytes(body, LOST_REQUEST_BYTES).await else {
        return problem(
            StatusCode::PAYLOAD_TOO_LARGE,
            &format!("a request must be whole, and of at most {LOST_REQUEST_BYTES} bytes"),
        );
    };

    let (own, mut size) = (Arc::clone(&directory), bytes.len());
    let look_up = move || own.look_up(Request::read(&bytes, charset.as_deref())?);
    let response = match context.workers.run(look_up).await {
        Ok(findings) => conclude(findings, &directory, &context.recursions).await,
        Err(error) => lost::Response::Errors(error.raised_by(&directory.source)),
    };
    let xml = context.workers.run(move || response.to_string()).await;
    size += xml.len();
    if !caller.is_trusted {
        context.quotas.surcharge_web(caller.address.ip(), size / limits::LOST_BYTES_PER_REQUEST);
    }
    ([(header::CONTENT_TYPE, MEDIA_TYPE), (header::CACHE_CONTROL, "no-cache")], xml).into_response()
}
