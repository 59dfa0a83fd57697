//! The routes for what a map shows under the alerts: roughly where subscribers are, and the
//! gazetteer's regions.
//!
//! Subscribers are counted in squares, and a square with few of them is left out, so the map never
//! shows where one person is.

use axum::extract::{Query, State};
use capcast_model::alert::Channel;
use capcast_model::limits;
use capcast_model::question::{Question, SQUARE_DEGREES, Square};
use capcast_model::time::{SECOND, Time};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use utoipa::{IntoParams, ToSchema};

use super::login::Operator;
use super::{Answer, Json, Shared};
use crate::views;
use crate::views::Shape;

/// However many consoles are open, the shards are asked no more often than this.
const FRESHNESS: u64 = 30 * SECOND;

/// For each channel: the last answer, and until when it is given.
#[derive(Default)]
pub struct Densities([Mutex<(String, Time)>; 2]);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Which {
    /// By default, `alerts`.
    channel: Option<Channel>,
}

#[derive(Serialize, ToSchema)]
pub struct Density {
    /// The side of each square: a tenth of a degree, or more if there would be too many.
    degrees: f64,
    /// Each one's column and row, counted from 0° 0°, and its subscribers to the nearest ten.
    squares: Vec<[i64; 3]>,
    /// All who are on this channel, whether or not they are shown.
    subscribers: u64,
    /// Nodes that did not answer, and whose subscribers are left out.
    unasked_nodes: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Regions<'a> {
    regions: Vec<Region<'a>>,
}

#[derive(Serialize, ToSchema)]
struct Region<'a> {
    name: &'a str,
    /// A `valueName` and a value with which the caller's alerts can name it.
    geocode: Option<[&'a str; 2]>,
    area: Shape,
}

impl Density {
    fn new(counts: &HashMap<Option<Square>, u64>, unasked_nodes: Vec<String>) -> Self {
        let at_scale = |doublings: u8| {
            let mut merged = HashMap::<_, u64>::default();
            for (Square(column, row), count) in
                counts.iter().filter_map(|(square, count)| square.zip(Some(count)))
            {
                *merged.entry((column >> doublings, row >> doublings)).or_default() += count;
            }
            merged.retain(|_, count| *count >= limits::LEAST_CROWD);
            (doublings, merged)
        };
        let (doublings, merged) = (0..)
            .map(at_scale)
            .find(|(_, merged)| merged.len() <= limits::MAP_SQUARES)
            .expect("a few doublings leave few squares");
        let rounded = |count: u64| {
            ((count + limits::LEAST_CROWD / 2) / limits::LEAST_CROWD * limits::LEAST_CROWD) as i64
        };
        let mut squares: Vec<_> = merged
            .into_iter()
            .map(|((column, row), count)| [column.into(), row.into(), rounded(count)])
            .collect();
        squares.sort_unstable();
        Self {
            degrees: SQUARE_DEGREES * f64::from(1 << doublings),
            squares,
            subscribers: counts.values().sum(),
            unasked_nodes,
        }
    }
}

/// How many subscribers there are in each square of a grid.
///
/// Each counts once, at its first place. A square with fewer than ten is left out. The answer may
/// be half a minute old.
#[utoipa::path(get, path = "/map/density", tag = "Map", params(Which), responses((status = 200, description = "The squares", body = Density)))]
pub async fn density(State(api): Shared, _: Operator, Query(which): Query<Which>) -> Answer {
    let channel = which.channel.unwrap_or(Channel::Public);
    let mut kept = api.resources.densities.0[channel as usize].lock().await;
    if api.clock.now() >= kept.1 {
        let (findings, silent) = api.ask_shards(Question::Density(channel)).await?;
        let text = api
            .resources
            .readers
            .run(move || views::json(&Density::new(&findings.squares, silent)))
            .await;
        *kept = (text, api.clock.now() + FRESHNESS);
    }
    Ok(Json(kept.0.clone()))
}

/// The gazetteer's regions.
///
/// The outlines of a large gazetteer are thinned. Alerts are matched against the whole ones.
#[utoipa::path(get, path = "/map/gazetteer", tag = "Map", responses((status = 200, description = "The regions", body = Regions)))]
pub async fn gazetteer(State(api): Shared, Operator(who): Operator) -> Json {
    let policy = api.policy.load_full();
    let write = move || {
        let (entries, publisher) =
            (policy.gazetteer.entries(), who.publisher.as_ref().map_or("", |own| own.name()));
        let tolerance = Shape::tolerance(entries.iter().map(|entry| &*entry.area));
        let regions = entries.iter().map(|entry| Region {
            name: &entry.name,
            geocode: (entry.geocode.as_ref().map(|(name, value)| [&**name, value])).filter(|_| {
                entry.publishers.is_empty() || entry.publishers.iter().any(|name| name == publisher)
            }),
            area: Shape::new(&entry.area, tolerance),
        });
        Json::of(&Regions { regions: regions.collect() })
    };
    api.resources.readers.run(write).await
}
