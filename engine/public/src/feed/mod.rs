//! Feeds of the active public alerts, and the alerts that they link to.
//!
//! Everyone who is concerned by the same infos gets the same bytes. So a feed is known by its
//! alerts, and is written and compressed once for a whole crowd.

mod atom;
mod lister;

use std::sync::{Arc, Mutex};

use atom::Feed;
use axum::Router;
use axum::extract::{Path, RawQuery, State};
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use capcast_http::problem;
use capcast_indexer::Place;
use capcast_model::alert::{Body, Channel};
use capcast_model::geography::point;
use capcast_model::limits;
use capcast_protocol::gzip;
use capcast_protocol::location::Position;
use capcast_protocol::mime::MediaType;
use capcast_protocol::service::Services;
use capcast_protocol::text::excerpt;
use foldhash::HashMap;
use lister::Listing;
pub use lister::{Lister, Listings};
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

use crate::Context;

/// As long as subscribers are paced.
const FRESHNESS: &str = "public, max-age=5";

type EntityTag = [u8; 16];

/// Feeds that were asked for lately, and their bytes.
#[derive(Default)]
pub struct Cache(Mutex<(Feeds, usize)>);

type Feeds = HashMap<EntityTag, Arc<OnceCell<Body>>>;

impl Cache {
    /// When it is full it starts afresh: feeds soon go out of use, and those in use come back at once.
    fn cell(&self, tag: EntityTag, entries: usize) -> Arc<OnceCell<Body>> {
        let (feeds, total) = &mut *self.0.lock().expect("nothing panics while it holds this");
        if !feeds.contains_key(&tag) {
            *total += 1 + entries;
            if *total > limits::CACHED_FEED_ENTRIES {
                (*feeds, *total) = (HashMap::default(), 1 + entries);
            }
        }
        Arc::clone(feeds.entry(tag).or_default())
    }
}

pub fn routes() -> Router<Arc<Context>> {
    Router::new().route("/feeds/{file}", get(serve_feed)).route("/alerts/{file}", get(serve_alert))
}

async fn serve_feed(
    State(context): State<Arc<Context>>,
    Path(file): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    let is_it = |channel: &Channel| file.strip_suffix(".atom") == Some(channel.user());
    let Some(channel) = [Channel::Public, Channel::Drills].into_iter().find(is_it) else {
        return problem(StatusCode::NOT_FOUND, "the feeds are alerts.atom and drills.atom");
    };
    let (place, services) = match selection(query.as_deref().unwrap_or_default()) {
        Ok(selection) => selection,
        Err(cause) => return problem(StatusCode::BAD_REQUEST, &cause),
    };
    let (now, bounds) = (context.clock.moment(), place.bounds());
    let is_listed = |one: &&Listing| {
        one.bounds.overlaps(&bounds)
            && one.alert.channel == channel
            && one.is_current(now.time)
            && one.concerns(now.time, &place, services)
    };
    let with_words = |Listing { alert, .. }: &Listing| {
        (Arc::clone(alert), alert.heading.choose(now.date, &place, services))
    };
    let alerts: Vec<_> =
        context.listings.borrow().values().rev().filter(is_listed).map(with_words).collect();
    let hash = alerts.iter().fold(Sha256::new_with_prefix(&file), |hash, (alert, choice)| {
        hash.chain_update(alert.fingerprint.0).chain_update(choice.number().to_be_bytes())
    });
    let digest = hash.finalize();
    let tag: EntityTag = std::array::from_fn(|at| digest[at]);
    if let Some(unchanged) = not_modified(&headers, tag) {
        return unchanged;
    }
    let (cell, feed) = (
        context.feeds.cell(tag, alerts.len()),
        Feed { domain: Arc::clone(&context.domain), channel, alerts },
    );
    let write = move || {
        let plain = feed.to_string().into_bytes();
        let gzip = gzip::compress(&plain, plain.len()).map(Bytes::from);
        Body::new(plain.into(), gzip, None)
    };
    send(
        &headers,
        tag,
        "application/atom+xml",
        cell.get_or_init(|| context.workers.run(write)).await,
    )
}

