//! What operators decide about alerts and publishers, and who may.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use capcast_cluster::Decision;
use capcast_http::Problem;
use capcast_intake::{Intake, Summary};
use capcast_model::alert::Fingerprint;
use capcast_model::refusal::DecisionFault;
use capcast_protocol::cap::MessageType;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::alerts::find;
use super::login::{Operator, Principal};
use super::{Answer, Api, Json, Shared};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Release,
    Reject,
    Cancel,
    Stop,
}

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

impl Action {
    pub const ALL: [Self; 4] = [Self::Release, Self::Reject, Self::Cancel, Self::Stop];

    /// Both the buttons that a console shows and the requests behind them go by this.
    pub(super) fn check(self, who: &Principal, alert: &Summary) -> Result<(), Problem> {
        let speaks_for_it = who.speaks_for(&alert.sender);
        let is_own = || {
            [&alert.publisher]
                .into_iter()
                .chain(&alert.submitted_by)
                .any(|name| name.eq_ignore_ascii_case(&who.name))
        };
        match self {
            Self::Release if !who.is_approver => Err(needs_approver()),
            Self::Release if is_own() => Err(DecisionFault::OwnAlert.into()),
            Self::Cancel if !speaks_for_it => {
                Err(Problem::forbidden("that takes the role publisher, for this alert's sender"))
            }
            Self::Reject | Self::Stop if !(who.is_approver || who.is_operator && speaks_for_it) => {
                Err(Problem::forbidden(
                    "that takes the role approver, or the role publisher for this alert's sender",
                ))
            }
            _ => self
                .obstacle(alert)
                .map_or(Ok(()), |cause| Err(Problem::new(StatusCode::CONFLICT, cause))),
        }
    }

    fn obstacle(self, alert: &Summary) -> Option<&'static str> {
        use capcast_intake::State::{Ended, Held, Stopped, Superseded};
        let is_cancel = alert.message_type == MessageType::Cancel.as_str();
        Some(match (self, alert.state) {
            (Self::Release | Self::Reject, Held) => return None,
            (Self::Release | Self::Reject, _) => "that alert is not held",
            (_, Held) => "that alert has not been sent; reject it",
            (_, Superseded) => "a later message has superseded that alert",
            _ if is_cancel => "that is a Cancel; to warn again, send a new alert",
            (Self::Cancel, _) if alert.can_be_cancelled => return None,
            _ if !alert.is_kept => "that alert is over",
            (Self::Stop, Stopped) => "that alert has been stopped already",
            (Self::Stop, Ended) if alert.message_type == MessageType::Alert.as_str() => {
                "that alert is over"
            }
            _ => return None,
        })
    }
}

fn needs_approver() -> Problem {
    Problem::forbidden("that takes the role approver")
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
