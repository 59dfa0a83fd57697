//! The routes that show alerts: the list, one alert's content and area, and why a subscriber has it
//! or not.
//!
//! An operator sees every alert. A publisher's own credential sees only those of the senders that
//! it speaks for, and the others look as if they did not exist.

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use capcast_alerts::{Candidate, prepare_again};
use capcast_http::Problem;
use capcast_intake::Summary;
use capcast_model::alert::{Channel, Fingerprint};
use capcast_model::delivery::Verdict;
use capcast_model::question::Question;
use capcast_model::refusal::{DecisionFault, Refusal};
use capcast_monitoring::audit::Entry;
use capcast_records::Source;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::actions::Action;
use super::login::{Operator, Principal};
use super::{Answer, Api, Json, Shared, page_size};
use crate::views::{Reading, Shape};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Selection {
    /// By default, both.
    channel: Option<Channel>,
    /// 100 by default, and 2000 at most.
    limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Listing {
    pub alerts: Vec<Listed>,
    /// How many there are, whatever the limit.
    pub total: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Listed {
    #[serde(flatten)]
    pub summary: Summary,
    /// What the caller may do with it now.
    actions: Vec<Action>,
}

#[derive(Serialize, ToSchema)]
pub struct Content<'a> {
    reading: Reading<'a>,
    area: Shape,
    /// The CAP text.
    document: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Inquiry {
    /// The URI in its From or its Contact, or its Call-ID.
    subscriber: String,
}

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    /// One for each of its subscriptions. With none, it is not subscribed now.
    dialogs: Vec<Dialog>,
    /// Nodes that did not answer, and may have more.
    unasked_nodes: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct Dialog {
    call_id: String,
    verdict: Verdict,
    /// The verdict as a sentence.
    text: &'static str,
}

impl Listed {
    pub(super) fn new(summary: Summary, principal: &Principal) -> Self {
        let actions =
            Action::ALL.into_iter().filter(|action| action.check(principal, &summary).is_ok());
        Self { actions: actions.collect(), summary }
    }
}

impl<'a> Content<'a> {
    pub(super) fn of(candidate: &'a Candidate) -> Self {
        Self {
            reading: Reading::of(candidate),
            area: Shape::of_targets(&candidate.targets),
            document: candidate.source.text(),
        }
    }
}

fn no_longer_kept() -> Problem {
    Problem::new(StatusCode::GONE, "that alert is over, and only its summary is kept")
}

/// Someone else's alert is as unknown to a publisher as none.
pub(super) fn find(
    intake: &mut capcast_intake::Intake,
    principal: &Principal,
    id: &str,
) -> Result<Summary, Problem> {
    let summary = Fingerprint::parse(id).and_then(|id| intake.summary(id));
    Ok(summary
        .filter(|summary| principal.may_see(&summary.sender))
        .ok_or(DecisionFault::Unknown("alert"))?)
}

impl Api {
    async fn summary(&self, principal: &Principal, id: String) -> Result<Summary, Problem> {
        let principal = principal.clone();
        self.look(move |intake| find(intake, &principal, &id)).await?
    }

    async fn read_again<T: Send + 'static>(
        &self,
        id: Fingerprint,
        describe: fn(&Candidate) -> T,
    ) -> Result<T, Problem> {
        let source: Source =
            self.look(move |intake| intake.source(id)).await?.ok_or_else(no_longer_kept)?;
        let policy = self.policy.load_full();
        let described = self.resources.readers.run(move || {
            prepare_again(source, None, &policy).map(|candidate| describe(&candidate))
        });
        Ok(described.await.map_err(Refusal::from)?)
    }
}

/// List alerts.
///
/// Held ones come first, then active ones, then the rest; each kind the latest first. A
/// publisher's own credential sees only the senders that it speaks for.
#[utoipa::path(get, path = "/alerts", tag = "Alerts", params(Selection), responses((status = 200, description = "The alerts", body = Listing)))]
pub async fn list(
    State(api): Shared,
    principal: Principal,
    Query(selection): Query<Selection>,
) -> Answer {
    let viewer = principal.clone();
    let is_wanted = move |sender: &str, channel| {
        viewer.may_see(sender) && selection.channel.is_none_or(|wanted| wanted == channel)
    };
    let (summaries, total) =
        api.look(move |intake| intake.list(page_size(selection.limit), is_wanted)).await?;
    let alerts = summaries.into_iter().map(|summary| Listed::new(summary, &principal)).collect();
    Ok(Json::of(&Listing { alerts, total }))
}

/// An alert's state, delivery totals, latency percentiles and latency curve.
#[utoipa::path(get, path = "/alerts/{id}", tag = "Alerts", params(("id" = String, Path, description = "The alert's id")), responses((status = 200, description = "The alert", body = Listed)))]
pub async fn one(State(api): Shared, principal: Principal, Path(id): Path<String>) -> Answer {
    Ok(Json::of(&Listed::new(api.summary(&principal, id).await?, &principal)))
}

/// What an alert says, and how it is read with today's settings.
#[utoipa::path(get, path = "/alerts/{id}/content", tag = "Alerts", params(("id" = String, Path, description = "The alert's id")), responses((status = 200, description = "Its content", body = Content)))]
pub async fn content(State(api): Shared, principal: Principal, Path(id): Path<String>) -> Answer {
    api.read_again(api.summary(&principal, id).await?.id, |candidate| {
        Json::of(&Content::of(candidate))
    })
    .await
}

/// The area for which an alert is out, or would be if it were released.
#[utoipa::path(get, path = "/alerts/{id}/area", tag = "Alerts", params(("id" = String, Path, description = "The alert's id")), responses((status = 200, description = "Its area", body = Shape)))]
pub async fn area(State(api): Shared, principal: Principal, Path(id): Path<String>) -> Answer {
    let id = api.summary(&principal, id).await?.id;
    match api.look(move |intake| intake.targets(id)).await? {
        Some(targets) => {
            Ok(api.resources.readers.run(move || Json::of(&Shape::of_targets(&targets))).await)
        }
        None => {
            api.read_again(id, |candidate| Json::of(&Shape::of_targets(&candidate.targets))).await
        }
    }
}

/// Why a subscriber got this alert, or did not.
///
/// For operators. That someone asked goes into the audit record, but not about whom.
#[utoipa::path(get, path = "/alerts/{id}/why", tag = "Alerts", params(("id" = String, Path, description = "The alert's id"), Inquiry), responses((status = 200, description = "The reasons", body = Explanation)))]
pub async fn why(
    State(api): Shared,
    Operator(operator): Operator,
    Path(id): Path<String>,
    Query(inquiry): Query<Inquiry>,
) -> Answer {
    let summary = api.summary(&operator, id).await?;
    if summary.state == capcast_intake::State::Held {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "nobody has got this alert, since it is held",
        ));
    }
    let alert = summary.is_kept.then_some(summary.id).ok_or_else(no_longer_kept)?;
    let entry = move |intake: &mut capcast_intake::Intake| {
        intake.record(&Entry {
            event: "explained",
            id: Some(alert),
            operator: Some(&operator.name),
            ..Entry::default()
        })
    };
    api.look(entry).await?;
    let subscriber =
        inquiry.subscriber.trim().trim_start_matches('<').trim_end_matches('>').to_owned();
    let (findings, unasked_nodes) = api.ask_shards(Question::Why { alert, subscriber }).await?;
    let dialogs = findings.cases.into_iter().map(|case| Dialog {
        call_id: case.call_id,
        verdict: case.verdict,
        text: case.verdict.text(),
    });
    Ok(Json::of(&Explanation { dialogs: dialogs.collect(), unasked_nodes }))
}