async fn serve_alert(
    State(context): State<Arc<Context>>,
    Path(file): Path<String>,
    headers: HeaderMap,
) -> Response {
    let (now, mut tag) = (context.clock.now(), EntityTag::default());
    let is_named =
        file.strip_suffix(".xml").is_some_and(|name| hex::decode_to_slice(name, &mut tag).is_ok());
    let is_it = |one: &&Listing| is_named && one.alert.fingerprint.0 == tag && one.is_current(now);
    let found = context.listings.borrow().values().find(is_it).map(|one| Arc::clone(&one.alert));
    match found {
        Some(alert) => not_modified(&headers, tag)
            .unwrap_or_else(|| send(&headers, tag, "application/cap+xml", &alert.bodies.whole)),
        None => {
            problem(StatusCode::NOT_FOUND, "no such alert is active; it may have been superseded")
        }
    }
}

/// An unknown parameter is refused, since ignoring a misspelt one would show the wrong alerts.
fn selection(query: &str) -> Result<(Place, Services), String> {
    let (mut numbers, mut services) = ([None; 3], Services::default());
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match ["lat", "lon", "radius"].iter().position(|known| *known == name) {
            Some(at) => {
                numbers[at] = Some(
                    value.trim().parse::<f64>().map_err(|_| format!("{name} is not a number"))?,
                )
            }
            None if name == "service" => {
                let listed = value.split(',').map(Services::named).collect::<Result<Services, _>>();
                services = services.union(listed.map_err(|error| error.to_string())?);
            }
            None => {
                return Err(format!(
                    "{} is not one of lat, lon, radius and service",
                    excerpt(&name)
                ));
            }
        }
    }
    let centre = |latitude, longitude| {
        Position::new(latitude, longitude).map(point).map_err(|error| error.to_string())
    };
    let place = match numbers {
        [None, None, None] => Place::EVERYWHERE,
        [Some(latitude), Some(longitude), None] => Place::point(centre(latitude, longitude)?),
        [Some(latitude), Some(longitude), Some(radius @ 0.0..=limits::FEED_RADIUS_METRES)] => {
            Place::circle(centre(latitude, longitude)?, radius)
                .map_err(|error| error.to_string())?
        }
        _ => {
            return Err(format!(
                "give lat and lon, and perhaps a radius of up to {} metres",
                limits::FEED_RADIUS_METRES
            ));
        }
    };
    Ok((place, if services.is_empty() { Services::ALL } else { services }))
}

fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    headers
        .get_all(name)
        .into_iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(','))
        .map(str::trim)
}

/// The tag is weak, since it stands for both codings.
fn caching(tag: EntityTag) -> [(HeaderName, String); 4] {
    [
        (header::ETAG, format!("W/\"{}\"", hex::encode(tag))),
        (header::CACHE_CONTROL, FRESHNESS.into()),
        (header::VARY, header::ACCEPT_ENCODING.to_string()),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*".into()),
    ]
}

fn not_modified(request: &HeaderMap, tag: EntityTag) -> Option<Response> {
    let text = hex::encode(tag);
    let is_it =
        |known: &str| known == "*" || known.trim_start_matches("W/").trim_matches('"') == text;
    items(request, header::IF_NONE_MATCH)
        .any(is_it)
        .then(|| (StatusCode::NOT_MODIFIED, caching(tag)).into_response())
}

fn send(request: &HeaderMap, tag: EntityTag, media_type: &str, body: &Body) -> Response {
    let takes_gzip = items(request, header::ACCEPT_ENCODING)
        .map(MediaType::parse)
        .any(|coding| coding.is("gzip") && !coding.is_refused());
    let gzip = body.gzip.as_ref().filter(|_| takes_gzip);
    let charset = body.charset.map(|name| format!(";charset={name}")).unwrap_or_default();
    let headers = [
        (header::CONTENT_TYPE, format!("{media_type}{charset}")),
        // A browser would run the scripts in a publisher's XML.
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'".into()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
    ];
    let coding = gzip.map(|_| [(header::CONTENT_ENCODING, "gzip")]);
    (caching(tag), headers, coding, gzip.unwrap_or(&body.plain).clone()).into_response()
}
