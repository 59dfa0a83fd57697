//! Lists the gazetteer's features with a name and a geocode for each, so that a map can show them.
//! Matching does not use this list.

use std::sync::Arc;

use super::geojson::Feature;
use super::{Source, SourceError, Template};
use crate::Area;

#[derive(Debug)]
pub struct Entry {
    pub name: String,
    /// The `valueName` and value of its first geocode.
    pub geocode: Option<(String, String)>,
    /// For whom that geocode holds. Empty for all.
    pub publishers: Arc<[String]>,
    pub area: Arc<Area>,
}

/// Each is named by its civic address below the country, or a property `name`, or its geocode.
pub(super) fn list(source: &Source, features: &[Feature]) -> Result<Vec<Entry>, SourceError> {
    let template = |text| Template::new(text, features);
    let narrowest_first =
        source.civic.iter().rev().take(source.civic.len().saturating_sub(1).max(1));
    let civic = narrowest_first.map(|(_, text)| template(text)).collect::<Result<Vec<_>, _>>()?;
    let geocodes =
        source.geocodes.iter().map(|(name, value)| Ok((template(name)?, template(value)?)));
    let (geocodes, publishers) =
        (geocodes.collect::<Result<Vec<_>, SourceError>>()?, Arc::from(&source.publishers[..]));
    let entry = |feature: &Feature| {
        let geocode =
            geocodes.iter().find_map(|(name, value)| name.fill(feature).zip(value.fill(feature)));
        let address: Vec<_> = civic.iter().filter_map(|part| part.fill(feature)).collect();
        let own = || feature.properties.iter().find(|(key, _)| key.eq_ignore_ascii_case("name"));
        let name = (!address.is_empty())
            .then(|| address.join(", "))
            .or_else(|| Some(own()?.1.text.clone()))
            .or_else(|| Some(geocode.as_ref()?.1.clone()))?;
        Some(Entry {
            name,
            geocode,
            publishers: Arc::clone(&publishers),
            area: Arc::clone(&feature.area),
        })
    };
    Ok(features.iter().filter_map(entry).collect())
}
