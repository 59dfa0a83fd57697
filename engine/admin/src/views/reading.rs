//! How the engine has read an alert, as JSON: its channel, its end, its areas, and what was
//! repaired.
//!
//! A publisher sees this in a dry run and from `capcast inspect`, and can so check whom an alert
//! would reach before it is sent.

use std::sync::Arc;

use capcast_alerts::Candidate;
use capcast_indexer::{Point, Rect, Target};
use capcast_model::alert::Channel;
use capcast_protocol::cap::{Info, RemarkKind, Time};
use serde::Serialize;
use utoipa::ToSchema;

use super::AlertView;
use super::shape::rounded;

#[derive(Serialize, ToSchema)]
pub struct Reading<'a> {
    #[serde(flatten)]
    alert: AlertView<'a>,
    pub channel: Channel,
    pub active_until: String,
    /// One for each info.
    pub resolved_areas: Vec<Resolved>,
    /// Who will not be reached as the publisher may expect.
    pub reach: Vec<&'a str>,
    pub repairs: Vec<&'a str>,
    pub departures: Vec<&'a str>,
}

#[derive(Serialize, ToSchema)]
pub struct Resolved {
    /// `shapes`, `geocodes` or `none`.
    pub source: &'static str,
    pub polygons: usize,
    pub vertices: usize,
    /// West, south, east and north.
    pub bounds: Option<[f64; 4]>,
}

impl<'a> Reading<'a> {
    pub fn of(candidate: &'a Candidate) -> Self {
        let remarks = |kind| {
            candidate
                .remarks
                .iter()
                .filter(|remark| remark.kind == kind)
                .map(|remark| &*remark.text)
                .collect()
        };
        Self {
            alert: AlertView::of(&candidate.alert),
            channel: candidate.channel,
            active_until: Time::from(candidate.end()).to_string(),
            resolved_areas: candidate
                .alert
                .infos
                .iter()
                .zip(&candidate.targets)
                .map(Resolved::of)
                .collect(),
            reach: remarks(RemarkKind::Reach),
            repairs: remarks(RemarkKind::Repair),
            departures: remarks(RemarkKind::Departure),
        }
    }
}

impl Resolved {
    fn of((info, target): (&Info, &Arc<Target>)) -> Self {
        let (area, Rect { west, south, east, north }) = (target.area(), target.area().bounds());
        Self {
            source: match info.areas.iter().any(|area| area.is_drawn()) {
                _ if area.is_empty() => "none",
                true => "shapes",
                false => "geocodes",
            },
            polygons: area.polygons().count(),
            vertices: area.polygons().flatten().map(<[Point]>::len).sum(),
            bounds: (!area.is_empty()).then_some([west, south, east, north].map(rounded)),
        }
    }
}
