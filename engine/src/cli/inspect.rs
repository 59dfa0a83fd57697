//! `capcast inspect` shows how the engine reads an alert, without sending it.
//!
//! It prepares the alert with the engine's own code, so its repairs and areas are those that a
//! server with the same configuration would have.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};
use capcast_admin::views::{Reading, Resolved, Shape};
use capcast_alerts::{Candidate, prepare};
use capcast_protocol::cap::Info;
use jiff::Timestamp;
use simd_json::{OwnedValue, json};

use super::table::Table;
use super::{reading, say};

#[derive(clap::Args)]
pub struct Options {
    /// A CAP alert, or an envelope or batch of them; - for standard input
    file: PathBuf,
    /// Print one line of JSON for each alert
    #[arg(long)]
    json: bool,
    /// Print the resolved areas as a GeoJSON FeatureCollection
    #[arg(long, conflicts_with = "json")]
    geojson: bool,
    #[command(flatten)]
    reading: reading::Options,
    /// Whose settings apply, where the configuration has several publishers
    #[arg(short, long, value_name = "PUBLISHER", requires = "config")]
    user: Option<String>,
}

/// Fails if any alert in the file cannot be read. One that has merely expired can.
pub fn run(options: &Options) -> Result<()> {
    let (publisher, gazetteer) = options.reading.settings(options.user.as_deref())?;
    let candidates = prepare(&reading::alert_bytes(&options.file)?, None, &publisher, &gazetteer);
    if options.geojson {
        let features: Vec<_> = candidates.iter().flatten().flat_map(features).collect();
        say(simd_json::to_string(&json!({ "type": "FeatureCollection", "features": features }))?)?;
    } else {
        for candidate in &candidates {
            match (candidate, options.json) {
                (Ok(candidate), true) => say(simd_json::to_string(&Reading::of(candidate))?)?,
                (Ok(candidate), false) => say(describe(candidate))?,
                (Err(fault), true) => {
                    say(simd_json::to_string(&json!({ "error": fault.to_string() }))?)?
                }
                (Err(_), false) => {}
            }
        }
    }
    let faults = (1..)
        .zip(&candidates)
        .filter_map(|(number, candidate)| Some((number, candidate.as_ref().err()?)));
    let faults: Vec<_> = match candidates.len() {
        1 => faults.map(|(_, fault)| fault.to_string()).collect(),
        _ => faults.map(|(number, fault)| format!("alert {number}: {fault}")).collect(),
    };
    if !faults.is_empty() {
        bail!("{}", capcast_protocol::text::printable(&faults.join("; ")).collect::<String>());
    }
    Ok(())
}

fn describe(candidate: &Candidate) -> String {
    let (mut table, inspection) = (Table::of(&candidate.alert), Reading::of(candidate));
    let is_over = candidate.end() <= Timestamp::now();
    table.row("channel", inspection.channel.user());
    table.row(if is_over { "expired" } else { "ends" }, &inspection.active_until);
    for (label, remarks) in [
        ("reach", &inspection.reach),
        ("repaired", &inspection.repairs),
        ("departure", &inspection.departures),
    ] {
        remarks.iter().for_each(|text| table.row(label, text));
    }
    for (info, Resolved { source, polygons, vertices, bounds }) in
        candidate.alert.infos.iter().zip(inspection.resolved_areas)
    {
        table.info(&candidate.alert, info);
        table.row("services", info.services().urns().collect::<Vec<_>>().join(" "));
        let area = bounds.map(|[west, south, east, north]| {
            let noun = if polygons == 1 { "polygon" } else { "polygons" };
            format!("{polygons} {noun} with {vertices} vertices from its {source}, within {south:.4},{west:.4} and {north:.4},{east:.4}")
        });
        table.row("area", area.as_deref().unwrap_or("none"));
    }
    table.0
}

/// One for each distinct area, with the numbers of the infos that have it.
fn features(candidate: &Candidate) -> Vec<OwnedValue> {
    let numbers = |target| {
        (1..)
            .zip(&candidate.targets)
            .filter(move |(_, other)| Arc::ptr_eq(target, other))
            .map(|(n, _)| n)
    };
    let feature = |((number, target), info): ((usize, _), &Info)| {
        let infos: Vec<usize> = numbers(target).collect();
        (infos[0] == number && !target.area().is_empty()).then(|| {
            let (identifier, event, severity) = (&candidate.alert.key.identifier, &info.event, info.severity.as_str());
            json!({
                "type": "Feature",
                "properties": { "identifier": identifier, "infos": infos, "event": event, "severity": severity },
                "geometry": Shape::new(target.area(), 0.0),
            })
        })
    };
    (1..).zip(&candidate.targets).zip(&candidate.alert.infos).filter_map(feature).collect()
}
