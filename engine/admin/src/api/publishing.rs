//! The routes that publish and cancel alerts.
//!
//! The document is prepared here, and then goes to the same intake as a PUBLISH does, under the
//! same guards. For a Cancel, the engine writes the document from the alert that it ends.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use capcast_access::Publisher;
use capcast_alerts::{Preview, prepare};
use capcast_http::{Problem, Stage};
use capcast_intake::{Candidates, Intake, Terms};
use capcast_model::alert::{Channel, DEFAULT_CANCEL_NOTE};
use capcast_model::refusal::{DecisionFault, Refusal};
use capcast_model::reply::Outcome;
use capcast_protocol::mime;
use capcast_protocol::mime::MediaType;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::actions::Action;
use super::alerts::{Content, Listed, find};
use super::login::Principal;
use super::{Api, Json, Shared, read_json};

#[derive(Clone, Copy, Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields, default)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// Only count the recipients and show how it is read. Nothing is sent.
    #[param(required = false)]
    dry_run: bool,
    /// Hold it for an approver, however few it would reach. A first Cancel is never held.
    #[param(required = false)]
    hold: bool,
    /// Refuse it unless its `status` is for this channel.
    channel: Option<Channel>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Reason {
    /// What recipients are shown.
    note: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Receipt {
    /// Those that were taken, or are held. Empty for a dry run.
    alerts: Vec<Listed>,
    /// Whether it waits for an approver, or for a dry run whether it would.
    is_held: bool,
    /// Of a dry run: how many subscribers it would reach now.
    recipients: Option<u64>,
    /// Of a dry run: one for each alert that can be read.
    #[schema(value_type = Vec<Content>)]
    previews: Vec<simd_json::OwnedValue>,
    warnings: Vec<String>,
}

type Published = Result<(StatusCode, Json), Problem>;

/// Publish an alert, or an envelope or batch of them.
///
/// For the role publisher, and for a publisher's own credential. A repeat is not sent again, so a
/// request whose answer was lost can be made again.
#[utoipa::path(post, path = "/alerts", tag = "Alerts", params(Options),
    request_body(content = String, content_type = "application/cap+xml", description = "CAP, of up to 5 MB"),
    responses((status = 200, description = "Published, or counted", body = Receipt), (status = 202, description = "Held", body = Receipt)))]
pub async fn publish(
    State(api): Shared,
    who: Principal,
    Query(options): Query<Options>,
    headers: HeaderMap,
    body: Bytes,
) -> Published {
    let kind = MediaType::parse(
        headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default(),
    );
    if !kind.is_cap()
        && ![mime::EDXL_DE, "application/xml", "text/xml"].iter().any(|known| kind.is(known))
    {
        return Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("Content-Type must be {}", mime::CAP),
        ));
    }
    let candidates = api.prepare(&who, body, kind.param("charset").map(String::from)).await?;
    if options.channel == Some(Channel::Public)
        && candidates.iter().flatten().any(|candidate| candidate.channel != Channel::Public)
    {
        return Err(Problem::forbidden(
            "this alert's status is not Actual, so it is a drill and would not reach the public",
        ));
    }
    api.submit(who, options, candidates, |_| Ok(())).await
}

/// Cancel an alert, for everyone who was sent it.
///
/// The engine writes the Cancel, and publishes it as the caller's publisher. That must speak for
/// the alert's sender, and have no `signers`.
#[utoipa::path(post, path = "/alerts/{id}/cancel", tag = "Alerts", params(("id" = String, Path, description = "The alert's id")), request_body = Option<Reason>,
    responses((status = 200, description = "The Cancel is on its way", body = Receipt)))]
pub async fn cancel(
    State(api): Shared,
    who: Principal,
    Path(id): Path<String>,
    body: Bytes,
) -> Published {
    let note = read_json::<Reason>(&body)?
        .note
        .filter(|note| !note.trim().is_empty())
        .unwrap_or(DEFAULT_CANCEL_NOTE.into());
    let caller = who.clone();
    let original = move |intake: &mut Intake| {
        let alert = find(intake, &caller, &id)?;
        Action::Cancel.check(&caller, &alert)?;
        Ok::<_, Problem>(intake.original(alert.id).ok_or(DecisionFault::Unknown("alert"))?)
    };
    let earlier = api.intake.ask(original.clone()).await??;
    let write =
        move || earlier.read().map(|alert| alert.cancellation(Timestamp::now(), &note).to_xml());
    let document =
        api.resources.writers.run(write).await.map_err(|error| Refusal::Alert(error.into()))?;
    let candidates = api.prepare(&who, document.into(), None).await?;
    // Of two who cancel at once, the second is told so, and the public gets one Cancel.
    api.submit(who, Options::default(), candidates, move |intake| original(intake).map(drop)).await
}

fn publisher_of(who: &Principal) -> Result<Arc<Publisher>, Problem> {
    who.publisher.clone().ok_or_else(|| Problem::forbidden("that takes the role publisher"))
}

impl Api {
    async fn prepare(
        &self,
        who: &Principal,
        bytes: Bytes,
        charset: Option<String>,
    ) -> Result<Candidates, Problem> {
        let (publisher, policy) = (publisher_of(who)?, self.policy.load_full());
        let workers = match Preview::of(&bytes) {
            it if it.is_large => &self.resources.large_writers[it.rank().severity() as usize],
            _ => &self.resources.writers,
        };
        Ok(workers
            .run(move || prepare(&bytes, charset.as_deref(), &publisher, &policy.gazetteer))
            .await)
    }

    async fn submit(
        &self,
        who: Principal,
        Options { dry_run, hold, channel }: Options,
        candidates: Candidates,
        precondition: impl FnOnce(&mut Intake) -> Result<(), Problem> + Send + 'static,
    ) -> Published {
        if *self.readiness.borrow() == Stage::Stopping {
            return Err(Refusal::Stopping.into());
        }
        let describe = move || {
            let shown = candidates.iter().flatten().filter(|_| dry_run);
            (
                shown
                    .filter_map(|candidate| {
                        simd_json::serde::to_owned_value(Content::of(candidate)).ok()
                    })
                    .collect::<Vec<_>>(),
                candidates,
            )
        };
        let (publisher, (previews, candidates)) =
            (publisher_of(&who)?, self.resources.writers.run(describe).await);
        let ids: Vec<_> = candidates
            .iter()
            .flatten()
            .filter(|_| !dry_run)
            .map(|candidate| candidate.fingerprint())
            .collect();
        let take = move |intake: &mut Intake| {
            intake.catch_up();
            precondition(intake)?;
            let (channel, operator) =
                (channel.unwrap_or(Channel::Public), who.is_operator.then_some(&*who.name));
            let terms = Terms {
                channel,
                is_dry_run: dry_run,
                wants_approval: hold,
                operator,
                ..Terms::PLAIN
            };
            let reply = intake.submit(&publisher, terms, candidates)?;
            let taken = ids
                .into_iter()
                .filter_map(|id| intake.summary(id))
                .filter(|one| who.may_see(&one.sender));
            Ok::<_, Problem>((reply, taken.map(|summary| Listed::new(summary, &who)).collect()))
        };
        let (reply, alerts) = self.intake.ask(take).await??;
        let (status, is_held, recipients) = match reply.outcome {
            Outcome::Counted { recipients, is_held } => (StatusCode::OK, is_held, Some(recipients)),
            Outcome::Held => (StatusCode::ACCEPTED, true, None),
            _ => (StatusCode::OK, false, None),
        };
        Ok((
            status,
            Json::of(&Receipt { alerts, is_held, recipients, previews, warnings: reply.warnings }),
        ))
    }
}
