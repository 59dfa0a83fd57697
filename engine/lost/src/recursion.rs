//! Brings in LoST peers, by asking them on the caller's behalf or by sending the caller to them.
//!
//! Several providers may warn one place, so full answers are joined. A peer that fails becomes a
//! warning on the others' answer.

use std::sync::Arc;

use capcast_client::LostError;
use capcast_protocol::limits::{LOST_HOPS, LOST_MAPPINGS};
use capcast_protocol::lost::{Answer, Content, Exception, Kind, Request, Response, ServerName};
use tokio::sync::Semaphore;

use crate::directory::{Directory, Findings, Peer};

pub async fn conclude(
    findings: Findings,
    directory: &Directory,
    room: &Arc<Semaphore>,
) -> Response {
    let (Findings { request, own, mut peers }, source) = (findings, &directory.source);
    let own = own.map_or_else(|error| Response::Errors(error.raised_by(source)), Response::Answer);
    let (query, most) = match &request {
        Request::FindService(query, wishes) => {
            (query, wishes.limit.unwrap_or(usize::MAX).min(LOST_MAPPINGS))
        }
        Request::ListServicesByLocation(query) => (query, 0),
        _ => return own,
    };
    let visited = peers
        .extract_if(.., |peer| query.path.contains(&peer.name) || query.path.len() >= LOST_HOPS)
        .last();
    let mut responses = vec![own];
    responses.extend(visited.map(|peer| {
        let error = Kind::Loop
            .because(format_args!("the request would go round, or on and on, at {}", peer.name));
        Response::Errors(error.raised_by(source))
    }));
    let mut asked = Vec::new();
    for peer in peers {
        // A redirect is always allowed, and is what a busy server can afford.
        match Arc::clone(room).try_acquire_owned() {
            Ok(permit) if query.is_recursive && !peer.is_redirected_to => {
                let request = request.clone();
                asked.push(tokio::task::spawn_blocking(move || (ask(&peer, &request), permit).0));
            }
            _ => responses
                .push(Response::Redirect { target: peer.name.clone(), source: source.clone() }),
        }
    }
    for outcome in asked {
        let outcome = outcome.await.unwrap_or_else(|error| Err(Kind::InternalError.because(error)));
        responses.push(outcome.unwrap_or_else(|error| Response::Errors(error.raised_by(source))));
    }
    combine(responses, most, source)
}

/// The caller is told which peer failed, but not where that is.
fn ask(peer: &Peer, request: &Request) -> Result<Response, Exception> {
    let outcome = peer.client.ask(&peer.server, request);
    peer.report(outcome.as_ref().err());
    let response = outcome.map_err(|error| match error {
        LostError::Timeout(_) => {
            Kind::ServerTimeout.because(format_args!("{} did not answer in time", peer.name))
        }
        LostError::Status(_, 401 | 403) => {
            Kind::Forbidden.because(format_args!("{} refused to answer", peer.name))
        }
        _ => Kind::ServerError.because(format_args!("{} gave no usable answer", peer.name)),
    })?;
    match (request, &response) {
        (_, Response::Errors(_) | Response::Redirect { .. })
        | (
            Request::FindService(..),
            Response::Answer(Answer { content: Content::Mappings(..), .. }),
        )
        | (
            Request::ListServicesByLocation(_),
            Response::Answer(Answer { content: Content::ServicesAtLocation(_), .. }),
        ) => Ok(response),
        _ => {
            Err(Kind::ServerError.because(format_args!("{} answered another question", peer.name)))
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Worth {
    /// Nothing is there.
    Absence,
    Failure,
    /// A substitute or a default.
    Makeshift,
    Redirect,
    Full,
}

fn worth(response: &Response) -> Worth {
    let is_makeshift = |warning: &Exception| {
        matches!(warning.kind, Kind::ServiceSubstitution | Kind::DefaultMappingReturned)
    };
    let is_absence =
        |error: &Exception| matches!(error.kind, Kind::NotFound | Kind::ServiceNotImplemented);
    match response {
        Response::Answer(Answer { content: Content::ServicesAtLocation(list), .. })
            if list.is_empty() =>
        {
            Worth::Absence
        }
        Response::Answer(answer)
            if answer.warnings.iter().flat_map(|all| &all.list).any(is_makeshift) =>
        {
            Worth::Makeshift
        }
        Response::Answer(_) => Worth::Full,
        Response::Redirect { .. } => Worth::Redirect,
        Response::Errors(errors) if errors.list.iter().all(is_absence) => Worth::Absence,
        Response::Errors(_) => Worth::Failure,
    }
}

/// The best of the responses, with all full answers joined. Failures beside it become its warnings,
/// so that the caller knows that there may be more.
fn combine(mut responses: Vec<Response>, most_mappings: usize, source: &ServerName) -> Response {
    responses.sort_by_key(|response| std::cmp::Reverse(worth(response)));
    let mut responses = responses.into_iter();
    let mut best = match responses.next() {
        Some(Response::Answer(best)) => best,
        Some(other) => return other,
        None => {
            return Response::Errors(
                Kind::InternalError.because("there is no answer").raised_by(source),
            );
        }
    };
    for response in responses {
        match (worth(&response), response) {
            (Worth::Full, Response::Answer(other)) => join(&mut best, other),
            (Worth::Failure, Response::Errors(errors))
                if errors.list.iter().all(|error| error.kind != Kind::Loop) =>
            {
                best.warnings.push(errors)
            }
            _ => {}
        }
    }
    if let Content::Mappings(mappings, _) = &mut best.content {
        mappings.truncate(most_mappings);
    }
    Response::Answer(best)
}

fn join(into: &mut Answer, other: Answer) {
    fn add<T>(known: &mut Vec<T>, more: Vec<T>, is_same: impl Fn(&T, &T) -> bool) {
        for item in more {
            if !known.iter().any(|one| is_same(one, &item)) {
                known.push(item);
            }
        }
    }
    match (&mut into.content, other.content) {
        (Content::Mappings(known, _), Content::Mappings(more, _)) => add(known, more, |a, b| {
            (&a.source, &a.source_id, &a.service) == (&b.source, &b.source_id, &b.service)
        }),
        (Content::ServicesAtLocation(known), Content::ServicesAtLocation(more)) => {
            add(known, more, PartialEq::eq)
        }
        _ => {}
    }
    add(&mut into.path, other.path, PartialEq::eq);
    into.path.truncate(LOST_HOPS);
    into.warnings.extend(other.warnings);
}
