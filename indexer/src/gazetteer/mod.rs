//! Turns names of places into shapes: the geocodes in alerts, and the civic addresses of
//! subscribers. The shapes come from GeoJSON boundary files, and each [`Source`] says which
//! properties of a feature make up its codes and its address. A [`Gazetteer`] never changes once it
//! is loaded, so a reload builds a new one.

mod civic;
mod codes;
mod entries;
mod geojson;
mod template;

use std::sync::Arc;

use civic::Addresses;
use codes::Codes;
pub use entries::Entry;
use rayon::prelude::*;
use template::Template;

pub use crate::region::{CivicElement, Region};
use crate::shape::overlap;
use crate::{Area, AreaBuilder, Target};

/// One boundary file, and how its features are named. In a template, `{x}` is the property `x`.
#[derive(Debug, Default)]
pub struct Source {
    /// For messages.
    pub name: String,
    pub geojson: String,
    /// Templates for a geocode's `valueName` and its value.
    pub geocodes: Vec<(String, String)>,
    /// Civic address elements and templates for their values, from the widest to the narrowest.
    pub civic: Vec<(CivicElement, String)>,
    /// The publishers whose geocodes these are. Empty for all.
    pub publishers: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("{source_name}: {fault}")]
pub struct GazetteerError {
    source_name: String,
    fault: SourceError,
}

#[derive(Debug, thiserror::Error)]
enum SourceError {
    #[error("not valid JSON, at line {line} near {near:?}")]
    Json { line: usize, near: String },
    #[error("feature {number}: {cause}")]
    Feature { number: usize, cause: String },
    #[error("no feature has a Polygon or MultiPolygon")]
    NoAreas,
    #[error("the template \"{0}\" has an unclosed brace")]
    Template(String),
    #[error("no feature has the properties for \"{template}\"; the first has: {known}")]
    Unused { template: String, known: String },
}

/// Immutable once loaded. The default knows no place.
#[derive(Debug, Default)]
pub struct Gazetteer {
    codes: Codes,
    addresses: Addresses,
    entries: Vec<Entry>,
}

/// What an `info`'s geocodes come to.
#[derive(Debug)]
pub struct Resolved {
    pub target: Target,
    /// As `valueName=value`.
    pub unknown: Vec<String>,
}

impl Gazetteer {
    /// Reads the sources, and the features in each, on the current rayon pool.
    pub fn load(sources: Vec<Source>) -> Result<Self, GazetteerError> {
        let read = |mut source: Source| match geojson::read(std::mem::take(&mut source.geojson)) {
            Ok(features) => Ok((source, features)),
            Err(fault) => Err(GazetteerError { source_name: source.name, fault }),
        };
        let (mut codes, mut addresses, mut entries) =
            (Codes::default(), civic::Collector::default(), Vec::new());
        for (source, features) in
            sources.into_par_iter().map(read).collect::<Result<Vec<_>, _>>()?
        {
            (codes.add(&source, &features))
                .and_then(|()| addresses.add(&source, &features))
                .and_then(|()| entries::list(&source, &features))
                .map(|listed| entries.extend(listed))
                .map_err(|fault| GazetteerError { source_name: source.name, fault })?;
        }
        Ok(Self { codes, addresses: addresses.finish(), entries })
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// How many geocodes and how many civic addresses are known.
    pub fn counts(&self) -> (usize, usize) {
        (self.codes.len(), self.addresses.len())
    }

    /// The most specific region all of whose elements agree with `address`, in any letter case.
    pub fn locate(&self, address: &[(CivicElement, &str)]) -> Option<Arc<Region>> {
        self.addresses.locate(address).cloned()
    }

    /// This gazetteer's region for the same address, or else an orphan with the old shape.
    pub(crate) fn successor(&self, old: &Region) -> Arc<Region> {
        let address: Vec<_> =
            old.address().iter().map(|(element, value)| (*element, &**value)).collect();
        self.locate(&address)
            .filter(|new| new.id() == old.id())
            .unwrap_or_else(|| Arc::new(old.orphaned()))
    }

    /// The union of what these pairs of `valueName` and value mean when `publisher` uses them.
    pub fn resolve<'a>(
        &self,
        publisher: &str,
        geocodes: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Resolved {
        let (mut areas, mut unknown) = (Vec::new(), Vec::new());
        for (name, value) in geocodes {
            let missing = self.codes.find(publisher, name, value, &mut areas);
            unknown.extend(missing.into_iter().map(|code| format!("{name}={code}")));
        }
        areas.sort_unstable_by_key(|area| Arc::as_ptr(area));
        areas.dedup_by_key(|area| Arc::as_ptr(area));
        let mut union = AreaBuilder::default();
        areas.iter().for_each(|area| union.area(area));
        let regions = (areas.par_iter())
            .flat_map_iter(|area| {
                self.addresses
                    .near(area)
                    .filter(|region| overlap::is_more_than_border(area, region.area()))
            })
            .map(|region| region.id())
            .collect::<Vec<_>>();
        Resolved { target: Target::coded(union.build(), regions.into_iter().collect()), unknown }
    }
}

/// The union of all the polygons in a GeoJSON text. `name` is for messages.
pub fn read_area(name: &str, geojson: String) -> Result<Area, GazetteerError> {
    let features = geojson::read(geojson)
        .map_err(|fault| GazetteerError { source_name: name.to_owned(), fault })?;
    let mut union = AreaBuilder::default();
    features.iter().for_each(|feature| union.area(&feature.area));
    Ok(union.build())
}

/// The form in which names and codes are compared. Upper case first, so that ß meets SS.
pub fn fold(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ").to_uppercase().to_lowercase()
}
