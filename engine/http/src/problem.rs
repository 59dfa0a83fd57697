//! How an HTTP request is refused (RFC 9457).
//!
//! Every refusal has the same JSON form and names its cause, whether it comes from the intake, from
//! a handler or from the router itself.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use capcast_model::refusal::{AlertFault, DecisionFault, Refusal};
use capcast_protocol::cap::CapError;
use serde::{Deserialize, Serialize};

pub const MEDIA_TYPE: &str = "application/problem+json";

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Problem {
    status: u16,
    title: String,
    /// The cause, for a person to read.
    pub detail: String,
    #[serde(skip)]
    retry_after: Option<u64>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        let title = status.canonical_reason().unwrap_or_default().into();
        let is_passing =
            matches!(status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS);
        Self {
            status: status.as_u16(),
            title,
            detail: detail.to_string(),
            retry_after: is_passing.then_some(5),
        }
    }

    pub fn forbidden(detail: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).expect("it was made from one");
        let retry_after =
            self.retry_after.map(|seconds| [(header::RETRY_AFTER, seconds.to_string())]);
        let body = simd_json::to_string(&self).expect("strings and numbers can be written");
        (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], retry_after, body).into_response()
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::TooOften { seconds, .. } => {
                return Self {
                    retry_after: Some(seconds),
                    ..Self::new(StatusCode::TOO_MANY_REQUESTS, refusal)
                };
            }
            Refusal::Alert(AlertFault::NameTaken) => StatusCode::CONFLICT,
            Refusal::Alert(AlertFault::Unreadable(CapError::TooLarge)) => {
                StatusCode::PAYLOAD_TOO_LARGE
            }
            _ => match refusal.status().0 {
                403 => StatusCode::FORBIDDEN,
                503 => StatusCode::SERVICE_UNAVAILABLE,
                _ => StatusCode::UNPROCESSABLE_ENTITY,
            },
        };
        Self::new(status, refusal)
    }
}

impl From<DecisionFault> for Problem {
    fn from(fault: DecisionFault) -> Self {
        let status = match fault {
            DecisionFault::Unknown(_) => StatusCode::NOT_FOUND,
            DecisionFault::OwnAlert => StatusCode::FORBIDDEN,
            DecisionFault::Refused(_) => StatusCode::CONFLICT,
        };
        Self::new(status, fault)
    }
}

pub fn problem(status: StatusCode, detail: &str) -> Response {
    Problem::new(status, detail).into_response()
}

/// axum refuses a bad query, method or body by itself, in plain text or with none.
pub async fn from_plain(response: Response) -> Response {
    let is_problem =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == MEDIA_TYPE);
    if is_problem || !response.status().is_client_error() {
        return response;
    }
    let (head, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 4096).await.unwrap_or_default();
    let detail = match head.status {
        StatusCode::METHOD_NOT_ALLOWED => "this path does not take that method".into(),
        StatusCode::PAYLOAD_TOO_LARGE => "the body is too large".into(),
        _ => String::from_utf8_lossy(&text),
    };
    let allow = head.headers.get(header::ALLOW).map(|methods| [(header::ALLOW, methods.clone())]);
    (allow, problem(head.status, &detail)).into_response()
}
