//! The routes by which operators release, reject or stop an alert, and suspend or resume a
//! publisher.
//!
//! Each request is checked and carried out in one job on the intake's thread, so two operators who
//! act at once cannot both succeed.

use axum::extract::{Path, State};
use capcast_cluster::Decision;
use capcast_intake::Intake;
use capcast_model::alert::Fingerprint;
use serde::Serialize;
use utoipa::ToSchema;

use super::actions::{Action, needs_approver};
use super::alerts::find;
use super::login::{Operator, Principal};
use super::{Answer, Api, Json, Shared};

#[derive(Serialize, ToSchema)]
pub struct Done {
    /// Such as that it took effect, but is not on disk.
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Publishers {
    publishers: Vec<PublisherView>,
}

#[derive(Serialize, ToSchema)]
struct PublisherView {
    name: String,
    senders: Vec<String>,
    reports_only: bool,
    /// An operator's name.
    suspended_by: Option<String>,
}

impl Api {
    async fn decide_on_alert(
        &self,
        who: Principal,
        id: String,
        action: Action,
        decision: fn(Fingerprint) -> Decision,
    ) -> Answer {
        let decide = move |intake: &mut Intake| {
            intake.catch_up();
            let alert = find(intake, &who, &id)?;
            action.check(&who, &alert)?;
            Ok(Json::of(&Done { warnings: intake.decide(&who.name, decision(alert.id))? }))
        };
        self.intake.ask(decide).await?
    }

    async fn decide_on_publisher(&self, who: Principal, decision: Decision) -> Answer {
        who.is_approver.then_some(()).ok_or_else(needs_approver)?;
        let decide = move |intake: &mut Intake| {
            intake.catch_up();
            intake.decide(&who.name, decision)
        };
        Ok(Json::of(&Done { warnings: self.intake.ask(decide).await?? }))
    }
}

/// Send a held alert.
///
/// For an approver who did not submit it. Its signature and its publisher's guards, apart from
/// the rate, are checked again.
#[utoipa::path(post, path = "/alerts/{id}/release", tag = "Decisions", params(("id" = String, Path, description = "The alert's id")), responses((status = 200, description = "Done", body = Done)))]
pub async fn release(
    State(api): Shared,
    Operator(who): Operator,
    Path(id): Path<String>,
) -> Answer {
    api.decide_on_alert(who, id, Action::Release, Decision::Release).await
}

/// Drop a held alert.
#[utoipa::path(post, path = "/alerts/{id}/reject", tag = "Decisions", params(("id" = String, Path, description = "The alert's id")), responses((status = 200, description = "Done", body = Done)))]
pub async fn reject(State(api): Shared, Operator(who): Operator, Path(id): Path<String>) -> Answer {
    api.decide_on_alert(who, id, Action::Reject, Decision::Reject).await
}

/// Send an alert to nobody else.
///
/// Those who have it are told only by a Cancel.
#[utoipa::path(post, path = "/alerts/{id}/stop", tag = "Decisions", params(("id" = String, Path, description = "The alert's id")), responses((status = 200, description = "Done", body = Done)))]
pub async fn stop(State(api): Shared, Operator(who): Operator, Path(id): Path<String>) -> Answer {
    api.decide_on_alert(who, id, Action::Stop, Decision::Stop).await
}

/// Refuse all of a publisher's requests, Cancels too.
///
/// For approvers. Its alerts stay in force.
#[utoipa::path(post, path = "/publishers/{name}/suspend", tag = "Decisions", params(("name" = String, Path, description = "The publisher's name")), responses((status = 200, description = "Done", body = Done)))]
pub async fn suspend(
    State(api): Shared,
    Operator(who): Operator,
    Path(name): Path<String>,
) -> Answer {
    api.decide_on_publisher(who, Decision::Suspend(name)).await
}

/// End a publisher's suspension.
#[utoipa::path(post, path = "/publishers/{name}/resume", tag = "Decisions", params(("name" = String, Path, description = "The publisher's name")), responses((status = 200, description = "Done", body = Done)))]
pub async fn resume(
    State(api): Shared,
    Operator(who): Operator,
    Path(name): Path<String>,
) -> Answer {
    api.decide_on_publisher(who, Decision::Resume(name)).await
}

/// List the publishers.
#[utoipa::path(get, path = "/publishers", tag = "Decisions", responses((status = 200, description = "The publishers", body = Publishers)))]
pub async fn publishers(State(api): Shared, _: Operator) -> Answer {
    let policy = api.policy.load_full();
    let list = move |intake: &mut Intake| {
        let views = policy.publishers.iter().map(|publisher| PublisherView {
            name: publisher.name().into(),
            senders: publisher.senders.0.clone(),
            reports_only: publisher.guards.reports_only,
            suspended_by: intake.suspender(publisher.name()),
        });
        Publishers { publishers: views.collect() }
    };
    Ok(Json::of(&api.look(list).await?))
}
