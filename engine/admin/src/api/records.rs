//! The routes that show what has been recorded: sensors' incidents, and the audit record.
//!
//! The audit record is read from its file, backwards and a page at a time. Its disk may hang, so
//! that has threads of its own and a time limit.

use std::time::Duration;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use capcast_http::Problem;
use capcast_sensors::IncidentView;
use serde::{Deserialize, Serialize};
use simd_json::OwnedValue;
use simd_json::prelude::ValueObjectAccessAsScalar;
use utoipa::{IntoParams, ToSchema};

use super::login::Operator;
use super::{Answer, Json, Shared, page_size};

const DISK_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Latest {
    /// How many of the latest reports are grouped: 100 by default, and 2000 at most.
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Incidents {
    incidents: Vec<IncidentView>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Page {
    /// Only the entries about the alert with this id.
    id: Option<String>,
    /// The `before` of the previous page.
    before: Option<u64>,
    /// 100 by default, and 2000 at most.
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Audit {
    /// The latest first. Each has `time` and `event`, and what else the manual lists for that event.
    #[schema(value_type = Vec<std::collections::HashMap<String, Value>>)]
    entries: Vec<OwnedValue>,
    /// Set if there may be earlier entries, even where this page has none.
    before: Option<u64>,
}

/// List sensors' incidents, the latest first.
#[utoipa::path(get, path = "/incidents", tag = "Records", params(Latest), responses((status = 200, description = "The incidents", body = Incidents)))]
pub async fn incidents(State(api): Shared, _: Operator, Query(latest): Query<Latest>) -> Answer {
    let reports = api.look(move |intake| intake.kept_reports(page_size(latest.limit))).await?;
    Ok(api
        .resources
        .readers
        .run(move || Json::of(&Incidents { incidents: IncidentView::group(&reports) }))
        .await)
}

/// Read this node's audit record, backwards.
#[utoipa::path(get, path = "/audit", tag = "Records", params(Page), responses((status = 200, description = "A page of it", body = Audit)))]
pub async fn audit(State(api): Shared, _: Operator, Query(page): Query<Page>) -> Answer {
    let record = api.audit.clone();
    let read = move || {
        let (lines, mut rest) = record.read_back(page.before)?;
        // A crash may have cut a line short.
        let entries = lines.into_iter().rev().filter_map(|(offset, mut line)| {
            Some((offset, simd_json::to_owned_value(&mut line).ok()?))
        });
        let wanted = entries
            .filter(|(_, entry)| page.id.is_none() || entry.get_str("id") == page.id.as_deref());
        let most = page_size(page.limit).max(1);
        let (offsets, entries): (Vec<_>, Vec<_>) = wanted.take(most).unzip();
        rest = offsets.get(most - 1).copied().unwrap_or(rest);
        std::io::Result::Ok(Json::of(&Audit { entries, before: (rest > 0).then_some(rest) }))
    };
    let unreadable = |error| {
        Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("the audit record cannot be read: {error}"),
        )
    };
    let page = tokio::time::timeout(DISK_TIMEOUT, api.resources.file_readers.run(read)).await;
    page.unwrap_or_else(|_| Err(std::io::Error::other("the disk does not answer")))
        .map_err(unreadable)
}
